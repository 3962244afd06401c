"""A reporting triangle, from earlier versions of the counts or from a line list."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...support.dates import as_date
from ...support.messages import abridged
from .table import as_table_like, dates_in, new_events

_MOST_VERSIONS = 84
_DAY = pd.Timedelta(days=1)


class Triangle(NamedTuple):
    """The new events as they stood on several dates. The last version is the counts that are tracked.

    Attributes:
        values: (version, row, place), NaN where a version lacks the row.
        ages: (version, row), the steps for which the row had been open to reports. It is 0 in its first version.
        days_ago: for each version.
    """

    values: np.ndarray
    ages: np.ndarray
    days_ago: np.ndarray

    @classmethod
    def of(cls, tables: list[pd.DataFrame], ends: pd.DatetimeIndex, step: int) -> "Triangle":
        """`ends` has the last date that each version could hold."""
        rows = pd.DatetimeIndex(tables[-1].index)
        ages = np.array([np.round((end - rows) / _DAY / step) for end in ends], int)
        values = np.array([table.reindex(rows).to_numpy(float) for table in tables])
        return cls(values, ages, np.asarray((ends[-1] - ends) / _DAY))


def from_versions(versions: Mapping[Any, Any], table: pd.DataFrame, step: int, is_cumulative: bool) -> Triangle:
    """Each version is keyed by the date on which it stood so."""
    dated = sorted(((as_date("Each key of truncation", key), each) for key, each in versions.items()), key=_first)
    if not dated:
        raise ValueError("truncation holds no version. Leave it out until there is an earlier one to learn from.")
    dates = pd.DatetimeIndex([date for date, _ in dated[-_MOST_VERSIONS:]])
    if dates.has_duplicates:
        raise ValueError(f"truncation has several versions of {dates[dates.duplicated()][0]:%Y-%m-%d}. Keep the last.")
    tables = [as_table_like(table, f"truncation['{date:%Y-%m-%d}']", each) for date, each in dated[-_MOST_VERSIONS:]]
    lasts = pd.DatetimeIndex([each.index[-1] for each in tables])
    _check_order(dates, lasts, table.index[-1], step)
    if not any(each.index.isin(table.index).any() for each in tables):
        raise ValueError("No version in truncation has a row on any date of counts. Date their rows alike.")
    # A version may lack its last rows, so its date says how old they are.
    ends = dates - pd.Timedelta(days=np.quantile((dates - lasts) / _DAY, 0.5, method="lower"))
    ends = ends.append(pd.DatetimeIndex([max(ends[-1], table.index[-1])]))
    return Triangle.of([new_events(each, is_cumulative) for each in (*tables, table)], ends, step)


def from_line_list(cases: pd.DataFrame, table: pd.DataFrame, step: int) -> Triangle:
    """`cases` has the dates that they are counted under, those of their reports, and perhaps their places."""
    if cases.shape[1] not in (2, 3):
        raise ValueError(
            "A line list in truncation needs the columns of the date that a case is counted under and of its report, "
            f"and may have a third of its place. It has {abridged(map(str, cases))}. For versions, give a dict."
        )
    cases = cases.dropna()
    events, reports = (dates_in(f"truncation[{name!r}]", pd.Index(cases[name])) for name in cases.columns[:2])
    if np.mean(reports < events) > 1 / 2:
        raise ValueError(f"In truncation, {cases.columns[1]!r} comes before {cases.columns[0]!r}. Swap those columns.")
    if events.max() > table.index[-1] + (step - 1) * _DAY:
        raise ValueError(
            f"The line list has a case on {events.max():%Y-%m-%d}, after counts end on {table.index[-1]:%Y-%m-%d}. To "
            "go back to a date, keep the cases that were reported by then, and count those."
        )
    places = table.columns.get_indexer(cases.iloc[:, 2].astype(str)) if cases.shape[1] == 3 else None
    if places is not None and np.all(places < 0):
        raise ValueError(f"truncation[{cases.columns[2]!r}] names none of the places: {abridged(table.columns)}.")

    count = (table.index[-1] - table.index[0]).days // step + 1
    steps = pd.date_range(end=table.index[-1], periods=count, freq=step * _DAY)
    rows = steps.searchsorted(events)
    is_kept = (rows < len(steps)) & (events > steps[0] - step * _DAY) & (True if places is None else places >= 0)
    steps_ago = np.minimum((reports.max() - reports).days // step, _MOST_VERSIONS)
    added = np.zeros((_MOST_VERSIONS + 1, len(steps), 1 if places is None else table.shape[1]))
    columns = np.zeros_like(rows) if places is None else places
    np.add.at(added, (_MOST_VERSIONS - steps_ago[is_kept], rows[is_kept], columns[is_kept]), 1)
    days_ago = step * np.arange(_MOST_VERSIONS, -1, -1)
    end = max(steps[-1], reports.max() - (step - 1) * _DAY)
    ages = ((end - steps).days.to_numpy() - days_ago[:, None]) // step
    return Triangle(added.cumsum(axis=0), ages, days_ago)


def _first(pair: tuple[pd.Timestamp, Any]) -> pd.Timestamp:
    return pair[0]


def _check_order(dates: pd.DatetimeIndex, lasts: pd.DatetimeIndex, last: pd.Timestamp, step: int) -> None:
    for date, own in zip(dates, lasts, strict=True):
        if own >= date + step * _DAY:
            raise ValueError(
                f"The version of {date:%Y-%m-%d} in truncation has a row for {own:%Y-%m-%d}, which was still to come. "
                "Key each version by the date on which it stood so."
            )
        if own > last:
            raise ValueError(
                f"The version of {date:%Y-%m-%d} in truncation runs to {own:%Y-%m-%d}, past the end of counts on "
                f"{last:%Y-%m-%d}. To go back to a date, track the version of that date, and give only those before."
            )
    for (earlier, its_last), (later, own) in itertools.combinations(zip(dates, lasts, strict=True), 2):
        if own < its_last - step * _DAY:
            raise ValueError(
                f"The versions in truncation are out of order: that of {later:%Y-%m-%d} ends on {own:%Y-%m-%d}, before "
                f"that of {earlier:%Y-%m-%d}. Key each version by the date on which it stood so."
            )
