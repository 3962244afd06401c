"""A file that says when each of its rows became known: `--as-of`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..data.dates import parse_dates
from ..data.line_lists import with_zeros
from ..surveillance.tracking.line_list import are_early, day_taken

_STRAGGLING = 0.5


def latest_and_earlier(
    read: pd.DataFrame,
    is_line_list: bool,
    end: pd.Timestamp | None,
    known_by: pd.Timestamp | None,
    dayfirst: bool | None,
) -> tuple[pd.Series | pd.DataFrame, Any]:
    """The counts as they stood at `end`, and `truncation` for them. A version counts if it is dated by `known_by`.

    The columns of `read` are labelled by the date of report or of the version, and then by place if there are any.
    """
    name = read.columns.names[0]
    dates = _dates(read.columns.get_level_values(0), name, dayfirst)
    has_places = read.columns.nlevels > 1
    if has_places:
        read = read.droplevel(0, axis=1)
    if not is_line_list and (is_line_list := _holds_additions(read, dates)):
        warnings.warn(
            f"Each count is read as what was added on its date in {name!r}, as its size suggests.", stacklevel=1
        )
        read = _as_cases(read)
    if dates.hasnans:
        fate = "counted, but left out of the learning" if is_line_list and end is None else "left out"
        warnings.warn(f"Rows with no date in {name!r} are {fate}.", stacklevel=1)
    if is_line_list:
        is_known = np.ones(dates.size, bool) if end is None else (dates <= end)
        counts, truncation = _of_cases(read.loc[:end, is_known], dates[is_known], has_places)
        counts, truncation = _up_to_the_day_taken(counts, truncation)
    else:
        truncation = {date: read.loc[:, dates == date].dropna(how="all") for date in dates.dropna().unique()}
        if end is not None:
            truncation = {
                date: each for date, each in truncation.items() if date <= known_by and each.index.max() <= end
            }
        if not truncation:
            raise ValueError(f"No version in {name!r} is dated and ends by {end:%Y-%m-%d}. Choose a later date.")
        if not has_places:
            truncation = {date: each.iloc[:, 0] for date, each in truncation.items()}
        counts = truncation[max(truncation)]
    return counts, truncation


def _holds_additions(read: pd.DataFrame, dates: pd.DatetimeIndex) -> bool:
    """A date's last version is about its largest, whereas its last addition is a straggler."""
    by_date = read.T.groupby(dates).sum(min_count=1)
    return bool(by_date.ffill().iloc[-1].sum() < _STRAGGLING * by_date.max().sum())


def _as_cases(additions: pd.DataFrame) -> pd.DataFrame:
    values = additions.fillna(0)
    if ((values < 0) | (values % 1 != 0)).any(axis=None):
        raise ValueError("Additions must be whole and not negative. Give each version's running sum of them instead.")
    return with_zeros(values, is_weekly=not (np.diff(values.index) % pd.Timedelta(weeks=1)).any())


def _of_cases(read: pd.DataFrame, dates: pd.DatetimeIndex, has_places: bool) -> tuple[Any, pd.DataFrame]:
    rows, columns = np.nonzero(read.to_numpy())
    if not rows.size:
        raise ValueError("No case had been reported by --end. Choose a later date.")
    repeats = read.to_numpy(int)[rows, columns]
    cases = {"the date": read.index[rows], "--as-of": dates[columns]}
    if has_places:
        cases["--by"] = read.columns[columns]
    counts = read.T.groupby(level=0, sort=False).sum().T if has_places else read.sum(axis=1)
    return counts, pd.DataFrame({title: each.repeat(repeats) for title, each in cases.items()})


def _up_to_the_day_taken(counts: Any, cases: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
    """The days after the last case have none so far, and a case cannot lie ahead."""
    events, reports = (pd.DatetimeIndex(cases[title]) for title in cases.columns[:2])
    step = counts.index.diff().min()
    if len(counts) < 2 or are_early(events, reports, step.days).mean() > 1 / 2:
        return counts, cases  # `track` says what is wrong.
    taken = day_taken(events, reports)
    is_ahead = events >= taken + step
    if is_ahead.any():
        warnings.warn(
            f"{is_ahead.sum()} case(s) are dated after the reports end on {taken:%Y-%m-%d}, up to "
            f"{events.max():%Y-%m-%d}. They are taken to be mistyped, and left out.",
            stacklevel=1,
        )
    last = max(taken, events[~is_ahead].max())
    dates = pd.date_range(counts.index[0], last, freq=step, name=counts.index.name, unit=counts.index.unit)
    return counts.reindex(dates, fill_value=0), cases[~is_ahead]


def _dates(labels: pd.Index, name: object, dayfirst: bool | None) -> pd.DatetimeIndex:
    is_blank = labels == ""
    try:
        dates = pd.DatetimeIndex(parse_dates(list(labels), dayfirst)[0])
    except ValueError as error:
        raise ValueError(f"--as-of {name}: {error}") from None
    if len(unread := labels[dates.isna() & ~is_blank]):
        raise ValueError(f"--as-of {name} must hold dates such as 2020-03-01, not {unread[0]!r}.")
    return dates
