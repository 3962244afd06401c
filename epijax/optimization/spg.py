"""The nonmonotone spectral projected gradient method (SPG) on a convex set, for many starts at once.

The direction is P(x − α ∇f) − x, where P projects. The Barzilai–Borwein step length is α = sᵀs / sᵀy, for the last
changes s in x and y in ∇f. Armijo's condition is tested against the highest of the recent values.

References:
    Birgin, Martínez and Raydan (2014), "Spectral projected gradient methods: review and perspectives", Journal of
    Statistical Software 60(3).
"""

from collections.abc import Callable

import numpy as np

from .multistart import Descents

_FIRST_STEP = 0.05
_LONGEST_STEP = 1e3
_SHORTEST_STEP = 1e-9
_ARMIJO = 1e-4
_MEMORY = 8
_PATIENCE = 25


def spectral_projected_gradient(
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    project: Callable[[np.ndarray, np.ndarray], np.ndarray],
    starts: np.ndarray,
    steps: int,
    *,
    metric: float | np.ndarray = 1.0,
    gain: float = 1e-10,
) -> Descents:
    """Descend from each row of `starts`, in coordinates of order 1.

    Args:
        evaluate: the values and gradients at some points. A value is infinite where there is none.
        project: the nearest allowed points, given points and the numbers of the descents that they belong to.
        starts: allowed points.
        steps: the most evaluations for each.
        metric: each coordinate's weight in the distance that `project` minimises.
        gain: the relative fall in value that counts as progress.
    """
    points = starts.copy()
    values, gradients = evaluate(points)
    best = Descents(points.copy(), values.copy(), ~np.isfinite(values))
    recent = np.repeat(values[:, None], _MEMORY, axis=1)
    step_lengths = _FIRST_STEP / _max_norm(gradients / metric)
    backtracking = np.ones(len(points))
    idle = np.zeros(len(points), int)

    for _ in range(steps):
        rows = np.flatnonzero(~best.stopped)
        if not rows.size:
            break
        projections = project(points[rows] - step_lengths[rows, None] * gradients[rows] / metric, rows)
        moves = backtracking[rows, None] * (projections - points[rows])
        trials = points[rows] + moves
        new_values, new_gradients = evaluate(trials)

        has_gained = new_values < best.values[rows] - gain * np.abs(best.values[rows])
        idle[rows] = np.where(has_gained, 0, idle[rows] + 1)
        best.stopped[rows] = (_max_norm(moves) < _SHORTEST_STEP) | (idle[rows] > _PATIENCE)
        is_best = new_values < best.values[rows]
        best.points[rows[is_best]] = trials[is_best]
        best.values[rows[is_best]] = new_values[is_best]

        # A step may rise above the last value, though not above all recent ones. That lets it cross narrow valleys.
        slopes = np.sum(gradients[rows] * moves, axis=1)
        is_taken = new_values <= recent[rows].max(axis=1) + _ARMIJO * slopes
        backtracking[rows] = np.where(is_taken, 1, backtracking[rows] / 4)
        rows = rows[is_taken]
        moves = moves[is_taken]
        new_gradients = new_gradients[is_taken]
        curvatures = np.sum(moves * (new_gradients - gradients[rows]), axis=1)
        spectral = np.divide(
            np.sum(metric * moves**2, axis=1), curvatures, out=4 * step_lengths[rows], where=curvatures > 0
        )
        step_lengths[rows] = np.minimum(spectral, _LONGEST_STEP / _max_norm(new_gradients / metric))
        points[rows] = trials[is_taken]
        gradients[rows] = new_gradients
        recent[rows] = np.column_stack([recent[rows, 1:], new_values[is_taken]])
    return best


def _max_norm(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows).max(axis=1, initial=1e-200)
