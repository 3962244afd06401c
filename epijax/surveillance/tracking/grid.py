"""Even steps in time, on which a table's rows fall."""

import dataclasses

import numpy as np
import pandas as pd

from ...support.messages import abridged

_LONGEST_STEP = 14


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
    def of(cls, index: pd.DatetimeIndex, is_cumulative: bool) -> "Grid":
        """The first row of a running total covers no step."""
        days = (index - index[0]).days.to_numpy()
        gaps = np.diff(days)
        usual = int(np.median(gaps))
        is_regular = bool(usual <= _LONGEST_STEP and not (gaps % usual).any())
        step = usual if is_regular else 1
        lengths = np.ones(days.size, int) if is_regular else np.append(int(np.median(gaps[:3])), gaps)
        lengths[0] *= not is_cumulative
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
