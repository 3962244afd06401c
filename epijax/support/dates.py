"""A date that the user gives."""

import contextlib
import numbers

import pandas as pd

from .types import DateLike


def as_date(name: str, value: DateLike) -> pd.Timestamp:
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, numbers.Number):
            date = pd.Timestamp(value)
            if isinstance(date, pd.Timestamp):
                return date.tz_localize(None).normalize()
    raise ValueError(f"{name} must be a date, such as '2024-12-28', not {value!r}.")
