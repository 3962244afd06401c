"""Finding out whether the solves inside a swept function succeeded, from the flags that they leave in its jaxpr."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..simulation.status import SUCCESS_FLAG
from ..tracing.capture import Captured
from ..tracing.jaxprs import Equation, Jaxpr, bind, callee, evaluate, split_scan, split_while, trace, walk


def with_success(fn: Captured, point: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The outputs at one point, and whether every solve behind them succeeded."""
    jaxpr, outputs = trace(lambda fn, point: fn(point), fn, point)
    results, succeeded = _run(jaxpr, jax.tree.leaves((fn, point)))
    return jax.tree.structure(outputs).unflatten(results), succeeded


def _run(jaxpr: Jaxpr, args: Sequence[Any]) -> tuple[list[Any], Array]:
    flags = [jnp.array(True)]

    def collect(equation: Equation, operands: list[Any]) -> Sequence[Any]:
        if not any(map(_is_flag, walk(equation))):
            return bind(equation, operands)
        results, succeeded = _run_flagged(equation, operands)
        flags.append(jnp.all(succeeded))
        return results

    return evaluate(jaxpr, args, collect), functools.reduce(jnp.logical_and, flags)


def _run_flagged(equation: Equation, operands: list[Any]) -> tuple[Sequence[Any], Any]:
    """Run a flag, or a call, branch or loop that has flags inside."""
    name, params = equation.primitive.name, equation.params
    if (called := callee(equation)) is not None:
        return _run(called, operands)
    if name == "cond":
        return lax.switch(operands[0], [functools.partial(_run, each) for each in params["branches"]], operands[1:])
    if name == "scan":
        constants, start, scanned = split_scan(equation, operands)

        def step(carry: list[Any], rows: list[Any]) -> Any:
            results, succeeded = _run(params["jaxpr"], [*constants, *carry, *rows])
            return results[: len(start)], (results[len(start) :], succeeded)

        carry, (rows, succeeded) = lax.scan(step, start, scanned, params["length"], params["reverse"])
        return [*carry, *rows], succeeded
    if name == "while":
        test, constants, start = split_while(equation, operands)

        def turn(carry: Any) -> Any:
            results, succeeded = _run(params["body_jaxpr"], [*constants, *carry[0]])
            return results, carry[1] & succeeded

        return lax.while_loop(lambda c: evaluate(params["cond_jaxpr"], [*test, *c[0]])[0], turn, (start, True))
    return bind(equation, operands), operands[0] if _is_flag(equation) else True


def _is_flag(equation: Equation) -> bool:
    return equation.primitive.name == "name" and equation.params["name"] == SUCCESS_FLAG
