"""Telling XLA's CPU backend what to compile as one kernel, and what not to repeat.

Its runtime dispatches each operation of a loop body on its own, which costs far more than the arithmetic of a small
ODE. It does compile the very smallest loops whole. Marking a call as it marks those extends that to ours.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..support.types import PyTree
from . import placement, switch
from .interpreter import Interpreter
from .jaxprs import LOOPS, array_sizes, bind, callee, is_traced, walk
from .primitives import FUSABLE, LARGEST_FUSED_PRODUCT, NOT_INLINED, ONE_KERNEL, REDUCTIONS, is_fusable_product
from .versions import Equation, Jaxpr, pruned

_FUSABLE = FUSABLE | LOOPS | set(REDUCTIONS)
_LONGEST_COUNTED_SORT = 32


def stored(tree: PyTree) -> PyTree:
    """The same arrays, written to memory once.

    XLA otherwise repeats cheap arithmetic in each reader, and for each element of a broadcast. On the CPU it drops
    `lax.optimization_barrier` too early to stop that.
    """
    if not switch.is_on():
        return tree
    if not placement.takes_hints():
        return lax.optimization_barrier(tree)
    return unfused(_stored_copy)(tree)


def with_sines_stored(equation: Equation, results: Sequence[Array]) -> Sequence[Array]:
    """XLA takes a sine to be cheap, and computes it again in each of its readers."""
    is_sine = equation.primitive.name in ("cos", "sin")
    return stored(results) if is_sine and is_traced(results) and placement.takes_hints() else results


def is_storing(equation: Equation) -> bool:
    """Whether it is the call that `stored` makes."""
    return equation.primitive.name == "jit" and equation.params["name"] == _stored_copy.__name__


def _stored_copy(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.copy, tree)


def as_one_kernel(loop: Callable[..., Any], *args: PyTree) -> PyTree:
    """`loop(*args)`, for users' own programs. All that may be differentiated must be among the arguments."""
    if not placement.takes_hints():
        return loop(*args)
    from .small_loops import marked_call  # Even its imports are of JAX's internals.

    return marked_call(loop, *args)


def with_fused_loops(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` with each loop marked that can be. It must not be transformed any further."""
    return lambda *args: _Fusion()(fn, *args)


class _Fusion(Interpreter):
    def prepared(self, jaxpr: Jaxpr) -> Jaxpr:
        return pruned(jaxpr)

    def enters(self, equation: Equation, operands: list[Any]) -> bool:
        return not _is_fusable(equation) and any(map(_is_fusable, walk(equation)))

    def primitive(self, equation: Equation, operands: list[Any]) -> Sequence[Any]:
        if not _is_fusable(equation):
            return bind(equation, operands)
        return one_kernel(lambda operands: bind(equation, operands))(operands)


def stable_ranks(values: Array) -> Array:
    """Each value's place once they are sorted. Unlike a sort, this batches well and compiles quickly."""
    order = jnp.arange(values.size)
    others = values[None, :]
    own = values[:, None]
    return jnp.where(order[None, :] < order[:, None], others <= own, others < own).sum(axis=1)


def without_short_sorts(fn: Callable[..., Any], *args: PyTree) -> PyTree:
    """`fn(*args)`, sorting a few integers by rank. diffrax sorts its checkpoints, and no kernel can hold a sort."""
    return _SortByRanks()(fn, *args) if placement.takes_hints() else fn(*args)


class _SortByRanks(Interpreter):
    def enters(self, equation: Equation, operands: list[Any]) -> bool:
        return any(map(_is_short_sort, walk(equation)))

    def primitive(self, equation: Equation, operands: list[Any]) -> Sequence[Any]:
        if not _is_short_sort(equation):
            return bind(equation, operands)
        ranks = stable_ranks(operands[0])
        belongs = ranks[None, :] == jnp.arange(ranks.size)[:, None]
        return [jnp.where(belongs, each[None, :], 0).sum(axis=1, dtype=each.dtype) for each in operands]


def _is_short_sort(equation: Equation) -> bool:
    if equation.primitive.name != "sort" or equation.params["num_keys"] != 1:
        return False
    keys: Any = equation.invars[0].aval
    return keys.ndim == 1 and keys.size <= _LONGEST_COUNTED_SORT and jnp.issubdtype(keys.dtype, jnp.integer)


def one_kernel(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fn` with the hint. It must hold only what is fusable, and must not be transformed any further."""
    kernel = _call_with(ONE_KERNEL, unfused(fn))
    return lambda operands: kernel(lax.optimization_barrier(operands))


def unfused(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fn`, which XLA's CPU backend will compile apart from what is around it."""
    return _call_with(NOT_INLINED, fn)


def apart(compile_: Callable[..., Any], fn: Callable[[Any], Array], operands: PyTree) -> Array:
    """`fn(operands)` by `one_kernel` or `unfused`, for where it may lie inside another kernel.

    There JAX 0.10 tries to share a call's work among threads, and fails, unless it has several results.
    """
    results = compile_(lambda operands: (fn(operands), jnp.zeros((), bool)))(operands)
    return lax.optimization_barrier(results)[0]


def _call_with(attributes: dict[str, str], fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    from jax.experimental.xla_metadata import set_xla_metadata

    return lambda tree: set_xla_metadata(jax.jit(fn)(tree), **attributes)


def _is_fusable(equation: Equation) -> bool:
    """Whether it is a loop that can be one kernel. XLA drops a loop of one turn, and then misses its kernel."""
    is_loop = equation.primitive.name in LOOPS and equation.params.get("length") not in (0, 1)
    return is_loop and all(
        inner.primitive.name in _FUSABLE
        or callee(inner) is not None
        or inner.primitive.name == "remat2"
        or (inner.primitive.name == "dot_general" and _is_small_product(inner))
        for inner in walk(equation)
    )


def _is_small_product(equation: Equation) -> bool:
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (getattr(atom.aval, "shape", ()) for atom in equation.invars)
    return max(array_sizes(equation)) <= LARGEST_FUSED_PRODUCT or is_fusable_product(left, right, contracted, batched)
