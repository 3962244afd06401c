"""Even steps in time, and which of them each report covers."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.messages import abridged
from .table import unit_of
from .variances import WEEK

_LONGEST_STEP = 14
_LONGEST_BACKLOG = 31  # Days. A report after a longer gap is taken to be of its own step.
_UNLIKELY_ZERO = 6.0  # Where so many events were to be expected, zeros mean that nobody reported.
_IMPOSSIBLE_ZERO = 30.0  # The same for a run that is not short.
_SHORT_SILENCE = 4  # In reports, or in weeks of daily ones.
_BATCH = 10.0  # Zeros between two reports of this size mean that they come in batches.
_CLEAR = 8.0  # A difference in deviance.
_USUAL_SCATTER = 0.1  # The variance of the logarithm of a large report.


@dataclasses.dataclass(frozen=True)
class Grid:
    """Steps of so many days, which end on `dates`.

    Attributes:
        rows: the step of each of the table's rows. `lengths` has the steps that each covers if none is absent.
        is_regular: whether the rows are evenly spaced, but for some that are absent.
    """

    step: int
    dates: pd.DatetimeIndex
    rows: np.ndarray
    lengths: np.ndarray
    is_regular: bool

    @classmethod
    def of(cls, index: pd.DatetimeIndex) -> "Grid":
        days = (index - index[0]).days.to_numpy()
        gaps = np.diff(days)
        usual = int(np.median(gaps))
        is_regular = bool(usual <= _LONGEST_STEP and not (gaps % usual).any())
        step = usual if is_regular else 1
        lengths = np.ones(days.size, int) if is_regular else np.append(int(np.median(gaps[:3])), gaps)
        rows = days // step + lengths[0] - 1
        dates = pd.date_range(end=index[-1], periods=rows[-1] + 1, freq=f"{step}D", name="date")
        return cls(step, dates, rows, lengths, is_regular)

    @property
    def start(self) -> pd.Timestamp:
        """The date of t = 0."""
        return self.dates[0] - pd.Timedelta(days=self.step)

    @property
    def days(self) -> int:
        return self.step * len(self.dates)

    def named(self, steps: np.ndarray) -> str:
        return abridged(self.dates[steps].strftime("%Y-%m-%d"), 3)


class Coverage(NamedTuple):
    """One place's reports. Arrays have a row for each step.

    Attributes:
        values: the events in the report that ends there. `spans` has the steps that it covers, or 0 if there is none.
        unit: for measurements, the size of what counts as an event. It is None for counts.
        is_mean: whether a measurement was of the level over its steps, and not of their sum.
        notes: what to tell the user of how they were read.
    """

    values: np.ndarray
    spans: np.ndarray
    unit: float | None
    is_mean: bool
    notes: tuple[str, ...]

    def spread(self) -> np.ndarray:
        """Each step's share of its report, or NaN."""
        rates = np.full(self.values.size, np.nan)
        for end in np.flatnonzero(self.spans):
            rates[end - self.spans[end] + 1 : end + 1] = self.values[end] / self.spans[end]
        return rates

    def without_last(self, note: str) -> "Coverage":
        return self._replace(spans=np.append(self.spans[:-1], 0), notes=(*self.notes, note))


