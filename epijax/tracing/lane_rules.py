"""Single operations on arrays whose last axis is a batch of lanes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .jaxprs import array_sizes, bind
from .placement import is_accelerator
from .primitives import ELEMENTWISE, LONGEST_WRITTEN_SUM, MARK, PRODUCT_ALONG, REDUCTIONS
from .versions import Equation

_LONGEST_RUNNING_SUM = 512  # Its rounding error grows with its length. XLA's own sum is a tree, whose error does not.
_LONGEST_ACCELERATOR_SUM = 4  # There XLA's own reductions take fewer kernels.
_MOST_WORK_BY_ROW = 16
_IDENTITIES = frozenset({"convert_element_type", "copy", "name", MARK})


class Value(NamedTuple):
    """An array in a batched computation.

    Attributes:
        array: its value, with the lanes last if it is `batched`.
        work: the operations that a reader would repeat if XLA fused this value into it.
        by_row: for a vector, a way to compute one element without the others.
        factors: for a multiple of a matrix that all lanes share, each lane's number and that matrix.
    """

    array: Any
    batched: bool
    work: int = 0
    by_row: Callable[[Any], "Value"] | None = None
    factors: tuple[Array, Array] | None = None

    def spread(self, lanes: int) -> Array:
        """The array with lanes, whether or not it differs between them."""
        shape = jnp.shape(self.array)
        return self.array if self.batched else lax.broadcast_in_dim(self.array, (*shape, lanes), range(len(shape)))

    def row(self, k: int | Array) -> "Value":
        """One element of a vector. A scalar, or a vector of one, stands for any."""
        if jnp.ndim(self.array) == self.batched:
            return self
        k = 0 if len(self.array) == 1 else k
        if self.by_row is not None:
            return self.by_row(k)
        if isinstance(k, int):
            return Value(lax.index_in_dim(self.array, k, keepdims=False), self.batched)
        return Value(
            lax.dynamic_index_in_dim(self.array, k, keepdims=False, allow_negative_indices=False), self.batched
        )


def apply(equation: Equation, operands: Sequence[Value], lanes: int) -> list[Value]:
    """Run an equation of which some operands are batched."""
    name = equation.primitive.name
    params = equation.params
    first = operands[0]
    if len(equation.outvars) != 1:
        return _by_vmap(equation, operands)
    shape = (*getattr(equation.outvars[0].aval, "shape", ()), lanes)
    work = sum(operand.work for operand in operands)
    keeps_rows = len(shape) == 2 and work < _MOST_WORK_BY_ROW

    if name in ELEMENTWISE:

        def elementwise(operands: Sequence[Value], shape: tuple[int, ...]) -> Array:
            return bind(equation, [jnp.broadcast_to(operand.spread(lanes), shape) for operand in operands])[0]

        def by_row(k: int | Array) -> Value:
            return Value(elementwise([each.row(k) for each in operands], (lanes,)), True)

        return [
            Value(
                elementwise(operands, shape),
                True,
                work + 1,
                by_row if keeps_rows else None,
                _factors(equation, operands),
            )
        ]
    if name in ("dot_general", PRODUCT_ALONG) and (product := _factored_product(equation, operands, lanes)):
        return [product]
    is_slice = name == "slice" or (name == "dynamic_slice" and not any(start.batched for start in operands[1:]))
    if is_slice and first.by_row and shape == (1, lanes):
        k = params["start_indices"][0] if name == "slice" else jnp.clip(operands[1].array, 0, len(first.array) - 1)
        return [Value(first.row(k).array[None], True, work)]
    if name == "slice":
        starts = params["start_indices"]
        strides = params["strides"] or (1,) * (len(shape) - 1)
        array = lax.slice(first.array, (*starts, 0), (*params["limit_indices"], lanes), (*strides, 1))
        return [Value(array, True, work, (lambda k: first.row(starts[0] + k * strides[0])) if keeps_rows else None)]
    if is_slice:
        starts = [operand.array for operand in operands[1:]]
        array = lax.dynamic_slice(
            first.array, [*starts, jnp.zeros_like(starts[0])], shape, allow_negative_indices=False
        )
        return [Value(array, True, work)]
    if name == "dynamic_update_slice" and not any(start.batched for start in operands[2:]):  # `vmap` would scatter.
        whole, part = (operand.spread(lanes) for operand in operands[:2])
        starts = [operand.array for operand in operands[2:]]
        array = lax.dynamic_update_slice(
            whole, part, [*starts, jnp.zeros_like(starts[0])], allow_negative_indices=False
        )
        return [Value(array, True)]
    if (array := _rearranged(equation, operands, shape)) is not None:
        return [Value(array, True, work)]
    if (array := _reduced(equation, operands, shape)) is not None:
        sizes = array_sizes(equation)
        return [Value(array, True, (work + 2) * max(sizes) // max(1, sizes[-1]))]
    return _by_vmap(equation, operands)


def _factors(equation: Equation, operands: Sequence[Value]) -> tuple[Array, Array] | None:
    """The factors of an elementwise result, if it is a number times a shared matrix, as in `q * contacts`."""
    name = equation.primitive.name
    first = operands[0]
    dtype = jnp.result_type(first.array)
    if name in _IDENTITIES:
        return first.factors if equation.params.get("new_dtype", dtype) == dtype else None
    if name not in ("mul", "div") or not jnp.issubdtype(dtype, jnp.floating):
        return None
    if not all(each.factors or jnp.ndim(each.array) == each.batched or not each.batched for each in operands):
        return None
    one = jnp.ones((), dtype)
    pairs = [each.factors or ((each.array, one) if each.batched else (one, each.array)) for each in operands]
    if max(jnp.ndim(matrix) for _, matrix in pairs) != 2 or (name == "div" and jnp.ndim(pairs[1][1])):
        return None
    numbers, matrices = zip(*pairs, strict=True)
    combine = jnp.multiply if name == "mul" else jnp.divide
    return combine(*numbers), combine(*matrices)


def _factored_product(equation: Equation, operands: Sequence[Value], lanes: int) -> Value | None:
    """A product with the shared matrix, scaled afterwards. A matrix for each lane would not fit the cache."""
    if not any(each.factors for each in operands):
        return None
    shared = [Value(each.factors[1], False) if each.factors else each for each in operands]
    if not any(each.batched for each in shared):
        return None
    (product,) = apply(equation, shared, lanes)
    number = functools.reduce(jnp.multiply, (each.factors[0] for each in operands if each.factors))
    return Value(product.array * jnp.broadcast_to(number, product.array.shape), True, product.work + 1)


def _by_vmap(equation: Equation, operands: Sequence[Value]) -> list[Value]:
    work = sum(operand.work for operand in operands)
    axes = [-1 if operand.batched else None for operand in operands]
    arrays = jax.vmap(lambda *arrays: bind(equation, arrays), axes, -1)(*(operand.array for operand in operands))
    return [Value(array, True, work) for array in arrays]


def _rearranged(equation: Equation, operands: Sequence[Value], shape: tuple[int, ...]) -> Array | None:
    name = equation.primitive.name
    params = equation.params
    x = operands[0].array
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(x, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return x.reshape(shape)
    if name in ("concatenate", "stack"):
        join, axis = (jnp.stack, params["axis"]) if name == "stack" else (jnp.concatenate, params["dimension"])
        return join([operand.spread(shape[-1]) for operand in operands], axis)
    return None


def _reduced(equation: Equation, operands: Sequence[Value], shape: tuple[int, ...]) -> Array | None:
    """Reductions and short products as elementwise operations, which XLA vectorises, unlike its reductions."""
    name = equation.primitive.name
    params = equation.params
    lanes = shape[-1]
    if name in REDUCTIONS and operands[0].array.size:
        x = operands[0]
        axes = params["axes"]
        length = math.prod(x.array.shape[axis] for axis in axes)
        if length > (_LONGEST_ACCELERATOR_SUM if is_accelerator() else _LONGEST_RUNNING_SUM):
            return None
        if x.array.ndim > 2 and len(axes) == 1 and length <= LONGEST_WRITTEN_SUM:
            slices = (lax.index_in_dim(x.array, k, axes[0], keepdims=False) for k in range(length))
            return functools.reduce(REDUCTIONS[name], slices)
        if x.array.ndim != 2 or not axes:
            rows = jnp.moveaxis(x.array, axes, range(len(axes)))
            x = Value(rows.reshape(math.prod(rows.shape[: len(axes)]), *shape), True)
        if len(x.array) > LONGEST_WRITTEN_SUM:
            return lax.scan(lambda total, row: (REDUCTIONS[name](total, row), None), x.array[0], x.array[1:])[0]
        return functools.reduce(REDUCTIONS[name], (x.row(k).array for k in range(len(x.array))))
    if name != "dot_general":
        return None
    (axes, right_axes), (batch_axes, _) = params["dimension_numbers"]
    dtype = getattr(equation.outvars[0].aval, "dtype", bool)
    length = jnp.shape(operands[0].array)[axes[0]] if len(axes) == 1 else 0
    is_narrow = jnp.dtype(dtype).itemsize < 4  # XLA sums such products in a wider type.
    if batch_axes or is_narrow or not 0 < length <= LONGEST_WRITTEN_SUM:
        return None

    if is_accelerator() and length > _LONGEST_ACCELERATOR_SUM:
        left = jnp.moveaxis(operands[0].spread(lanes), axes[0], 0).astype(dtype)
        right = jnp.moveaxis(operands[1].spread(lanes), right_axes[0], 0).astype(dtype)
        left_apart = jnp.expand_dims(left, range(left.ndim - 1, len(shape)))
        right_apart = jnp.expand_dims(right, range(1, left.ndim - 1))
        return jnp.sum(left_apart * right_apart, axis=0, dtype=dtype)

    def factor(operand: Value, axis: int, k: int) -> Array:
        if len(shape) == 1:
            return operand.row(k).spread(lanes).astype(dtype)
        return lax.index_in_dim(operand.spread(lanes), k, axis, keepdims=False).astype(dtype)

    def term(k: int) -> Array:
        left = factor(operands[0], axes[0], k)
        right = factor(operands[1], right_axes[0], k)
        return jnp.expand_dims(left, range(left.ndim - 1, len(shape) - 1)) * jnp.expand_dims(
            right, range(left.ndim - 1)
        )

    return functools.reduce(lax.add, map(term, range(length)))
