"""A small matrix times an array, along one of the array's axes.

XLA hands such a product to a library, which takes longer to call than to do the sum, and which a fused loop cannot
call. So on a CPU the sum is written out. That happens only on lowering: JAX's derivative of it would be slow.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import placement
from .fusion import apart, unfused
from .primitives import LONGEST_WRITTEN_SUM, PRODUCT_ALONG
from .row_products import Term, row_products
from .versions import Primitive, ad, batching, mlir


def product_along(matrix: Array, array: Array, axis: int, transposed: bool = False) -> Array:
    """Σ_j matrix[i, j] array[..., j, ...] for a square matrix, or with `transposed` the sum over i."""
    is_small = len(matrix) <= LONGEST_WRITTEN_SUM and matrix.dtype == array.dtype
    product = _product.bind if is_small and placement.takes_hints() else _by_library
    return product(matrix, array, axis=axis, transposed=transposed)


def _by_library(matrix: Array, array: Array, *, axis: int, transposed: bool) -> Array:
    # By default a GPU multiplies float32 matrices to three digits.
    product = jnp.tensordot(matrix, array, ((0 if transposed else 1,), (axis,)), precision="highest")
    return jnp.moveaxis(product, 0, axis)


def _written_out(matrix: Array, array: Array, *, axis: int, transposed: bool) -> Array:
    """The matrix may have further axes, which match the array's last ones."""
    columns = matrix if transposed else jnp.swapaxes(matrix, 0, 1)
    between = array.ndim - axis - 1 - (matrix.ndim - 2)
    shape = (*[1] * axis, len(matrix), *[1] * between, *matrix.shape[2:])
    terms = (columns[j].reshape(shape) * lax.slice_in_dim(array, j, j + 1, axis=axis) for j in range(len(matrix)))
    return functools.reduce(jnp.add, terms)


def _in_the_array(cotangent: Array, matrix: Array, _: ad.UndefinedPrimal, *, axis: int, transposed: bool) -> Array:
    return _product.bind(matrix, cotangent, axis=axis, transposed=not transposed)


def _in_the_matrix(cotangent: Array, matrix: ad.UndefinedPrimal, array: Array, *, axis: int, transposed: bool) -> Array:
    """A sum of outer products."""
    size, _, *own_axes = matrix.aval.shape
    left, right = (
        jnp.moveaxis(each, axis, each.ndim - 1 - len(own_axes)).reshape(-1, size, *own_axes)
        for each in ((array, cotangent) if transposed else (cotangent, array))
    )
    rows = np.arange(len(left))
    return row_products(1, [Term((left[:, :, None], right[:, None]), np.column_stack([0 * rows, rows, rows]))])[0]


def _batched(operands: Sequence[Array], axes: Any, *, axis: int, transposed: bool) -> tuple[Array, int]:
    matrix, array = operands
    of_matrix, of_array = axes
    if of_matrix is None and matrix.ndim == 2:
        return _product.bind(matrix, array, axis=axis + (of_array <= axis), transposed=transposed), of_array
    size = next(each.shape[own] for each, own in zip(operands, axes, strict=True) if own is not None)
    matrix, array = (
        jnp.broadcast_to(each[..., None], (*each.shape, size)) if own is None else jnp.moveaxis(each, own, -1)
        for each, own in zip(operands, axes, strict=True)
    )
    return _product.bind(matrix, array, axis=axis, transposed=transposed), array.ndim - 1


def _alone(matrix: Array, array: Array, *, axis: int, transposed: bool) -> Array:
    """With few, long axes and in a kernel of its own, which is how XLA vectorises it best."""
    own_axes = matrix.shape[2:]
    between = array.shape[axis + 1 : array.ndim - len(own_axes)]
    flat = array.reshape(-1, len(matrix), *[math.prod(between)] * bool(between), *own_axes)
    if not between and not transposed:  # The sum then runs along the matrix's rows, so they must be contiguous.
        matrix = jnp.swapaxes(matrix, 0, 1)
        transposed = True
    product = apart(unfused, lambda operands: _written_out(*operands, axis=1, transposed=transposed), (matrix, flat))
    return product.reshape(array.shape)


_product = Primitive(PRODUCT_ALONG)
_product.def_impl(_written_out)
_product.def_abstract_eval(lambda matrix, array, **_: array.update(weak_type=False))
ad.defbilinear(_product, _in_the_matrix, _in_the_array)
batching.primitive_batchers[_product] = _batched
mlir.register_lowering(_product, mlir.lower_fun(_written_out, multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_alone, multiple_results=False), platform="cpu")
