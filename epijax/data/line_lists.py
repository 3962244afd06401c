"""Files with a row for each case."""

import re
import warnings

import numpy as np
import pandas as pd

from ..support.messages import abridged, fold

_IDENTIFIER = re.compile(r"(\w+ )?id|(case|patient|record)id|(case|patient|record|row) (no\.?|nr|number)|#")
_AGE = re.compile(r"age( \(?years\)?)?|edad|idade|alter")
_LONGEST_QUIET = pd.Timedelta(days=365)

COUNT_ROWS = 'If each row is one case, pass aggregate="count".'


def describes_a_case(title: str) -> bool:
    """Whether a column of numbers is by its title an identifier or an age, and so no count."""
    return bool(_IDENTIFIER.fullmatch(fold(title)) or _AGE.fullmatch(fold(title)))


def numbers_the_rows(values: pd.Series) -> bool:
    return len(values) > 4 and bool((np.diff(np.sort(values)) == 1).all())


def warn_of_undated(rows: np.ndarray, title: str) -> None:
    if len(rows):
        warnings.warn(
            f"Rows with no date in {title!r} are not counted. There are {len(rows)}: {abridged(map(str, rows))}.",
            stacklevel=4,
        )


def with_zeros(counts: pd.DataFrame, is_weekly: bool) -> pd.DataFrame:
    """A row for each day or week from the first case to the last."""
    dates = pd.DatetimeIndex(counts.index)
    for gap in np.flatnonzero(np.diff(dates) > _LONGEST_QUIET)[:1]:
        warnings.warn(
            f"There is no case between {dates[gap]:%Y-%m-%d} and {dates[gap + 1]:%Y-%m-%d}. Is a year mistyped?",
            stacklevel=3,
        )
    return counts.fillna(0).asfreq("7D" if is_weekly else "D", fill_value=0)
