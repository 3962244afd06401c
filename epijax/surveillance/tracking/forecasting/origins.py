"""What was known of each place at each step, as the law of growth reads it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..place import PlaceEstimate, Setting
from ..smoothing import LASTING, PASSING
from ..variances import WEEK
from .growth import Growth
from .law import Origins

_MONTH = 28
_YEAR = 365
_TAKEOFF = 0.01  # As a share of all events so far.
_FEW = 50  # Reports a week, at which a place counts for half.
_FASTEST = 0.2  # The most growth a day that a predictor shows.
_SEASON_WIDTH = 10.0  # Days: the standard deviation of the kernel that smooths earlier years.
_OWN_SEASON = 0.3  # A place's share in its own season. The rest is that of all places.
_UNSEASONAL_YEARS = 1.0  # So many, without a season, are the prior.


class Past(NamedTuple):
    """One place's predictors at each of its steps, and its growth in earlier years on each day up to a year ahead."""

    origins: Origins
    days: np.ndarray
    seasonal: np.ndarray

    def at(self, steps: np.ndarray, step: int, ahead: int) -> Origins:
        """At some steps, each with the seasons of so many to come. They have no errors yet."""
        days = self.days[steps] + step * np.arange(ahead + 1)[:, None]
        days -= _YEAR * np.maximum((days - self.seasonal.size) // _YEAR + 1, 0)
        return Origins(*(by_step[..., steps] for by_step in self.origins))._replace(seasonal=self.seasonal[days])


def pasts_of(setting: Setting, estimates: Mapping[str, PlaceEstimate]) -> dict[str, Past]:
    growth = Growth(setting)
    step = setting.grid.step
    steps = len(setting.grid.dates) + setting.burn_in
    alone = {place: _alone(setting, growth, each) for place, each in estimates.items()}

    def summed(by_place: Iterable[np.ndarray]) -> np.ndarray:
        return np.sum([np.pad(by_step, (steps - by_step.size, 0)) for by_step in by_place], axis=0)

    weights = {place: weights for place, (_, weights) in alone.items()}
    filtered = {place: np.clip(origins.rate, -_FASTEST, _FASTEST) for place, (origins, _) in alone.items()}
    smoothed = {
        place: weights[place] * growth.rate(np.asarray(each.solution.logs)[:, 1]).clip(-_FASTEST, _FASTEST)
        for place, each in estimates.items()
    }
    total_weight = summed(weights.values())
    total_rate = summed(weights[place] * filtered[place] for place in alone)
    shared = np.array([summed(smoothed.values()), total_weight]) / len(alone)
    pasts = {}
    for place, (origins, _) in alone.items():
        own = slice(steps - weights[place].size, None)
        excess = (total_rate[own] - total_weight[own] * filtered[place]) / (total_weight[own] + 1)
        predictors = np.vstack([origins.predictors, excess, excess * (1 - weights[place])])
        mixed = (1 - _OWN_SEASON) * shared + _OWN_SEASON * np.array(
            [summed([each[place]]) for each in (smoothed, weights)]
        )
        rates, years = (_in_earlier_years(np.repeat(each, step)) for each in mixed)
        days = step * np.arange(1, steps + 1)[own] - 1
        pasts[place] = Past(origins._replace(predictors=predictors), days, rates / (years + _UNSEASONAL_YEARS))
    return pasts


def log_expected_of(estimate: PlaceEstimate) -> np.ndarray:
    """At each step, given the data until then."""
    solution = estimate.solution
    from_smoothed = np.sum(solution.readouts[:, -1] * (solution.filtered - estimate.smoothed_states()), axis=1)
    return np.asarray(solution.logs[:, -1] + from_smoothed)


def _in_earlier_years(daily: np.ndarray) -> np.ndarray:
    """For each day up to a year past the last, the sum of the smoothed values on that date in the years before."""
    reach = int(3 * _SEASON_WIDTH)
    kernel = np.exp(-((np.arange(-reach, reach + 1) / _SEASON_WIDTH) ** 2) / 2)
    smoothed = np.convolve(daily, kernel / kernel.sum())[reach:-reach]
    by_year = np.pad(smoothed, (_YEAR, -daily.size % _YEAR)).reshape(-1, _YEAR)
    return by_year.cumsum(axis=0).ravel()[: daily.size + _YEAR]


def _alone(setting: Setting, growth: Growth, estimate: PlaceEstimate) -> tuple[Origins, np.ndarray]:
    """With each step's weight in what other places are told."""
    step = setting.grid.step
    filtered = np.asarray(estimate.solution.filtered)
    rate = growth.rate(filtered[:, LASTING] + filtered[:, PASSING])
    a_week = np.exp(log_expected_of(estimate)) * WEEK / step
    level = np.log(a_week + 1)

    def earlier(values: np.ndarray, days: int) -> np.ndarray:
        return values[np.maximum(np.arange(values.size) - max(days // step, 1), setting.burn_in)]

    passing = rate - growth.rate(filtered[:, LASTING])
    predictors = [passing, earlier(rate, WEEK), (level - earlier(level, _MONTH)) / _MONTH]
    is_seen = ~np.isnan(estimate.own_rates(setting))
    so_far = np.cumsum(a_week * is_seen)
    takeoffs = np.searchsorted(so_far, _TAKEOFF * so_far)  # The quiet before an epidemic is not what is usual in it.
    reports = np.cumsum(is_seen)
    usual = so_far / (reports - reports[takeoffs] + 1)
    nothing = np.zeros((0, rate.size))
    origins = Origins(
        rate,
        rate_errors=nothing,
        predictors=np.clip(predictors, -_FASTEST, _FASTEST),
        over_usual=level - np.log(usual + 1),
        over_record=level - np.maximum.accumulate(level * is_seen),
        seasonal=nothing,
    )
    return origins, is_seen * a_week / (a_week + _FEW)