def coverage_of(grid: Grid, column: np.ndarray, is_measured: bool, is_cumulative: bool) -> Coverage:
    """`column` has the place's value in each of the table's rows."""
    unit = unit_of(column) if is_measured else None
    column = column / (unit or 1)
    notes = []
    if (column < 0).any():
        notes.append(f"Downward corrections are left out: {grid.named(grid.rows[column < 0])}.")
    is_silent = _silences(np.where(column < 0, np.nan, column), grid.step)
    (stated,) = np.nonzero(~np.isnan(column) & ~is_silent)
    if trailing := np.count_nonzero(is_silent[stated.max(initial=0) :]):
        notes.append(f"The last {trailing} zero(s) follow too many events to be true, and are taken for no report.")
    ends = grid.rows[stated]
    values = column[stated]
    own = grid.lengths[stated]
    since_last = np.append(own[:1], np.diff(ends))
    is_mean = is_measured and not is_cumulative and not grid.is_regular and _is_level(values, own)
    if is_cumulative:
        spans = since_last
        spans[:1] = _first_span(grid, column, stated)
    elif is_mean:
        spans = own
        values = values * own
        notes.append("The measurements are read as levels, and not as sums over the days since the row before.")
    else:
        follows_zero = np.append(False, is_silent)[stated]
        # Where the data cannot tell, a blank is missing and a zero is made good. A day's zero always is.
        thresholds = np.where(follows_zero, -np.inf if grid.step == 1 else -_CLEAR, 1)
        spans = _likelier_spans(values, own, since_last, thresholds, _LONGEST_BACKLOG // grid.step)
        if (is_missing := follows_zero & (spans < since_last)).any():
            notes.append(f"Zeros among many events are taken for no report, before: {grid.named(ends[is_missing])}.")
        notes += _notes_on_gaps(grid, stated, (since_last > own) & ~follows_zero, spans > own)
        if len(spans) > 2 and spans[1] == spans[2] > own[1]:  # The first is like those after it.
            spans[0] = spans[1] if spans[1] <= ends[0] + 1 else 0
    by_step = np.zeros((2, len(grid.dates)))
    by_step[:, ends] = np.where(values < 0, 0, [values, spans])
    return Coverage(by_step[0], by_step[1].astype(int), unit, is_mean, tuple(notes))


def _first_span(grid: Grid, column: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """That of the first increment of a running total."""
    first = stated[:1]
    return np.where(
        first > 0, grid.rows[first] - grid.rows[first - 1], np.median(np.diff(grid.rows[:4])).clip(1, grid.lengths[0])
    )


def _likelier_spans(
    values: np.ndarray, own: np.ndarray, since_last: np.ndarray, thresholds: np.ndarray, longest: int
) -> np.ndarray:
    """A report after a gap covers the gap too, or only its `own` steps: whichever better matches the reports around it.

    Gaps of one length are likely to be of one kind, so each also counts the mean evidence of those. A report covers
    its gap if the evidence for that exceeds its threshold.
    """
    is_open = (since_last > own) & (since_last <= np.maximum(longest, 2 * own))
    (sure,) = np.nonzero(~is_open & (values >= 0))
    evidence = np.full(values.size, np.nan)
    for row in np.flatnonzero(is_open & (values >= 0)):
        place = np.searchsorted(sure, row)
        sides = [sure[max(place - WEEK, 0) : place][::-1], sure[place : place + WEEK]]
        rates = [_rate_near(values[side], own[side]) for side in sides if side.size and abs(side[0] - row) <= 2]
        if rates:
            rate = np.exp(np.mean(np.log(rates)))
            misfits = [_deviance(values[row], rate * span[row]) for span in (own, since_last)]
            evidence[row] = misfits[0] - misfits[1]
    by_length = pd.Series(evidence).groupby(since_last)
    total = np.nan_to_num(evidence) + (
        by_length.transform("mean") * np.minimum(by_length.transform("count"), 3)
    ).fillna(0)
    is_habit = is_open & (by_length.transform("count") == 0) & (2 * is_open.sum() > is_open.size)
    return np.where(is_open & ((total > thresholds) | is_habit), since_last, own)


def _rate_near(values: np.ndarray, spans: np.ndarray) -> float:
    """The events a step in some reports, of which the nearest come first and count most."""
    weights = 0.5 ** np.arange(values.size)
    return float((weights @ values + 0.5) / (weights @ spans))


def _deviance(value: float, mean: float) -> float:
    return float(np.log((value + 0.5) / (mean + 0.5)) ** 2 / (_USUAL_SCATTER + 2 / (value + mean + 1)))


def _notes_on_gaps(grid: Grid, stated: np.ndarray, follows_gap: np.ndarray, covers: np.ndarray) -> list[str]:
    ends = grid.rows[stated]
    follows_absent = np.append(False, np.diff(grid.rows) > grid.lengths[1:])[stated]
    notes = []
    if (covering := follows_gap & covers).any():
        notes.append(
            f"Reports after a gap are read as covering it, as their size suggests: {grid.named(ends[covering])}."
        )
    if (alone := follows_absent & follows_gap & ~covers).any():
        notes.append(f"Absent rows are read as missing, as the next report is no larger: {grid.named(ends[alone])}.")
    return notes


def _is_level(values: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether uneven measurements are smoother as they stand than divided by their days."""
    logs = np.log(np.maximum(values, 0) + 0.5)
    return bool(np.abs(np.diff(logs)).sum() + 1 < np.abs(np.diff(logs - np.log(lengths))).sum())


def _silences(values: np.ndarray, step: int) -> np.ndarray:
    """The zeros that stand for no report: runs with many events on each side that there is, and more if they are long."""
    reach = WEEK if step == 1 else 2
    is_silent = np.zeros(values.size, bool)
    for first, after in np.flatnonzero(np.diff(np.pad(values == 0, 1).astype(int))).reshape(-1, 2):
        is_short = after - first <= _SHORT_SILENCE * (WEEK if step == 1 else 1)
        sides = [values[max(start, 0) : max(start + reach, 0)] for start in (first - 2 * reach, first - reach, after)]
        earlier, before, later = (_level(side, np.mean if is_short else np.median) for side in sides)
        falling = before * np.fmin((before + 1) / (earlier + 1), 1)
        least = _UNLIKELY_ZERO if is_short else _IMPOSSIBLE_ZERO * step**0.5
        is_unlikely = (falling if np.isnan(later) else np.fmin(before, later)) > least
        is_batched = is_short and step == 1 and after < values.size and min(values[first - 1], values[after]) >= _BATCH
        is_silent[first:after] = first > 0 and (is_unlikely or is_batched)
    return is_silent


def _level(values: np.ndarray, average: Callable[[np.ndarray], float]) -> float:
    known = values[~np.isnan(values)]
    return average(known) if known.size else np.nan
