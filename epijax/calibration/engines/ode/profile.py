"""Profile-likelihood intervals: where the loss, minimised over the other parameters, has risen by χ²₁(level) / 2.

Every end of every interval is searched for in the same batch, by regula falsi on the root of the deviance, which is
nearly linear in the distance from the estimate.

Raue et al. (2009). Structural and practical identifiability analysis of partially observed dynamical models by
exploiting the profile likelihood. Bioinformatics 25(15), 1923-1929.
"""

import statistics
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....support.errors import require_level
from ....support.running import one_blas_thread
from ....support.warning import warn
from .programs import Programs
from .solves import ADAPTIVE
from .steps import step_around

_ROUNDS = 40
_EVALUATIONS = 1000
_TOLERANCE = 1e-3


class _ProfileLimits(NamedTuple):
    """`inside` has the last point within each limit, and `failed` the point beyond one where the loss is not finite."""

    table: pd.DataFrame
    inside: np.ndarray
    failed: np.ndarray
    warnings: list[str]


@one_blas_thread()
def profile_intervals(programs: Programs, best: np.ndarray, errors: np.ndarray, level: float) -> pd.DataFrame:
    """At the fit's step, or at a finer one if that is inaccurate at a limit, or fails just beyond one."""
    dt = programs.objective.dt or ADAPTIVE
    while True:
        profile = _profile_at(programs, dt, best, errors, level)
        finer = step_around(programs.solves, dt, profile.inside, profile.failed) if dt else dt
        if finer == dt:
            warn(*profile.warnings)
            return profile.table
        dt = finer


def _profile_at(programs: Programs, dt: float, best: np.ndarray, errors: np.ndarray, level: float) -> _ProfileLimits:
    objective = programs.objective.with_step(dt)
    space = objective.space
    landscape = programs.local_solver(dt)
    lowest = float(landscape.losses(space.coordinates(best)[None])[0])
    wanted = statistics.NormalDist().inv_cdf(require_level(level)[1])
    # A row for each end: the lower ones, then the upper ones.
    held = np.tile(np.eye(best.size, dtype=bool), (2, 1))
    sign = np.repeat([-1, 1], best.size)
    room = np.append(best - space.lower, space.upper - best)
    room = np.minimum(room * (1 - 1e-9), 1e9 * np.tile(np.abs(space.scale), 2))
    distance = np.minimum(room, np.tile(np.where(np.isfinite(errors), errors, 1e-3 * np.abs(space.scale)), 2))
    # Each end keeps a bracket of (distance, root).
    inner = np.zeros((2, len(held)))
    outer = np.full((2, len(held)), np.inf)
    anchor = np.tile(space.coordinates(best), (len(held), 1))
    is_tied = space.names.mask(dict(space.names.supports).get)
    active = np.tile(~is_tied, 2)
    is_open = np.zeros(len(held), bool)
    rng = np.random.default_rng(0)
    deepest = 0.0
    outside = np.zeros(held.shape)

    for turn in range(_ROUNDS):
        if not (rows := np.flatnonzero(active)).size:
            break
        target = space.coordinates(best + held[rows] * (sign * distance)[rows, None])
        # The jitter frees other parameters from bounds, where their gradient vanishes.
        starts = np.where(held[rows], target, anchor[rows] + 1e-3 * rng.normal(size=target.shape))
        ends = landscape.descend(starts, _EVALUATIONS, free=~held[rows])
        drop = objective.log_likelihood_drop(ends.values, lowest)
        root = np.sqrt(2 * np.maximum(drop, 0))
        deepest = min(deepest, drop.min())
        within = root < wanted
        anchor[rows[within]] = ends.points[within]
        outside[rows[~within]] = starts[~within]
        inner[:, rows[within]] = distance[rows[within]], root[within]
        outer[:, rows[~within]] = distance[rows[~within]], root[~within]
        is_open[rows] = within & (distance[rows] >= room[rows])
        is_tight = outer[0, rows] - inner[0, rows] < 1e-4 * inner[0, rows]
        active[rows] = ~(is_open[rows] | is_tight | (np.abs(root - wanted) < _TOLERANCE))
        distance = np.where(
            active, np.minimum(room, _next_distance(inner, outer, wanted, bisect=turn % 3 == 2)), distance
        )

    messages = []
    if deepest < -0.01:
        messages.append("Profiling found a better fit than the estimate. Fit again with more starts.")
    if active.any():
        messages.append("Some profile limits did not converge, and are NaN.")
    has_failed = np.isfinite(outer[0]) & np.isinf(outer[1]) & (outer[0] - inner[0] < 1e-3 * inner[0])
    limits = np.where(is_open, np.append(space.lower, space.upper), np.tile(best, 2) + sign * distance)
    lower, upper = np.split(np.where(active, np.nan, limits), 2)
    is_open = np.logical_or(*np.split(is_open, 2))
    columns = {"estimate": best, "lower": lower, "upper": upper, "note": np.where(is_open, "reaches a bound", "")}
    table = pd.DataFrame(columns, index=space.names.labels)
    if is_tied.any():
        stated = space.names.stated
        table = table[~is_tied].reindex(stated.labels).assign(estimate=stated.pack(space.names.unpack(best)))
        table["note"] = table["note"].fillna("not profiled: use ej.infer")
    return _ProfileLimits(table, space.values(anchor), space.values(outside[has_failed]), messages)


def _next_distance(inner: np.ndarray, outer: np.ndarray, wanted: float, bisect: bool) -> np.ndarray:
    near, near_root = inner
    far, far_root = outer
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.where(bisect | np.isinf(far_root), 0.5, (wanted - near_root) / (far_root - near_root))
        return np.where(np.isinf(far), near * np.minimum(wanted / near_root, 3), near + share * (far - near))
