"""What was known of each place at each step, as the law of growth reads it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..place import PlaceEstimate, Setting
from ..smoothing import LASTING, PASSING
from ..variances import PRIOR_MEAN, WEEK
from .growth import Growth
from .law import Origins
from .seasons import YEAR, Seasons, anomalies

_MONTH = 28
_TAKEOFF = 0.01  # As a share of all events so far.
_FEW = 50  # Reports a week, at which a place counts for half.
_FASTEST = 0.2  # The most growth a day that a predictor shows.
_FARTHEST = 2.0  # The same for a level, in logarithms.
_WILDEST = 0.3  # The same for a report.
_PER_DAY = 0.01  # From a level to the scale of a growth rate.


class Record(NamedTuple):
    """One place at each of its steps, given the data until then. Stacked, each field has a row for each place.

    Attributes:
        rate: the growth rate a day. Only `smoothed_rate` is given all the data.
        level: the logarithm of 1 + the expected reports a week. `residual` is the last week's report over it.
        unsteadiness: how far the rate is from its mean since the reports took off.
        weight: in what other places are told. It is zero without a report, and nears 1 as reports are many.
    """

    rate: np.ndarray
    smoothed_rate: np.ndarray
    level: np.ndarray
    residual: np.ndarray
    over_usual: np.ndarray
    unsteadiness: np.ndarray
    is_seen: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, setting: Setting, growth: Growth, estimate: PlaceEstimate) -> "Record":
        solution = estimate.solution
        steps_a_week = WEEK / setting.grid.step
        filtered = np.asarray(solution.filtered)
        a_week = np.exp(log_expected_of(estimate)) * steps_a_week
        level = np.log1p(a_week)
        reports = estimate.own_rates(setting) * steps_a_week
        is_seen = ~np.isnan(reports)
        weight = is_seen * a_week / (a_week + _FEW)

        ratios = pd.Series((reports + 1) / (a_week + 1)).rolling(max(int(steps_a_week), 1)).mean()
        residual = np.nan_to_num(np.log(ratios)).clip(-_WILDEST, _WILDEST) * weight * np.asarray(solution.ordinary)
        so_far = np.cumsum(a_week * is_seen)
        takeoffs = np.searchsorted(so_far, _TAKEOFF * so_far)  # The quiet before an epidemic is not what is usual.
        seen_so_far = np.cumsum(is_seen)
        usual = so_far / (seen_so_far - seen_so_far[takeoffs] + 1)
        import_rt = estimate.import_rt(setting)
        rate = growth.rate(filtered[:, LASTING] + filtered[:, PASSING], import_rt)
        smoothed_rate = growth.rate(np.asarray(solution.logs)[:, 1], import_rt).clip(-_FASTEST, _FASTEST)
        mean_rate = (level - level[takeoffs]) / np.maximum(setting.grid.step * (np.arange(level.size) - takeoffs), WEEK)
        unsteadiness = np.minimum(np.abs(rate - mean_rate), _FASTEST)
        return cls(rate, smoothed_rate, level, residual, level - np.log1p(usual), unsteadiness, is_seen, weight)


class Past(NamedTuple):
    """One place's predictors at each of its steps, and its seasonal growth on each day up to a year ahead.

    `days` has each step's last day, counted from the burn-in's start.
    """

    record: Record
    origins: Origins
    days: np.ndarray
    seasonal: np.ndarray

    def at(self, steps: np.ndarray, step: int, ahead: int) -> Origins:
        """At some steps, each with the seasons of so many to come. They have no errors yet."""
        days = self.days[steps] + step * np.arange(1, ahead + 1)[:, None]
        days -= YEAR * np.maximum((days - self.seasonal.shape[1]) // YEAR + 1, 0)
        origins = Origins(*(by_step[..., steps] for by_step in self.origins))
        return origins._replace(seasonal=self.seasonal[:, days].swapaxes(0, 1))


def pasts_of(setting: Setting, estimates: Mapping[str, PlaceEstimate]) -> dict[str, Past]:
    growth = Growth(setting)
    step = setting.grid.step
    steps = len(setting.grid.dates) + setting.burn_in
    records = [Record.of(setting, growth, each) for each in estimates.values()]
    every = Record(
        *(np.array([np.pad(own, (steps - own.size, 0)) for own in field]) for field in zip(*records, strict=True))
    )
    total_weight = every.weight.sum(axis=0) + 1  # So a place that is alone is told little.

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.sum(every.weight * values, axis=0) / total_weight + 0 * values

    def excess_of_others(values: np.ndarray) -> np.ndarray:
        return pooled(values) - values * (1 - 1 / total_weight)

    starts = np.array([steps - each.rate.size + setting.burn_in for each in records])[:, None]
    month_before = np.take_along_axis(every.level, np.maximum(np.arange(steps) - _MONTH // step, starts), axis=1)
    rate = every.rate.clip(-_FASTEST, _FASTEST)
    over_usual = every.over_usual.clip(-_FARTHEST, _FARTHEST)
    predictors = [
        rate,
        rate * (1 - every.weight),
        (every.level - month_before) / _MONTH,
        excess_of_others(rate),
        excess_of_others(rate) * (1 - every.weight),
        _PER_DAY * np.maximum(over_usual, 0),
        _PER_DAY * excess_of_others(over_usual),
        _PER_DAY * anomalies(every.level, every.is_seen, step).clip(-_FARTHEST, _FARTHEST),
    ]
    predictors = np.clip(predictors, -_FASTEST, _FASTEST)
    seasons = Seasons(every.smoothed_rate, every.weight, step)
    # From the variance of log Rt over a generation to that of r over a day, which the data fix whatever the generation.
    log_variances = np.array([each.solution.guess.variances.lasting for each in estimates.values()])
    log_variances -= 3 * np.log(setting.generation_days / WEEK)
    volatility = np.outer(log_variances - PRIOR_MEAN.lasting, np.ones(steps))
    falls = _deepest_falls(every.level, every.is_seen)
    falls = np.maximum(falls, falls.mean(axis=0))  # What has ended in other places can end here.
    nothing = np.zeros((0, *rate.shape))
    origins = Origins(
        every.rate,
        rate_errors=nothing,
        weight=every.weight,
        predictors=predictors,
        usual=np.array([seasons.usual(each) for each in predictors]),
        regularity=np.outer(seasons.regularity, np.ones(steps)),
        signs_of_waves=np.array([volatility, falls, 10 * pooled(every.unsteadiness)]),
        unrest=np.array([every.weight, volatility, 10 * pooled(rate)]),
        residuals=np.array([every.residual, pooled(every.residual)]),
        over_usual=every.over_usual,
        over_record=every.level - np.maximum.accumulate(every.level * every.is_seen, axis=1),
        seasonal=nothing,
    )
    days = step * np.arange(1, steps + 1) - 1
    pasts = {}
    for number, (place, record) in enumerate(zip(estimates, records, strict=True)):
        own = slice(steps - record.rate.size, None)
        seasonal = np.stack([seasons.growth[number], seasons.turns])
        pasts[place] = Past(record, Origins(*(each[..., number, own] for each in origins)), days[own], seasonal)
    return pasts


def _deepest_falls(levels: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """The furthest that each place's reports have yet fallen from their record, in logarithms. Few show no fall."""
    levels = np.logaddexp(levels, np.log(_FEW))
    falls = is_seen * (np.maximum.accumulate(levels * is_seen, axis=1) - levels)
    return np.minimum(np.maximum.accumulate(falls, axis=1), _FARTHEST)


def log_expected_of(estimate: PlaceEstimate) -> np.ndarray:
    """At each step, given the data until then."""
    solution = estimate.solution
    from_smoothed = np.sum(solution.readouts[:, -1] * (solution.filtered - estimate.smoothed_states()), axis=1)
    return np.asarray(solution.logs[:, -1] + from_smoothed)
