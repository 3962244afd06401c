"""What each place's filter knew at each step, as the law of growth reads it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..place import PlaceEstimate, Setting
from ..smoothing import LASTING, PASSING
from ..variances import WEEK
from .growth import Growth
from .law import Origins

_EPOCH = pd.Timestamp("2000-01-01")
_MONTH = 28
_TAKEOFF = 0.01  # As a share of all events so far.
_FEW = 50  # Reports a week, at which a place counts for half.
_FASTEST = 0.2  # The most growth a day that a predictor shows.


def origins_by_place(setting: Setting, estimates: Mapping[str, PlaceEstimate]) -> dict[str, Origins]:
    """Each has all of the place's own steps, and no errors yet."""
    growth = Growth(setting)
    alone = {place: _alone(setting, growth, each) for place, each in estimates.items()}
    longest = max(len(origins.rate) for origins, _ in alone.values())

    def aligned(by_step: np.ndarray) -> np.ndarray:
        return np.pad(by_step, (longest - by_step.size, 0))

    totals = sum(aligned(weights) for _, weights in alone.values())
    sums = sum(aligned(weights * np.clip(origins.rate, -_FASTEST, _FASTEST)) for origins, weights in alone.values())
    joined = {}
    for place, (origins, weights) in alone.items():
        own = slice(longest - weights.size, None)
        excess = np.asarray(sums)[own] - np.asarray(totals)[own] * np.clip(origins.rate, -_FASTEST, _FASTEST)
        excess /= np.asarray(totals)[own] + 1
        joined[place] = origins._replace(predictors=np.vstack([origins.predictors, excess, excess * (1 - weights)]))
    return joined


def log_expected_of(estimate: PlaceEstimate) -> np.ndarray:
    """At each step, given the data until then."""
    solution = estimate.solution
    from_smoothed = np.sum(solution.readouts[:, -1] * (solution.filtered - estimate.smoothed_states()), axis=1)
    return np.asarray(solution.logs[:, -1] + from_smoothed)


def _alone(setting: Setting, growth: Growth, estimate: PlaceEstimate) -> tuple[Origins, np.ndarray]:
    """With each step's weight in what other places are told."""
    step = setting.grid.step
    filtered = np.asarray(estimate.solution.filtered)
    rate = growth.rate(filtered[:, LASTING] + filtered[:, PASSING])
    a_week = np.exp(log_expected_of(estimate)) * WEEK / step
    level = np.log(a_week + 1)

    def earlier(values: np.ndarray, days: int) -> np.ndarray:
        return values[np.maximum(np.arange(values.size) - max(days // step, 1), setting.burn_in)]

    predictors = [
        rate - growth.rate(filtered[:, LASTING]),
        earlier(rate, WEEK),
        (level - earlier(level, _MONTH)) / _MONTH,
    ]
    is_seen = ~np.isnan(estimate.own_rates(setting))
    so_far = np.cumsum(a_week * is_seen)
    takeoffs = np.searchsorted(so_far, _TAKEOFF * so_far)  # The quiet before an epidemic is not what is usual in it.
    reports = np.cumsum(is_seen)
    usual = so_far / (reports - reports[takeoffs] + 1)
    origins = Origins(
        rate,
        np.zeros((0, rate.size)),
        np.clip(predictors, -_FASTEST, _FASTEST),
        over_usual=level - np.log(usual + 1),
        over_record=level - np.maximum.accumulate(level * is_seen),
        day=(setting.grid.dates[-1] - _EPOCH).days - step * np.arange(rate.size, dtype=float)[::-1],
    )
    return origins, is_seen * a_week / (a_week + _FEW)
