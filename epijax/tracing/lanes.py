"""`vmap` with the batch kept as the last axis of every value.

`jax.vmap` moves the batch to the front. Then the contiguous axis is a short one, such as groups or days, which SIMD
lanes and GPU warps cannot fill, and each loop's output is transposed. Here the batch stays last, and short sums are
written out so that they fuse with their neighbours. Operations with no rule of their own go through `jax.vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .compilation import stored
from .dependence import dependent_carry, dependent_outputs
from .jaxprs import Equation, Jaxpr, array_sizes, bind, callee, evaluate, pruned, split_scan, split_while, trace, walk
from .primitives import ELEMENTWISE, REDUCTIONS

_LONGEST_UNROLLED_SUM = 32
_CHEAP = 1
_FREE = ("broadcast_in_dim", "reshape", "dynamic_slice")


class Value(NamedTuple):
    array: Any
    batched: bool
    work: int = 0  # The operations that a reader would repeat, if XLA fused this value into it.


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
        shapes = [jax.ShapeDtypeStruct(x.shape[: x.ndim - has_lanes], x.dtype) for x, has_lanes, _ in values]
        jaxpr, outputs = trace(fn, *jax.tree.structure(args).unflatten(shapes))
        return jax.tree.structure(outputs).unflatten(map(self.spread, self.run(pruned(jaxpr), values)))

    def run(self, jaxpr: Jaxpr, args: Sequence[Value]) -> list[Value]:
        return evaluate(jaxpr, args, self._apply, constant=lambda array: Value(array, False))

    def spread(self, value: Value) -> Array:
        shape = jnp.shape(value.array)
        return value.array if value.batched else lax.broadcast_in_dim(value.array, (*shape, self.lanes), range(len(shape)))

    def _apply(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        name, arrays = equation.primitive.name, [operand.array for operand in operands]
        if not any(operand.batched for operand in operands):
            return [Value(array, False) for array in bind(equation, arrays)]
        if can_look_inside(equation):
            if (called := callee(equation)) is not None:
                return self.run(called, operands)
            if name in ("scan", "while"):
                return (self._scan if name == "scan" else self._while)(equation, operands)
        size = array_sizes(equation)[-1]
        operands = [self._ready(operand, size) for operand in operands]
        arrays, work = [operand.array for operand in operands], sum(operand.work for operand in operands)
        if (result := self._direct(equation, operands)) is not None:
            return [Value(result, True, work + (name not in _FREE))]
        axes = [-1 if operand.batched else None for operand in operands]
        return [Value(array, True, work) for array in jax.vmap(lambda *xs: bind(equation, xs), axes, -1)(*arrays)]

    def _ready(self, operand: Value, size: int) -> Value:
        """An operand for a result of `size` elements a lane. It is stored if a broadcast would repeat its work."""
        if self.is_last and operand.work > _CHEAP and 2 * operand.array.size < size * self.lanes:
            return Value(stored(operand.array), True)
        return operand

    def _direct(self, equation: Equation, operands: list[Value]) -> Array | None:
        """The result of an operation that has a rule of its own."""
        name, params, x = equation.primitive.name, equation.params, operands[0].array
        shape = (*getattr(equation.outvars[0].aval, "shape", ()), self.lanes)
        if name in ELEMENTWISE:
            return bind(equation, [jnp.broadcast_to(self.spread(operand), shape) for operand in operands])[0]
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(x, shape, (*params["broadcast_dimensions"], len(shape) - 1))
        if name == "reshape" and params["dimensions"] is None:
            return x.reshape(shape)
        if name in ("concatenate", "stack"):
            join, axis = (jnp.stack, params["axis"]) if name == "stack" else (jnp.concatenate, params["dimension"])
            return join([self.spread(operand) for operand in operands], axis)
        if name == "dynamic_slice" and not any(_flags(operands[1:])):
            starts = [operand.array for operand in operands[1:]]
            return lax.dynamic_slice(x, [*starts, jnp.zeros_like(starts[0])], shape, allow_negative_indices=False)
        if name in REDUCTIONS and x.size:
            rows = jnp.moveaxis(x, params["axes"], range(len(params["axes"])))
            return _fold(REDUCTIONS[name], rows.reshape(math.prod(rows.shape[: len(params["axes"])]), *shape))
        if name == "dot_general":
            return self._dot(equation, operands)
        return None

    def _dot(self, equation: Equation, operands: list[Value]) -> Array | None:
        (left_axes, right_axes), (batch_axes, _) = equation.params["dimension_numbers"]
        if len(left_axes) != 1 or batch_axes or not 0 < jnp.shape(operands[0].array)[left_axes[0]] <= _LONGEST_UNROLLED_SUM:
            return None
        dtype = getattr(equation.outvars[0].aval, "dtype", None)
        left, right = (
            jnp.moveaxis(self.spread(operand).astype(dtype), axis, 0)
            for operand, axis in zip(operands, (*left_axes, *right_axes), strict=True)
        )
        left_free, right_free = left.ndim - 2, right.ndim - 2
        left = jnp.expand_dims(left, range(1 + left_free, 1 + left_free + right_free))
        return _fold(lax.add, left * jnp.expand_dims(right, range(1, 1 + left_free))) if dtype != bool else None

    def _settle(self, values: Sequence[Value], batched: Sequence[bool]) -> list[Any]:
        """Plain arrays, with lanes exactly where `batched` says."""
        return [self.spread(value) if flag else value.array for value, flag in zip(values, batched, strict=True)]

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
            results, (active, stop_apart, _) = self._settle(results, carried), running(carry)
            if not stop_apart:
                return results
            return [lax.select(jnp.broadcast_to(active, new.shape), new, old) for new, old in zip(results, carry, strict=True)]

        carry = lax.while_loop(lambda carry: jnp.any(running(carry).array), step, self._settle(start, carried))
        return list(map(Value, carry, carried))


def _flags(values: Sequence[Value]) -> list[bool]:
    return [value.batched for value in values]


def _fold(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Reduce the first axis by elementwise operations, which XLA vectorises, unlike its reductions."""
    if len(rows) <= _LONGEST_UNROLLED_SUM:
        return functools.reduce(combine, (lax.index_in_dim(rows, k, keepdims=False) for k in range(len(rows))))
    return lax.scan(lambda total, row: (combine(total, row), None), rows[0], rows[1:])[0]
