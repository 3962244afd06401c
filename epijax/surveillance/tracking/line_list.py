"""The reporting triangle of a line list, and the day on which the list was taken."""

import numpy as np
import pandas as pd

from ...support.messages import abridged
from ...support.warning import warn
from .table import dates_in
from .triangle import MOST_VERSIONS, Triangle

_DAY = pd.Timedelta(days=1)
_RECENT_DAYS = 14
_LONGEST_WAIT = 84  # Days. No more reports are expected of a longer time.
_STRAY = 0.1  # As a share of the reports that were to be expected.
_LAST_DAYS = 3
_WORST_MISMATCH = 1.5


def from_line_list(cases: pd.DataFrame, table: pd.DataFrame, step: int) -> Triangle:
    """`cases` has the dates that they are counted under, those of their reports, and perhaps their places."""
    events, reports, places = _columns(cases, table)
    last = table.index[-1]
    rest_of_step = (step - 1) * _DAY
    if events.max() > last + rest_of_step:
        raise ValueError(
            f"The line list has a case on {events.max():%Y-%m-%d}, after counts end on {last:%Y-%m-%d}. To "
            "go back to a date, keep the cases that were reported by then, and count those."
        )
    taken = day_taken(events, reports)
    if events.max() > taken + rest_of_step:
        raise ValueError(
            f"The line list has a case on {events.max():%Y-%m-%d}, after its reports end on {taken:%Y-%m-%d}. Correct "
            "or drop such cases, and count again."
        )
    if len(strays := reports[reports > taken]):
        warn(
            f"The line list's reports all but stop on {taken:%Y-%m-%d}. The {len(strays)} after it, up to "
            f"{strays.max():%Y-%m-%d}, are taken to be mistyped, and left out of the learning."
        )
    is_older = bool(np.nansum(table[table.index >= taken + step * _DAY]) > 0)
    taken = taken if is_older else max(taken, last)
    end = taken if is_older else max(last, taken - rest_of_step)

    steps = pd.date_range(end=last, periods=(last - table.index[0]).days // step + 1, freq=step * _DAY)
    rows = steps.searchsorted(events)
    is_kept = (rows < len(steps)) & (events > steps[0] - step * _DAY) & (reports <= taken)
    is_kept &= True if places is None else places >= 0
    steps_ago = np.minimum((taken - reports).days // step, MOST_VERSIONS)
    added = np.zeros((MOST_VERSIONS + 1, len(steps), 1 if places is None else table.shape[1]))
    columns = np.zeros_like(rows) if places is None else places
    np.add.at(added, (MOST_VERSIONS - steps_ago[is_kept], rows[is_kept], columns[is_kept]), 1)
    if not is_older and table.index.equals(steps):
        _warn_if_unlike(added.sum(axis=0), table.to_numpy(), step)
    days_ago = step * np.arange(MOST_VERSIONS, -1, -1)
    ages = ((end - steps).days.to_numpy() - days_ago[:, None]) // step
    return Triangle(added.cumsum(axis=0), ages, days_ago)


def day_taken(events: pd.DatetimeIndex, reports: pd.DatetimeIndex) -> pd.Timestamp:
    """That of the last report, unless the last ones are far too few for their days, as mistyped dates are.

    One late date would otherwise make the newest rows look older, and so nearly complete.
    """
    by_day = reports.value_counts().sort_index()
    days = pd.DatetimeIndex(by_day.index)
    for day in days[days >= events[events <= reports].max()]:
        rate = by_day[day - (_RECENT_DAYS - 1) * _DAY : day].sum() / _RECENT_DAYS
        later = by_day[day + _DAY :]
        waits = np.minimum((later.index - day).days, _LONGEST_WAIT)
        if np.all(later.cumsum() < _STRAY * rate * waits):
            return day
    return days[-1]


def _columns(cases: pd.DataFrame, table: pd.DataFrame) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex, np.ndarray | None]:
    if cases.shape[1] not in (2, 3):
        raise ValueError(
            "A line list in truncation needs the columns of the date that a case is counted under and of its report, "
            f"and may have a third of its place. It has {abridged(map(str, cases))}. For versions, give a dict."
        )
    cases = cases.dropna()
    events, reports = (dates_in(f"truncation[{name!r}]", pd.Index(cases[name])) for name in cases.columns[:2])
    if np.mean(reports < events) > 1 / 2:
        raise ValueError(f"In truncation, {cases.columns[1]!r} comes before {cases.columns[0]!r}. Swap those columns.")
    places = table.columns.get_indexer(cases.iloc[:, 2].astype(str)) if cases.shape[1] == 3 else None
    if places is not None and np.all(places < 0):
        raise ValueError(
            f"truncation[{cases.columns[2]!r}] names none of the places: {abridged(table.columns)}. For one series, "
            "give its cases without that column."
        )
    return events, reports, places


def _warn_if_unlike(listed: np.ndarray, counts: np.ndarray, step: int) -> None:
    """The list may be a sample of the cases, but of the last rows it must then hold about the same share."""
    if listed.shape[1] == counts.shape[1]:
        counts = counts[:, listed.any(axis=0)]
    listed, counts = listed.sum(axis=1), np.nansum(counts, axis=1)
    rows = -(-_LAST_DAYS // step)
    before = slice(-10 * rows, -rows)
    expected = counts[-rows:].sum() * listed[before].sum() / max(counts[before].sum(), 1)
    if expected > _WORST_MISMATCH * listed[-rows:].sum() + 4 * np.sqrt(max(expected, 0)):
        warn(
            f"The line list has {listed[-rows:].sum():.0f} cases in the last {rows} row(s), where counts suggest "
            f"{expected:.0f}. If counts are by date of report, they are complete: leave truncation out."
        )
