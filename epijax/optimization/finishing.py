"""From near an optimum to the optimum, by SciPy's SLSQP with exact derivatives.

Its cost grows as the cube of the problem. So each round gives it only the constraints that have come close, and the
variables that are not pressed against a bound, and the whole problem is judged between rounds.
"""

import warnings

import numpy as np

from .local import LeastViolation, Local
from .optimality import Verdict, judge, nearest, precision

_MOST_ROUNDS, _STEPS_A_ROUND = 30, 100
_EXACT = 1e-5  # An imbalance that needs no further round.
_GAIN = 1e-5
_GUESSING_REACH = 0.02
_WATCHED = 0.5  # Of a constraint's usual size.
_FORBIDDEN = 1e10


def finish(problem: Local, start: np.ndarray, max_steps: int) -> Verdict:
    """The optimum near `start`, or if nothing there is feasible, the least violation."""
    verdict = _rounds(problem, start, max_steps)
    if verdict.feasible or not np.isfinite(verdict.loss):
        return verdict
    elastic = LeastViolation(problem, verdict.violation)
    least = _rounds(elastic, np.append(verdict.point, verdict.violation), max_steps)
    verdict = min(verdict, judge(problem, least.point[:-1]), key=lambda each: each.rank)
    return _rounds(problem, verdict.point, max_steps) if verdict.feasible else verdict


def _rounds(problem: Local, point: np.ndarray, max_steps: int) -> Verdict:
    best = judge(problem, point)
    if not np.isfinite(best.loss):
        return best
    free = ~judge(problem, point, reach=_GUESSING_REACH).pinned
    cells = _watched(problem, point)
    stalls = 0
    for _ in range(_MOST_ROUNDS):
        end, steps = _slsqp(problem, point, free, cells, min(max_steps, _STEPS_A_ROUND), is_fine=stalls % 2 == 1)
        max_steps -= steps
        verdict = judge(problem, end)
        has_gained = _has_gained(verdict, best)
        is_exact = verdict.feasible and verdict.imbalance <= _EXACT and not _has_gained(best, verdict)
        best = verdict if is_exact else min(best, verdict, key=lambda each: each.rank)
        if is_exact or max_steps <= 0:
            break
        violated = nearest(problem, verdict.limits, point.size + 16, within=0.0)
        has_missed = not verdict.feasible and np.setdiff1d(violated, cells).size > 0
        if has_missed:
            cells = np.union1d(cells, np.union1d(violated, _watched(problem, end)))
            continue
        stalls = 0 if has_gained or not free.all() else stalls + 1
        if stalls == 2:
            break
        point = best.point
        free = ~best.pinned if has_gained and best.feasible else np.ones(point.size, bool)
    return best if best.is_optimal or not best.feasible else judge(problem, best.point, at_kink=True)


def _has_gained(new: Verdict, old: Verdict) -> bool:
    if new.feasible != old.feasible:
        return new.feasible
    return new.rank[1] < old.rank[1] - (_GAIN if new.feasible else 1e-2) * abs(old.rank[1])


def _watched(problem: Local, point: np.ndarray) -> np.ndarray:
    """The worst draw of each constraint that is close, and the closest cells of any draw."""
    limits = problem.at(point).limits
    is_worst = limits == limits.max(axis=0)
    worst = nearest(problem, np.where(is_worst, limits, -np.inf), 2 * point.size + 32, within=_WATCHED)
    return np.union1d(worst, nearest(problem, limits, point.size + 16, within=_WATCHED))


def _slsqp(
    problem: Local, start: np.ndarray, free: np.ndarray, cells: np.ndarray, steps: int, is_fine: bool
) -> tuple[np.ndarray, int]:
    """One run, and its number of steps. `is_fine` scales by the point's own size, for bounds that are far too wide."""
    from scipy.optimize import Bounds, minimize

    widths = problem.upper - problem.lower
    start = np.where(free, start, np.where(start - problem.lower < widths / 2, problem.lower, problem.upper))
    if not free.any():
        return start, 1
    units = (np.minimum(widths, np.abs(start) + 1e-6 * widths) if is_fine else widths)[free]
    first = problem.at(start)
    loss_unit = max(float(np.abs(first.gradient[free] * units).max()), 1e-6 * min(problem.spread, abs(first.loss)))
    loss_unit = loss_unit or problem.spread
    lengths = np.linalg.norm(problem.jacobian(start, cells)[:, free] * units, axis=1)
    limit_units = np.maximum(lengths, np.abs(first.limits.flat[cells]))
    limit_units = np.where(limit_units > 0, limit_units, 1)

    def point_at(moves: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[free] += np.nan_to_num(moves) * units
        return np.clip(point, problem.lower, problem.upper)

    def loss(moves: np.ndarray) -> float:
        value = problem.at(point_at(moves)).loss
        return (value - first.loss) / loss_unit if np.isfinite(value) else _FORBIDDEN

    def gradient(moves: np.ndarray) -> np.ndarray:
        return problem.at(point_at(moves)).gradient[free] * units / loss_unit

    def slack(moves: np.ndarray) -> np.ndarray:
        limits = problem.at(point_at(moves)).limits.flat[cells]
        return -np.where(np.isfinite(limits), limits, 0) / limit_units

    def slack_jacobian(moves: np.ndarray) -> np.ndarray:
        return -problem.jacobian(point_at(moves), cells)[:, free] * units / limit_units[:, None]

    if not np.isfinite(first.loss):
        return start, 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        result = minimize(
            loss,
            np.zeros(units.size),
            jac=gradient,
            method="SLSQP",
            bounds=Bounds((problem.lower - start)[free] / units, (problem.upper - start)[free] / units),
            constraints=[{"type": "ineq", "fun": slack, "jac": slack_jacobian}] if cells.size else [],
            options={"maxiter": steps, "ftol": 1e-3 * precision()},
        )
    return point_at(result.x), max(result.nit, 1)
