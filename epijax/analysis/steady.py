"""The steady state of differential equations, among the states that share a start's conserved sums.

The equations are `field(y, spark)`, with y of order 1. A positive spark keeps the infected from being zero.
It comes with as fast a renewal of the start, or it could wipe out hosts that must breed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .operators import matrix_of

Field = Callable[[Array, Array], Array]

_MOST_STEPS = 1000
_FAINTEST_SPARK = 1e-24  # As a share of the fastest rate.
_NOBODY = 1e-18


class Steady(NamedTuple):
    """`conserved` is a projector that keeps only the sums that never change."""

    state: Array
    is_found: Array
    is_stable: Array
    conserved: Array


class _Search(NamedTuple):
    state: Array
    spark: Array
    damping: Array
    is_settled: Array
    steps: Array


def steady_state(field: Field, start: Array, is_infected: np.ndarray) -> Steady:
    """It counts as found only if it is an isolated root."""
    eps = float(jnp.finfo(start.dtype).eps)
    no_spark = jnp.zeros((), start.dtype)

    def frozen(y: Array) -> Array:
        return lax.stop_gradient(field(y, no_spark))

    def jacobian_at(y: Array) -> Array:
        return lax.stop_gradient(jax.jacfwd(field)(lax.stop_gradient(y), no_spark))

    speed = jnp.abs(jnp.diagonal(jacobian_at(jnp.maximum(start, 0.5)))).max()
    conserved = _onto_conserved(frozen, jacobian_at, is_infected)
    pull = speed * conserved

    def residual(y: Array, spark: Array = no_spark) -> Array:
        # The field changes no conserved sum, so at a root both terms vanish.
        return field(y, spark) - pull @ (y - start) - spark * (y - start)

    def solve(_: Callable[[Array], Array], y: Array) -> tuple[Array, Array]:
        end = _continued(residual, y, speed)
        return jnp.where(end.state < _NOBODY, 0, end.state), end.is_settled.astype(y.dtype)

    def respond(linear: Callable[[Array], Array], push: Array) -> Array:
        return jnp.linalg.solve(matrix_of(linear, start.size), push)

    root, is_settled = lax.custom_root(residual, lax.stop_gradient(start), solve, respond, has_aux=True)
    jacobian = jacobian_at(root)
    eigenvalues = jnp.linalg.eigvals(jnp.nan_to_num(jacobian - pull))
    is_root = jnp.all(jnp.abs(frozen(root)) <= eps**0.6 * (jnp.abs(jacobian) @ root) + speed * _NOBODY)
    is_isolated = jnp.abs(eigenvalues).min() > 100 * eps * speed
    return Steady(root, (is_settled > 0) & is_root & is_isolated, eigenvalues.real.max() < 0, conserved)


def _onto_conserved(
    field: Callable[[Array], Array], jacobian: Callable[[Array], Array], is_infected: np.ndarray
) -> Array:
    """A projector that keeps only the sums that never change, such as a closed population.

    They are found at two arbitrary states, since births that match deaths conserve what no diagram shows. The infected
    are left out of its range, where rounding would act as a seed.
    """
    states = jnp.asarray(np.random.default_rng(0).uniform(0.1, 1, (2, is_infected.size)), dtype=float)
    changes = jnp.hstack([*jax.vmap(jacobian)(states), jax.vmap(field)(states).T])
    lengths = jnp.linalg.norm(changes, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    vectors, sizes, _ = jnp.linalg.svd(jnp.nan_to_num(changes / lengths[:, None]), full_matrices=False)
    is_conserved = sizes < float(jnp.finfo(states.dtype).eps) ** 0.75
    sums = jnp.where(is_conserved[:, None], vectors.T, 0)
    directions = jnp.where(is_infected[:, None], 0, sums.T)
    projector = directions @ jnp.linalg.solve(sums @ directions + jnp.diag(~is_conserved), sums)
    return lengths[:, None] * projector / lengths[None, :]


def _continued(residual: Field, start: Array, speed: Array) -> _Search:
    """Implicit Euler steps that lengthen into Newton's, while the spark fades.

    With the spark there is no root without infection for Newton's method to fall into. A step that would turn a count
    negative is taken again, shorter.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def step(search: _Search) -> _Search:
        y, spark, damping, _, steps = search
        matrix = damping * jnp.eye(y.size) - jax.jacfwd(residual)(y, spark)
        target = y + jnp.linalg.solve(matrix, residual(y, spark))
        change = jnp.max(jnp.abs(target - y) / (jnp.maximum(y, target) + _NOBODY))
        is_settled = (spark == 0) & (change < eps**0.5)
        overshoots = jnp.any(target < -_NOBODY)
        y = jnp.where(overshoots, y, jnp.maximum(target, 0))
        # A dying infection falls with the spark, by three quarters, which is no reason to wait.
        spark = jnp.where((change < 0.9) & (damping == 0), spark / 4, spark)
        spark = jnp.where(spark > _FAINTEST_SPARK * speed, spark, 0)
        damping = jnp.where(damping > eps**0.6 * speed, damping / 3, 0)
        damping = jnp.where(overshoots, jnp.maximum(4 * search.damping, 1e-3 * speed), damping)
        return _Search(y, spark, damping, is_settled, steps + 1)

    def goes_on(search: _Search) -> Array:
        return ~search.is_settled & (search.steps < _MOST_STEPS) & jnp.all(jnp.isfinite(search.state))

    return lax.while_loop(goes_on, step, _Search(start, 10 * speed, 10 * speed, jnp.array(False), jnp.int32(0)))
