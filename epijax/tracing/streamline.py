"""Trimming what `diffeqsolve` traces to, so that it compiles sooner and can be cached on disk and run on any device."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from . import switch
from .interpreter import Interpreter
from .jaxprs import Equation, bind, callee

# Private names in diffrax and equinox.
_SOLVE, _CHECK, _FLOAT_BEFORE = "diffeqsolve", "branched_error_if_impl", "prevbefore"


def streamlined(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)` without diffrax's run-time checks. Its times must be valid, and end at a positive one."""
    return _Trimmer()(fn, *args) if switch.may_use_internals() else fn(*args)


class _Trimmer(Interpreter):
    def enters(self, equation: Equation, operands: list[Any]) -> bool:
        return equation.params.get("name") == _SOLVE

    def primitive(self, equation: Equation, operands: list[Any]) -> Sequence[Any]:
        if equation.params.get("name") == _CHECK:  # It returns its first argument, beside a marker that nothing reads.
            return [operands[0] if result.aval == equation.invars[0].aval else 0 for result in equation.outvars]
        if (called := callee(equation)) is not None and called.jaxpr.debug_info.func_name == _FLOAT_BEFORE:
            # A hundred of these on the end time make a third of the program. For a positive number, this is the same.
            return [operands[0] * (1 - float(jnp.finfo(jnp.result_type(operands[0])).epsneg))]
        return bind(equation, operands)
