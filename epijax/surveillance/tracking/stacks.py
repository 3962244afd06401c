"""Products of small matrices that are stacked along their last axis. Written as sums, they fill SIMD lanes."""

import jax.numpy as jnp
from jax import Array


def times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)


def product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None, :]


def transposed(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)
