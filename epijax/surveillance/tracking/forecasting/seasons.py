"""Climatology: what growth and levels were on the same date in earlier years. Arrays are (place, step)."""

import numpy as np
import pandas as pd

from ..variances import WEEK

YEAR = 365

# Standard deviations of the kernels that smooth earlier years, in days.
_SHARP = 4.0
_USUAL = 10.0
_BROAD = 20.0

_OWN_SEASON = 0.3  # A place's share in its own season. The rest is that of all places.
_UNSEASONAL_YEARS = 0.5  # So many, without a season, are the prior.
_PRIOR_PRECISION = 0.01  # Of the share of a year's growth that comes again: as much as four brisk weeks give.
_PRIOR_REPEATED = 0.4


def seasonal_growth(rates: np.ndarray, weights: np.ndarray, step: int) -> np.ndarray:
    """An array (place, 2, day) up to a year past the last: the season, and its sharp turns, as at holidays.

    Both are scaled by how well earlier years have foretold later ones.
    """
    totals = weights * rates
    shared_total = totals.mean(axis=0, keepdims=True)
    shared_weight = weights.mean(axis=0, keepdims=True)
    sharp, usual, broad = (_usual(shared_total, shared_weight, step, width) for width in (_SHARP, _USUAL, _BROAD))
    own = _usual(
        _OWN_SEASON * totals + (1 - _OWN_SEASON) * shared_total,
        _OWN_SEASON * weights + (1 - _OWN_SEASON) * shared_weight,
        step,
        _USUAL,
    )
    foretold = _on_steps(usual, step)
    agreement = np.sum(shared_total * foretold) * step / WEEK + _PRIOR_PRECISION * _PRIOR_REPEATED
    repeated = agreement / (np.sum(shared_weight * foretold**2) * step / WEEK + _PRIOR_PRECISION)
    return np.clip(1 / 2 + repeated, 0, 2) * np.stack([own, sharp - broad + 0 * own], axis=1)


def anomalies(levels: np.ndarray, is_seen: np.ndarray, step: int) -> np.ndarray:
    """Each level over the usual one for its date. A trend from year to year is no anomaly, and is taken out."""
    total, years = (_on_steps(_in_earlier_years(each, step, _USUAL), step) for each in (levels * is_seen, is_seen))
    is_known = is_seen & (years > 0.1)
    over_usual = pd.DataFrame(np.where(is_known, levels - total / np.maximum(years, 0.1), np.nan).T)
    trend = over_usual.rolling(YEAR // step, min_periods=1).median()
    return (over_usual - trend).fillna(0).to_numpy().T * years / (years + _UNSEASONAL_YEARS)


def _usual(totals: np.ndarray, weights: np.ndarray, step: int, width: float) -> np.ndarray:
    return _in_earlier_years(totals, step, width) / (_in_earlier_years(weights, step, width) + _UNSEASONAL_YEARS)


def _on_steps(daily: np.ndarray, step: int) -> np.ndarray:
    return daily[:, step - 1 : -YEAR : step]


def _in_earlier_years(by_step: np.ndarray, step: int, width: float) -> np.ndarray:
    """For each day up to a year past the last, the sum of the smoothed values on that date in the years before."""
    from scipy.ndimage import gaussian_filter1d

    daily = gaussian_filter1d(np.repeat(by_step, step, axis=1).astype(float), width, mode="constant", truncate=3)
    places, days = daily.shape
    by_year = np.pad(daily, ((0, 0), (YEAR, -days % YEAR))).reshape(places, -1, YEAR)
    return by_year.cumsum(axis=1).reshape(places, -1)[:, : days + YEAR]
