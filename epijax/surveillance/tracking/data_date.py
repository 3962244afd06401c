"""The date on which the counts were taken, from which each row's age is counted."""

import numpy as np
import pandas as pd

from ...support.dates import as_date
from ...support.types import DateLike
from ...support.warning import warn
from .grid import Grid
from .truncation import Truncation
from .variances import WEEK

_NEARLY_COMPLETE = 0.98
_SETTLED_ROWS = 4  # Before the open ones, to show the trend. They cover two weeks at least.
_GROWTHS = np.linspace(-6, 6, 121)  # The logarithm of the trend's factor over all those rows.
_LEAST_SCATTER = 0.01  # The variance of the logarithm of a large report.
_CLEAR = 16.0  # A difference in deviance.
_MATERIAL = 1.5  # A factor on the last row's share.


def checked_as_of(given: DateLike | None, table: pd.DataFrame, step: int) -> pd.Timestamp | None:
    if given is None:
        return None
    as_of = as_date("as_of", given)
    last = table.index[-1]
    if as_of <= last - pd.Timedelta(days=step):
        raise ValueError(
            f"counts has a row for {last:%Y-%m-%d}, which was still to come on as_of={as_of:%Y-%m-%d}. Give the counts "
            "as they stood on that date, each row dated by the last day that it covers."
        )
    return as_of


def warn_if_taken_later(events: pd.DataFrame, delay: np.ndarray, grid: Grid) -> None:
    """If the last rows are far fuller than the delay allows on their own last date, about a log-linear trend."""
    totals = events.where(events >= 0).sum(axis=1, min_count=1).to_numpy()
    steps = grid.rows[-totals.size :]
    lateness = range(delay.size)
    shares = np.array([Truncation.given(delay, days).on(grid)[0].mean(axis=1)[steps] for days in lateness])
    count = np.count_nonzero(shares[0] < _NEARLY_COMPLETE) + max(_SETTLED_ROWS, 2 * WEEK // grid.step)
    rows = np.flatnonzero(~np.isnan(totals))[-count:]
    if rows.size <= _SETTLED_ROWS or not grid.is_regular:
        return
    deviances = np.array([_least_deviance(totals[rows], steps[rows], each[rows]) for each in shares])
    days = int(deviances.argmin())
    overdispersion = max(deviances[days] / (rows.size - 3), 1)
    is_clear = deviances[0] - deviances[days] > _CLEAR * overdispersion
    if is_clear and shares[days, -1] > _MATERIAL * shares[0, -1]:
        warn(
            f"The last rows are far fuller than truncation allows, as if counts were taken {days} or more days after "
            f"{grid.dates[-1]:%Y-%m-%d}. Rt and the nowcast are then too high. Give the date on which they were taken "
            "as as_of=, or check the delay."
        )


def _least_deviance(counts: np.ndarray, steps: np.ndarray, shares: np.ndarray) -> float:
    shapes = shares * np.exp(np.outer(_GROWTHS, (steps - steps[0]) / np.ptp(steps)))
    means = shapes * counts.sum() / np.maximum(shapes.sum(axis=1, keepdims=True), 1e-300)
    variances = _LEAST_SCATTER + 2 / (counts + means + 1)
    return float(np.min(np.sum(np.log((counts + 0.5) / (means + 0.5)) ** 2 / variances, axis=1)))
