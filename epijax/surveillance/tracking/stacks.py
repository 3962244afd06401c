"""Products of small matrices that are stacked along their last axis. Written as sums, they fill SIMD lanes."""

import functools

import jax.numpy as jnp
from jax import Array


def times(matrix: Array, vector: Array) -> Array:
    return functools.reduce(jnp.add, (matrix[:, k] * vector[None, k] for k in range(len(vector))))


def product(left: Array, right: Array) -> Array:
    return functools.reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None, :]


def transposed(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)
