"""`vmap` with the batch kept as the last axis of every value.

`jax.vmap` moves the batch to the front. Then the contiguous axis is a short one, such as groups or days, which SIMD
lanes and GPU warps cannot fill, and each loop's output is transposed. Here the batch stays last, and short sums are
written out so that they fuse with their neighbours. Operations with no rule of their own go through `jax.vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .dependence import dependent_carry, dependent_outputs
from .fusion import stored
from .jaxprs import (
    LOOPS,
    Equation,
    Jaxpr,
    array_sizes,
    bind,
    callee,
    evaluate,
    pruned,
    split_scan,
    split_while,
    trace,
    walk,
)
from .lane_rules import Value, apply

_MOST_REPEATED_WORK = 24


def map_lanes(fn: Callable[..., Any], *batches: tuple[Any, int]) -> Callable[..., Any]:
    """Like nested `jax.vmap(fn, in_axes=-1, out_axes=-1)`, the innermost first.

    Each batch is a pytree of flags that says which of the arguments' leaves have it, and its size.
    """
    for number, (batched, lanes) in enumerate(batches, start=1):
        fn = functools.partial(_Batch(lanes, is_last=number == len(batches)).call, fn, batched)
    return fn


def can_look_inside(equation: Equation) -> bool:
    """False for code such as `diffeqsolve`, which asks `jax.vmap` itself what is batched."""
    return not any(inner.primitive.name.startswith(("unvmap", "nonbatchable")) for inner in walk(equation))


class _Batch:
    def __init__(self, lanes: int, is_last: bool) -> None:
        self.lanes, self.is_last = lanes, is_last

    def call(self, fn: Callable[..., Any], batched: Any, *args: Any) -> Any:
        values = list(map(Value, jax.tree.leaves(args), jax.tree.leaves(batched)))
        shapes = [jax.ShapeDtypeStruct(x.shape[: x.ndim - has_lanes], x.dtype) for x, has_lanes, *_ in values]
        jaxpr, outputs = trace(fn, *jax.tree.structure(args).unflatten(shapes))
        return jax.tree.structure(outputs).unflatten(
            value.spread(self.lanes) for value in self.run(pruned(jaxpr), values)
        )

    def run(self, jaxpr: Jaxpr, args: Sequence[Value]) -> list[Value]:
        return evaluate(jaxpr, args, self._apply, constant=lambda array: Value(array, False))

    def _apply(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        if not any(_flags(operands)):
            return [Value(array, False) for array in bind(equation, [operand.array for operand in operands])]
        if can_look_inside(equation):
            if (called := callee(equation)) is not None:
                return self.run(called, operands)
            if equation.primitive.name in LOOPS:
                return (self._scan if equation.primitive.name == "scan" else self._while)(equation, operands)
        if not self.is_last:
            return apply(equation, operands, self.lanes)
        is_product = equation.primitive.name == "dot_general"
        size = (max(array_sizes(equation)) if is_product else array_sizes(equation)[-1]) * self.lanes
        ready = [_stored_if_repeated(x, size / x.array.size - 1) if x.work and x.array.size else x for x in operands]
        # A product has several readers in an ODE, and XLA would compute it for each.
        return [_stored_if_repeated(x, is_product) for x in apply(equation, ready, self.lanes)]

    def _settle(self, values: Sequence[Value], batched: Sequence[bool]) -> list[Any]:
        """Plain arrays, with lanes exactly where `batched` says."""
        return [value.spread(self.lanes) if flag else value.array for value, flag in zip(values, batched, strict=True)]

    def _scan(self, equation: Equation, operands: list[Value]) -> list[Value]:
        constants, start, scanned = split_scan(equation, operands)
        body, carried = equation.params["jaxpr"], dependent_carry(equation, _flags(operands))
        stacked = dependent_outputs(body, [*_flags(constants), *carried, *_flags(scanned)])[len(start) :]

        def step(carry: list[Any], rows: list[Any]) -> Any:
            results = self.run(body, [*constants, *map(Value, carry, carried), *map(Value, rows, _flags(scanned))])
            return self._settle(results[: len(start)], carried), self._settle(results[len(start) :], stacked)

        options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
        carry, rows = lax.scan(step, self._settle(start, carried), [value.array for value in scanned], **options)
        return [*map(Value, carry, carried), *map(Value, rows, stacked)]

    def _while(self, equation: Equation, operands: list[Value]) -> list[Value]:
        test_constants, constants, start = split_while(equation, operands)
        carried = dependent_carry(equation, _flags(operands))

        def running(carry: list[Any]) -> Value:
            return self.run(equation.params["cond_jaxpr"], [*test_constants, *map(Value, carry, carried)])[0]

        def step(carry: list[Any]) -> list[Any]:
            results = self.run(equation.params["body_jaxpr"], [*constants, *map(Value, carry, carried)])
            results, active = self._settle(results, carried), running(carry)
            if not jnp.ndim(active.array):
                return results
            return [self._select(active, *values) for values in zip(results, carry, carried, strict=True)]

        carry = lax.while_loop(lambda carry: jnp.any(running(carry).array), step, self._settle(start, carried))
        return list(map(Value, carry, carried))

    def _select(self, active: Value, new: Any, old: Any, batched: bool) -> Any:
        """Hold still what has stopped. After a `vmap` the test is an array, whose axes lead each carried value's."""
        flags = active.spread(self.lanes) if batched else active.array
        axes = [*range(flags.ndim - batched), *[new.ndim - 1] * batched]
        return lax.select(lax.broadcast_in_dim(flags, new.shape, axes), new, old)


def _flags(values: Sequence[Value]) -> list[bool]:
    return [value.batched for value in values]


def _stored_if_repeated(value: Value, repeats: float) -> Value:
    return Value(stored(value.array), True) if value.work * repeats > _MOST_REPEATED_WORK else value
