"""Dates that the user gives."""

import contextlib
import numbers
from datetime import date, timedelta

import pandas as pd

from .types import DateLike


def as_date(name: str, value: DateLike) -> pd.Timestamp:
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, numbers.Number):
            date = pd.Timestamp(value)
            if isinstance(date, pd.Timestamp):
                return date.tz_localize(None).normalize()
    raise ValueError(f"{name} must be a date, such as '2024-12-28', not {value!r}.")


def refuse_dates(name: str, value: object) -> None:
    """NumPy would take dates and durations for counts of nanoseconds, or of days since 1970, without a word."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, date | timedelta) or getattr(getattr(first, "dtype", None), "kind", None) in ("M", "m"):
        raise ValueError(
            f"{name} must be in plain numbers, not dates or durations. For the days since a start, write "
            "(dates - start) / pd.Timedelta(days=1)."
        )
