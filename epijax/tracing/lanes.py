"""`vmap` with the batch kept as the last axis of every value.

`jax.vmap` moves the batch to the front. Then the contiguous axis is a short one, such as groups or days, which SIMD
lanes and GPU warps cannot fill, and each loop's output is transposed. Here the batch stays last, and short sums are
written out so that they fuse with their neighbours. Operations with no rule of their own go through `jax.vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..support.types import PyTree
from . import switch
from .dependence import Dependence
from .fusion import is_storing, stored
from .interpreter import Interpreter, Scan, While
from .jaxprs import LOOPS, array_sizes, bind, evaluate, trace, walk
from .lane_rules import Value, apply
from .versions import Equation, Jaxpr, pruned

_MOST_REPEATED_WORK = 24
_Loop = TypeVar("_Loop", Scan, While)


def map_lanes(fn: Callable[..., Any], *batches: tuple[Any, int]) -> Callable[..., Any]:
    """Like nested `jax.vmap(fn, in_axes=-1, out_axes=-1)`, the innermost first.

    Each batch is a pytree of flags that says which of the arguments' leaves have it, and its size.
    """
    for number, (batched, lanes) in enumerate(batches, start=1):
        if lanes == 1:
            fn = functools.partial(_in_one_lane, fn, batched)
        elif switch.is_on():
            fn = functools.partial(_Batch(lanes, is_last=number == len(batches)).call, fn, batched)
        else:
            fn = jax.vmap(fn, jax.tree.map(lambda flag: -1 if flag else None, batched), -1, axis_size=lanes)
    return fn


def _in_one_lane(fn: Callable[..., Any], batched: PyTree, *args: PyTree) -> PyTree:
    args = jax.tree.map(lambda flag, leaf: leaf[..., 0] if flag else leaf, batched, args)
    jaxpr, outputs = trace(fn, *args)
    results = evaluate(pruned(jaxpr), jax.tree.leaves(args))  # JAX prunes nothing inside a while loop.
    return jax.tree.structure(outputs).unflatten(jnp.asarray(result)[..., None] for result in results)


def can_look_inside(equation: Equation) -> bool:
    """False for code such as `diffeqsolve`, which asks `jax.vmap` itself what is batched."""
    return not any(inner.primitive.name.startswith(("unvmap", "nonbatchable")) for inner in walk(equation))


class _Batch(Interpreter):
    def __init__(self, lanes: int, is_last: bool) -> None:
        self.lanes = lanes
        self.is_last = is_last

    def call(self, fn: Callable[..., Any], batched: PyTree, *args: PyTree) -> PyTree:
        values = list(map(Value, jax.tree.leaves(args), jax.tree.leaves(batched)))
        shapes = [jax.ShapeDtypeStruct(x.shape[: x.ndim - has_lanes], x.dtype) for x, has_lanes, *_ in values]
        jaxpr, outputs = trace(fn, *jax.tree.structure(args).unflatten(shapes))
        return jax.tree.structure(outputs).unflatten(
            value.spread(self.lanes) for value in self.run(pruned(jaxpr), values)
        )

    def constant(self, array: ArrayLike) -> Value:
        return Value(array, False)

    def enters(self, equation: Equation, operands: list[Value]) -> bool:
        is_light_branch = equation.primitive.name == "cond" and not any(
            inner.primitive.name in LOOPS for inner in walk(equation)
        )
        return any(_flags(operands)) and not is_light_branch and can_look_inside(equation)

    def equation(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        if is_storing(equation) and any(_flags(operands)):  # Inlined like any other call, it would store nothing.
            return list(map(Value, stored([operand.array for operand in operands]), _flags(operands)))
        return super().equation(equation, operands)

    def primitive(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        if not any(_flags(operands)):
            return [Value(array, False) for array in bind(equation, [operand.array for operand in operands])]
        if not self.is_last:
            return apply(equation, operands, self.lanes)
        is_product = equation.primitive.name == "dot_general"
        size = (max(array_sizes(equation)) if is_product else array_sizes(equation)[-1]) * self.lanes
        ready = [_stored_if_repeated(x, size / x.array.size - 1) if x.work and x.array.size else x for x in operands]
        # A product has several readers in an ODE, and XLA would compute it for each.
        return [_stored_if_repeated(x, is_product) for x in apply(equation, ready, self.lanes)]

    def _settle(self, values: Sequence[Value], batched: Sequence[bool]) -> list[Any]:
        """Plain arrays, with lanes exactly where `batched` says. `jax.vmap` gives them even to what cannot differ."""
        return [
            value.spread(self.lanes) if flag else value.array[..., 0] if value.batched else value.array
            for value, flag in zip(values, batched, strict=True)
        ]

    def scan(self, loop: Scan) -> list[Value]:
        has_lanes = Dependence().scan(_as_flags(loop))
        carried = has_lanes[: len(loop.carry)]
        stacked = has_lanes[len(loop.carry) :]

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Array], list[Array]]:
            operands = [*loop.constants, *map(Value, carry, carried), *map(Value, rows, _flags(loop.scanned))]
            results = self.run(loop.body, operands)
            return self._settle(results[: len(carry)], carried), self._settle(results[len(carry) :], stacked)

        scanned = [value.array for value in loop.scanned]
        carry, rows = lax.scan(step, self._settle(loop.carry, carried), scanned, **loop.options)
        return [*map(Value, carry, carried), *map(Value, rows, stacked)]

    def while_loop(self, loop: While) -> list[Value]:
        carried = Dependence().while_loop(_as_flags(loop))
        stops_apart = Dependence().run(loop.test, [*_flags(loop.test_constants), *carried])

        def running(carry: list[Any]) -> Value:
            test = self.run(loop.test, [*loop.test_constants, *map(Value, carry, carried)])
            return Value(self._settle(test, stops_apart)[0], stops_apart[0])

        def step(carry: list[Any]) -> list[Any]:
            results = self.run(loop.body, [*loop.constants, *map(Value, carry, carried)])
            results = self._settle(results, carried)
            active = running(carry)
            if not jnp.ndim(active.array):
                return results
            return [self._select(active, *values) for values in zip(results, carry, carried, strict=True)]

        carry = lax.while_loop(lambda carry: jnp.any(running(carry).array), step, self._settle(loop.carry, carried))
        return list(map(Value, carry, carried))

    def switch(self, index: Value, branches: Sequence[Jaxpr], operands: list[Value]) -> list[Value]:
        """A branch is skipped if no lane takes it."""
        results = [jnp.zeros((*kind.shape, self.lanes), kind.dtype) for kind in branches[0].out_avals]

        def take(branch: Jaxpr, is_taken: Value, results: list[Any]) -> list[Any]:
            own = [value.spread(self.lanes) for value in self.run(branch, operands)]
            return [self._select(is_taken, new, old, True) for new, old in zip(own, results, strict=True)]

        for number, branch in enumerate(branches):
            is_taken = Value(index.array == number, index.batched)
            results = lax.cond(jnp.any(is_taken.array), functools.partial(take, branch, is_taken), list, results)
        return [Value(result, True) for result in results]

    def _select(self, active: Value, new: Array, old: Array, batched: bool) -> Array:
        """Hold still what has stopped. After a `vmap` the test is an array, whose axes lead each carried value's."""
        flags = active.spread(self.lanes) if batched else active.array
        axes = [*range(flags.ndim - batched), *[new.ndim - 1] * batched]
        return lax.select(lax.broadcast_in_dim(flags, new.shape, axes), new, old)


def _flags(values: Sequence[Value]) -> list[bool]:
    return [value.batched for value in values]


def _as_flags(loop: _Loop) -> _Loop:
    """A loop with its operands replaced by whether they have lanes."""
    return loop._make(_flags(part) if isinstance(part, list) else part for part in loop)


def _stored_if_repeated(value: Value, repeats: float) -> Value:
    return Value(stored(value.array), True) if value.work * repeats > _MOST_REPEATED_WORK else value
