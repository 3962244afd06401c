"""Climatology: what growth and levels were on the same date in earlier years. Arrays are (place, step)."""

import numpy as np
import pandas as pd

from ..variances import WEEK

YEAR = 365

# Standard deviations of the kernels that smooth earlier years, in days.
_SHARP = 4.0
_BROAD = 20.0

_UNSEASONAL_YEARS = 0.5  # So many, without a season, are the prior.
_PRIOR_PRECISION = 0.01  # Of the shares of earlier growth that come again: as much as four brisk weeks give.
_PRIOR_SHARES = np.array([0.3, 0.7])


class Seasons:
    """A regression of each place's growth on its own in earlier years, and on that of all places.

    Attributes:
        turns: (day,) up to a year past the last, the sharp turns in all places' growth, as at holidays.
        growth: (place, day), the rest of the season.
        regularity: for each place, the share of the variance in its growth that earlier years foretold.
    """

    def __init__(self, rates: np.ndarray, weights: np.ndarray, step: int) -> None:
        self._weights = weights
        self._step = step
        self._years = {width: _in_earlier_years(weights, step, width) for width in (_SHARP, _BROAD)}
        broad = self._own_and_shared(rates, _BROAD)
        self.turns = (self._own_and_shared(rates, _SHARP) - broad)[1, 0]
        foretold = _on_steps(broad, step)
        columns = np.stack([*foretold, rates - _on_steps(self.turns, step)])

        # A year counts by the years that foretold it. Each place borrows as much again from the others.
        years = _on_steps(self._years[_BROAD], step)
        counted = weights * years / (years + 1) * step / WEEK
        moments = np.einsum("ips,jps,ps->pij", columns, columns, counted)
        moments += moments.mean(axis=0)
        information = moments[:, :2, :2] + _PRIOR_PRECISION * np.eye(2)
        score = moments[:, :2, 2:] + _PRIOR_PRECISION * _PRIOR_SHARES[:, None]
        self._shares = np.linalg.solve(information, score)[..., 0].clip(0, 1.5)
        residual = np.column_stack([-self._shares, np.ones(len(rates))])
        unexplained = np.einsum("pi,pij,pj->p", residual, moments, residual)
        self.regularity = np.maximum(moments[:, 2, 2] - unexplained, 0) / (moments[:, 2, 2] + _PRIOR_PRECISION / 10)
        self.growth = self._combined(broad)

    def usual(self, values: np.ndarray) -> np.ndarray:
        """What the same regression makes of another quantity, at each step."""
        return _on_steps(self._combined(self._own_and_shared(values, _BROAD)), self._step)

    def _combined(self, own_and_shared: np.ndarray) -> np.ndarray:
        return np.einsum("pi,ipd->pd", self._shares, own_and_shared)

    def _own_and_shared(self, values: np.ndarray, width: float) -> np.ndarray:
        """Means (2, place, day) over earlier years."""
        totals = _in_earlier_years(self._weights * values, self._step, width)
        years = self._years[width]
        shared = totals.mean(axis=0) / (years.mean(axis=0) + _UNSEASONAL_YEARS)
        return np.stack(np.broadcast_arrays(totals / (years + _UNSEASONAL_YEARS), shared))


def anomalies(levels: np.ndarray, is_seen: np.ndarray, step: int) -> np.ndarray:
    """Each level over the usual one for its date. A trend from year to year is no anomaly, and is taken out."""
    total, years = (_on_steps(_in_earlier_years(each, step, _BROAD / 2), step) for each in (levels * is_seen, is_seen))
    is_known = is_seen & (years > 0.1)
    over_usual = pd.DataFrame(np.where(is_known, levels - total / np.maximum(years, 0.1), np.nan).T)
    trend = over_usual.rolling(YEAR // step, min_periods=1).median()
    return (over_usual - trend).fillna(0).to_numpy().T * years / (years + _UNSEASONAL_YEARS)


def _on_steps(daily: np.ndarray, step: int) -> np.ndarray:
    return daily[..., step - 1 : -YEAR : step]


def _in_earlier_years(by_step: np.ndarray, step: int, width: float) -> np.ndarray:
    """For each day up to a year past the last, the sum of the smoothed values on that date in the years before."""
    from scipy.ndimage import gaussian_filter1d

    daily = gaussian_filter1d(np.repeat(by_step, step, axis=1).astype(float), width, mode="constant", truncate=3)
    places, days = daily.shape
    by_year = np.pad(daily, ((0, 0), (YEAR, -days % YEAR))).reshape(places, -1, YEAR)
    return by_year.cumsum(axis=1).reshape(places, -1)[:, : days + YEAR]
