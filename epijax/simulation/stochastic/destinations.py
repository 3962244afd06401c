"""The destinations of the people that a matrix moves: a multinomial for each row, by conditional binomials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...models.arrays import reciprocal
from ...models.matrices import ByLevel, is_matrix
from ...models.sparse import Sparse
from ...models.types import Rate
from .generator import RandomStream
from .samplers import binomial

Column = Callable[[Any], tuple[Array, Array]]
"""From k to each row's k-th entry, and the group that it leads to."""


def arrivals_of(draws: RandomStream, rate: Rate, movers: Array) -> Array:
    """Where each row of people arrives: from group i each goes to group j in proportion to `rate[i, j]`."""
    if not is_matrix(rate, movers.ndim - 1):
        return movers
    people = jnp.moveaxis(movers, 0, -1)
    # In a Kronecker product, each level's destination is independent.
    parts = (
        {rate.levels.axis(level): part for level, part in rate.parts.items()}
        if isinstance(rate, ByLevel)
        else {0: rate}
    )
    for axis, part in parts.items():
        if part.ndim == 2:
            people = jnp.moveaxis(_along_first_axis(draws, part, jnp.moveaxis(people, axis, 0)), 0, axis)
    return jnp.moveaxis(people, -1, 0)


def _columns_of(matrix: Array | Sparse) -> tuple[Any, Column]:
    """The most entries in a row, and a way to read them."""
    size = matrix.shape[0]
    if not isinstance(matrix, Sparse):
        return size, lambda k: (lax.dynamic_index_in_dim(matrix, k, 1, keepdims=False), k)
    targets, owners = matrix.pattern.rows
    width = len(targets)
    values = matrix.formed().values[: targets.size].reshape(targets.shape)
    if not owners.size:
        return width, lambda k: (values[k], targets[k])
    groups = jnp.arange(size)
    first = jnp.searchsorted(owners, groups)
    overflows = jnp.searchsorted(owners, groups, side="right") - first

    def column(k: Array) -> tuple[Array, Array]:
        turn = k // width
        exists = turn <= overflows
        rows = jnp.where((turn > 0) & exists, size + first + turn - 1, groups)
        return jnp.where(exists, values[k % width, rows], 0), targets[k % width, rows]

    return width * (1 + overflows.max()), column


class _RowSums(NamedTuple):
    """Each row's total weight, and the place of its last positive entry."""

    total: Array
    last: Array


class _Multinomial(NamedTuple):
    left: Array
    weight_left: Array
    arrived: Array


def _along_first_axis(draws: RandomStream, matrix: Array | Sparse, movers: Array) -> Array:
    """A multinomial draw for each row, as a binomial for each entry among those who are left."""
    count, column = _columns_of(matrix)
    key = draws.key()

    def add_column(k: Array, sums: _RowSums) -> _RowSums:
        weights, _ = column(k)
        return _RowSums(sums.total + weights, jnp.where(weights > 0, k, sums.last).astype(sums.last.dtype))

    size = len(movers)
    total, last = lax.fori_loop(0, count, add_column, _RowSums(jnp.zeros(size), jnp.zeros(size, jnp.int32)))

    def share_out(k: Array, draw: _Multinomial) -> _Multinomial:
        left, weight_left, arrived = draw
        weights, targets = column(k)
        # The last entry takes the rest, so that rounding loses nobody.
        share = jnp.where(k == last, 1.0, jnp.minimum(weights * reciprocal(weight_left), 1.0))
        going = binomial(RandomStream(key, k), left, share.reshape(-1, *[1] * (movers.ndim - 1)))
        arrived = arrived.at[targets].add(going if jnp.ndim(targets) else going.sum(axis=0))
        return _Multinomial(left - going, weight_left - weights, arrived)

    return lax.fori_loop(0, count, share_out, _Multinomial(movers, total, jnp.zeros_like(movers))).arrived
