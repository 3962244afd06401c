"""Counts as the filter takes them: on even steps, with what is no report marked as missing."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...support.messages import abridged

WEEK = 7
_LONGEST_STEP = 14
_FEWEST_REPORTS = 3
_UNLIKELY_ZERO = 6.0  # Where so many events were to be expected, zeros mean that nobody reported.
_LONGEST_SILENCE = 4  # In reports, or in weeks of daily ones.
_WEEKDAY_SPREAD = 0.1  # How far a place's own weekday effects are expected to lie from the shared ones, in logs.


@dataclasses.dataclass(frozen=True)
class Grid:
    """Arrays have a row for each step and a column for each place.

    Attributes:
        dates: the last day of each step.
        counts: the events in a step, free of weekday effects. A report of several steps stands at their middle.
        spans: how many steps each count is the mean of, or 0 where there is none.
        weekdays: each place's factors, from Monday on.
    """

    step: int
    dates: pd.DatetimeIndex
    counts: np.ndarray
    spans: np.ndarray
    weekdays: np.ndarray

    @property
    def start(self) -> pd.Timestamp:
        """The date of t = 0."""
        return self.dates[0] - pd.Timedelta(days=self.step)

    def without_last(self, places: np.ndarray) -> "Grid":
        spans = self.spans.copy()
        spans[-1, places] = 0
        return dataclasses.replace(self, spans=spans)


def as_table(counts: Any, cumulative: bool) -> pd.DataFrame:
    """New events by date and place. A running total's blanks become zeros, which its next change makes good."""
    if not isinstance(counts, pd.Series | pd.DataFrame):
        raise ValueError(
            f"counts must be a Series by date, or a DataFrame with a column for each place, "
            f"not {type(counts).__name__}."
        )
    if counts.index.inferred_type not in ("date", "datetime", "datetime64") or counts.index.hasnans:
        raise ValueError(f"counts must be indexed by dates, not {list(counts.index[:3])}. See pd.to_datetime.")
    table = pd.DataFrame(counts).set_axis(pd.DatetimeIndex(counts.index).tz_localize(None).normalize()).sort_index()
    try:
        table = table.astype(float).rename(columns=str).rename_axis("date")
    except (TypeError, ValueError) as error:
        raise ValueError(f"counts must be numbers: {error}.") from None
    for axis, kind in ((table.index, "rows for"), (table.columns, "columns called")):
        if axis.has_duplicates:
            raise ValueError(f"counts has several {kind} {axis[axis.duplicated()][0]}. Sum them, or keep one.")
    if np.isinf(table).any(axis=None):
        raise ValueError("counts has infinite values. Use NaN for what is missing.")
    if cumulative:
        totals = table.ffill().where(table.bfill().notna())
        dips = (totals < totals.shift()) & (totals.shift(-1) >= totals.shift())  # The rebound is no new event.
        table = totals.mask(dips, totals.shift()).diff().iloc[1:]
    if few := list(table.columns[table.count() < _FEWEST_REPORTS]):
        raise ValueError(f"Tracking needs {_FEWEST_REPORTS} reports, but these have fewer: {abridged(few)}. Drop them.")
    return table


def grid_of(table: pd.DataFrame, totals: pd.DataFrame | None) -> Grid:
    """`totals` are the running totals that the table was made from, if it was."""
    cumulative = totals is not None
    days = (table.index - table.index[0]).days.to_numpy()
    gaps = np.diff(days)
    usual = int(np.median(gaps))
    is_regular = usual <= _LONGEST_STEP and not (gaps % usual).any()
    step = usual if is_regular else 1
    # In a regular series of new events an absent row is missing. Elsewhere each row covers the time since the last.
    lengths = (
        np.ones(len(days), int) if is_regular and not cumulative else np.append(max(usual // step, 1), gaps // step)
    )
    rows = days // step + lengths[0] - 1
    dates = pd.date_range(end=table.index[-1], periods=rows[-1] + 1, freq=f"{step}D", name="date")

    values = table.to_numpy()
    if (values < 0).any():
        corrected = table.index[(values < 0).any(axis=1)].strftime("%Y-%m-%d")
        warnings.warn(f"Downward corrections are left out: {abridged(corrected)}.", stacklevel=3)
        values = np.where(values < 0, np.nan, values)
    silent = _silences(values, step)
    if totals is not None:
        silent |= totals.sort_index().isna().to_numpy()[1:] & (values == 0)
    counts, spans = np.zeros((2, len(dates), values.shape[1]))
    covered = np.zeros(values.shape[1], int)
    for row, length, reported, is_silent in zip(rows, lengths, values, silent, strict=True):
        covered += length
        (places,) = np.nonzero(~is_silent & ~np.isnan(reported))
        middles = row - (covered[places] - 1) // 2
        counts[middles, places], spans[middles, places] = reported[places] / covered[places], covered[places]
        covered[~is_silent] = 0

    weekdays = _weekdays(dates, counts, spans) if step == 1 else np.ones((WEEK, values.shape[1]))
    counts = np.where(spans == 1, counts / weekdays[dates.day_of_week], counts)
    return Grid(step, dates, counts, spans, weekdays)


def _silences(values: np.ndarray, step: int) -> np.ndarray:
    """The zeros that stand for no report. The next report is taken to cover their days too."""
    daily = pd.DataFrame(values)
    reach = WEEK if step == 1 else 2
    # The lower of the levels on either side, so that one backlog cannot condemn true zeros.
    smoothed = daily.rolling(reach, min_periods=1).mean()
    before, after = smoothed.shift(), smoothed.shift(-reach)
    is_zero = values == 0
    level = np.fmin(
        before.mask(is_zero & (daily.shift() == 0)).ffill(), after.mask(is_zero & (daily.shift(-1) == 0)).bfill()
    )
    rows = np.arange(len(values))[:, None]
    last_count = np.maximum.accumulate(np.where(is_zero, -1, rows))
    next_count = np.minimum.accumulate(np.where(is_zero, len(values), rows)[::-1])[::-1]
    runs = next_count - last_count - 1
    return is_zero & (np.asarray(level) > _UNLIKELY_ZERO) & (runs <= _LONGEST_SILENCE * (WEEK if step == 1 else 1))


def _weekdays(dates: pd.DatetimeIndex, counts: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Each weekday's mean log ratio to the week around it, shrunk towards that of all places, and that towards none."""
    logs = pd.DataFrame(np.where(spans == 1, np.log(counts + 0.5), np.nan))
    around = logs.rolling(WEEK, center=True, min_periods=4).mean()
    ratios = (logs - around).clip(-1.5, 1.5).to_numpy()
    weights = np.where(np.isnan(ratios), 0, 1 / (0.05 + np.exp(-around.to_numpy())))
    by_day = (dates.day_of_week.to_numpy()[None, :] == np.arange(WEEK)[:, None]).astype(float)
    sums, precision = by_day @ (weights * np.nan_to_num(ratios)), by_day @ weights
    shared = sums.sum(axis=1, keepdims=True) / (precision.sum(axis=1, keepdims=True) + (2 * _WEEKDAY_SPREAD) ** -2)
    factors = np.exp((sums + shared / _WEEKDAY_SPREAD**2) / (precision + _WEEKDAY_SPREAD**-2))
    return factors / factors.mean(axis=0)
