"""The usual step between reports, which may be a number of calendar months."""

import numpy as np
import pandas as pd

_LAST_DAY_IN_EVERY_MONTH = 28


def usual_spacing(times: np.ndarray) -> float:
    """The usual days between sorted `times`, which is whole if they are."""
    spacing = float(np.median(np.diff(times))) if times.size > 1 else 1.0
    return max(1.0, round(spacing)) if np.all(times % 1 == 0) else spacing


def month_numbers(dates: pd.DatetimeIndex) -> np.ndarray:
    """Months since the year 0."""
    return np.array([12 * date.year + date.month for date in dates])


def monthly_step(dates: pd.DatetimeIndex) -> pd.DateOffset | None:
    """The usual step between sorted `dates`, if they all end a month or all fall on the same day of one."""
    months = np.diff(month_numbers(dates))
    if not months.size or months.min() < 1:
        return None
    usual = int(np.quantile(months, 0.5, method="lower"))
    if all(date.is_month_end for date in dates):
        return pd.DateOffset(months=usual, day=31)
    days = {date.day for date in dates}
    # 1 February and 1 March may as well be four weeks apart.
    is_four_weekly = set(np.diff(dates) / pd.Timedelta(days=1)) == {28}
    if len(days) == 1 and max(days) <= _LAST_DAY_IN_EVERY_MONTH and not is_four_weekly:
        return pd.DateOffset(months=usual)
    return None


def months_in(step: pd.DateOffset) -> int:
    return step.kwds["months"]


def dates_from(first: pd.Timestamp, step: pd.DateOffset, until: pd.Timestamp) -> pd.DatetimeIndex:
    """`first`, and each step after it up to `until`."""
    dates = [first]
    while dates[-1] + step <= until:
        dates.append(dates[-1] + step)
    return pd.DatetimeIndex(dates)
