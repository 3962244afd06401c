"""Telling XLA's CPU backend what to compile as one kernel, and what not to repeat.

Its runtime dispatches each operation of a loop body on its own, which costs far more than the arithmetic of a small
ODE. It does compile the very smallest loops whole. Marking a call as it marks those extends that to ours.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from .jaxprs import LOOPS, Equation, array_sizes, bind, callee, evaluate, pruned, trace, walk
from .primitives import ELEMENTWISE, LARGEST_FUSED_PRODUCT, NOT_INLINED, ONE_KERNEL, REDUCTIONS

# What the whole-loop emitter is known to handle once XLA's libraries are turned off, as `compiled` has them.
_FUSABLE = (
    ELEMENTWISE
    | LOOPS
    | set(REDUCTIONS)
    | {"broadcast_in_dim", "concatenate", "iota", "pad", "reshape", "rev", "split", "squeeze", "transpose"}
    | {"dynamic_slice", "dynamic_update_slice", "gather", "slice", "stack", "unstack"}
    | {"argmax", "argmin", "cond", "xla_metadata_value"}
)


def stored(tree: Any) -> Any:
    """The same arrays, written to memory once.

    XLA otherwise repeats cheap arithmetic in each reader, and for each element of a broadcast. On the CPU it drops
    `lax.optimization_barrier` too early to stop that.
    """
    if jax.default_backend() != "cpu":
        return lax.optimization_barrier(tree)
    return _call_with(NOT_INLINED, lambda tree: jax.tree.map(jnp.copy, tree))(tree)


def with_fused_loops(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` with each loop marked that can be. It must not be transformed any further."""

    def fused(*args: Any) -> Any:
        jaxpr, outputs = trace(fn, *args)
        return jax.tree.structure(outputs).unflatten(evaluate(pruned(jaxpr), jax.tree.leaves(args), _fuse))

    return fused


def _call_with(attributes: dict[str, str], fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda tree: set_xla_metadata(jax.jit(fn)(tree), **attributes)


def _fuse(equation: Equation, operands: list[Any]) -> Any:
    if not any(inner.primitive.name in LOOPS and _is_fusable(inner) for inner in walk(equation)):
        return bind(equation, operands)
    if equation.primitive.name in LOOPS and _is_fusable(equation):
        loop = _call_with(NOT_INLINED, lambda operands: bind(equation, operands))
        return _call_with(ONE_KERNEL, loop)(lax.optimization_barrier(operands))
    if (jaxpr := callee(equation)) is not None:
        return evaluate(jaxpr, operands, _fuse)
    params = {key: _fuse_within(value) for key, value in equation.params.items()}
    return bind(equation.replace(params=params), operands)


def _fuse_within(param: Any) -> Any:
    """The body of a loop or branch that cannot be fused itself, with the loops inside it fused."""
    if type(param) is tuple:
        return tuple(map(_fuse_within, param))
    if not hasattr(param, "in_avals"):
        return param
    return trace(lambda *args: evaluate(param, args, _fuse), *param.in_avals)[0]


def _is_fusable(loop: Equation) -> bool:
    return all(
        inner.primitive.name in _FUSABLE
        or callee(inner) is not None
        or (inner.primitive.name == "dot_general" and max(array_sizes(inner)) <= LARGEST_FUSED_PRODUCT)
        for inner in walk(loop)
    )
