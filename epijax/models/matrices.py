"""Products with a rate that links groups: a dense or sparse matrix, or one for each level."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..support.types import PyTree
from ..tracing import product_along
from .arrays import describe
from .levels import Levels
from .schedules import Arithmetic
from .sparse import Sparse
from .types import Rate

FEW_GROUPS = 4
_PRECISION = "highest"  # By default a GPU multiplies float32 matrices to three digits.


class ByLevel(Arithmetic):
    """A matrix over all groups, as the Kronecker product of one for each level. That product is never formed.

    A vector stands for a diagonal matrix, and a level that is left out for the identity.

    Attributes:
        rows: a factor for each row, as an array over the groups. It need not be a product over the levels.
    """

    parts: dict[str, Any]
    levels: Levels = eqx.field(static=True)
    rows: Array | None = None

    def __repr__(self) -> str:
        return describe(self.parts)


def is_matrix(rate: Rate, group_axes: int) -> bool:
    """Whether a rate links groups, in place of giving each a value."""
    return isinstance(rate, Sparse | ByLevel) or (group_axes == 1 and jnp.ndim(rate) == 2)


def applied(rate: Rate, counts: Array, transposed: bool = False, stacked: bool = False) -> Array:
    """Σ_j rate[i, j] counts[j], or with `transposed` the sum over i. A rate that is no matrix only multiplies.

    `stacked` counts have a further first axis, and need a matrix.
    """
    if isinstance(rate, ByLevel):
        rows = rate.rows[None] if stacked and rate.rows is not None else rate.rows
        counts = rows * counts if transposed and rows is not None else counts
        for level, part in rate.parts.items():
            counts = _along(stacked + rate.levels.axis(level), part, counts, transposed)
        return counts if transposed or rows is None else rows * counts
    if stacked or isinstance(rate, Sparse):
        return _along(int(stacked), rate, counts, transposed)
    if is_matrix(rate, counts.ndim):
        return times(rate, counts, transposed)
    return rate * counts


def moved(rate: Rate, counts: Array) -> tuple[Array, Array]:
    """Those who leave each group and those who arrive in each, if `rate[i, j]` of `counts[i]` go from i to j."""
    if not is_matrix(rate, counts.ndim):
        people = rate * counts
        return people, people
    return leaving(rate, counts.shape) * counts, applied(rate, counts, transposed=True)


def leaving(rate: Rate, shape: tuple[int, ...]) -> Rate:
    """The rate at which each group is left, wherever to."""
    return applied(rate, jnp.ones(shape)) if is_matrix(rate, len(shape)) else rate


def scaled(rate: Rate, factor: float | Array) -> Rate:
    if not isinstance(rate, ByLevel):
        return factor * rate
    level, part = next(iter(rate.parts.items()))
    return ByLevel(rate.parts | {level: factor * part}, rate.levels, rate.rows)


def has_sparse(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Sparse))
    return any(isinstance(leaf, Sparse) for leaf in leaves)


def times(matrix: Array | np.ndarray, vector: Array, transposed: bool = False) -> Array:
    """A matrix times a vector. Written out, a tiny product fuses with its neighbours."""
    if vector.size <= FEW_GROUPS:
        return jnp.sum((matrix.T if transposed else matrix) * vector[None, :], axis=1)
    return jnp.matmul(*((vector, matrix) if transposed else (matrix, vector)), precision=_PRECISION)


def _along(axis: int, part: Array | Sparse, counts: Array, transposed: bool) -> Array:
    if isinstance(part, Sparse):
        return jnp.moveaxis(part.times(jnp.moveaxis(counts, axis, 0), transposed), 0, axis)
    if part.ndim == 2:
        return product_along(part, counts, axis, transposed)
    return part.reshape(*[1] * axis, -1, *[1] * (counts.ndim - axis - 1)) * counts
