"""The posterior of each quantity at each step, in the user's units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .estimation import Estimation
from .nowcast import nowcasts
from .place import PlaceEstimate, Setting

QUANTITIES = ("Rt", "infections", "expected")
_UNINFORMED_SPREAD = 1.0  # Of log Rt, before a place's first infection.


class Marginals(NamedTuple):
    """Each quantity is `known` + `median` · exp(`spread` · z), with z standard normal.

    Those are arrays (place, step, quantity). They are NaN before a place's first report, or if it was not tracked.

    Attributes:
        dates: the last day of each step, which is `step` days long.
        reported: (place, step), each report for one of the steps that it covers, or NaN if it was not used.
        is_open: (place, step), whether it may yet be revised. "expected" is then the nowcast of its complete count.
    """

    step: int
    dates: pd.DatetimeIndex
    known: np.ndarray
    median: np.ndarray
    spread: np.ndarray
    reported: np.ndarray
    is_open: np.ndarray

    @classmethod
    def of(cls, estimation: Estimation, places: pd.Index) -> "Marginals":
        grid = estimation.setting.grid
        parts = np.full((3, len(places), len(grid.dates), len(QUANTITIES)), np.nan)
        reported = np.full(parts.shape[1:3], np.nan)
        is_open = np.zeros(reported.shape, bool)
        for number, place in enumerate(places):
            if (estimate := estimation.places.get(place)) is not None:
                coverage = estimate.coverage
                parts[:, number] = _of_place(estimation.setting, estimate)
                open_steps, complete = nowcasts(estimation.setting, estimate)
                parts[:, number, open_steps, -1] = complete
                is_open[number, open_steps] = True
                reported[number] = np.where(coverage.spans > 0, coverage.spread(), np.nan) * (coverage.unit or 1)
        return cls(grid.step, grid.dates, parts[0], parts[1], parts[2], reported, is_open)

    def at(self, z: float) -> np.ndarray:
        return self.known + self.median * np.exp(self.spread * z)


def _of_place(setting: Setting, estimate: PlaceEstimate) -> np.ndarray:
    coverage = estimate.coverage
    median = np.exp(np.asarray(estimate.solution.logs)[setting.burn_in :, 1:])
    spread = np.sqrt(np.maximum(estimate.solution.log_variances[setting.burn_in :, 1:], 0))

    def by_step(daily: np.ndarray) -> np.ndarray:
        return daily[-len(median) * setting.grid.step :].reshape(len(median), -1)

    unit = coverage.unit or 1
    units = np.array([1, unit / (setting.reported * setting.kernels.events), unit])
    median[:, 0] *= by_step(estimate.history.correction)[:, -1]
    known = np.outer(by_step(estimate.history.imported).sum(axis=1), [0, 1, 0])
    quiet = np.array([[0, 0, 0], [1, 0, 0], [_UNINFORMED_SPREAD, 0, 0]])[:, None]
    has_begun = np.maximum.accumulate(~np.isnan(coverage.spread()))[: estimate.first, None]
    return np.concatenate([np.where(has_begun, quiet, np.nan), [units * known, units * median, spread]], axis=1)
