"""Finding last reports that are far too low to be complete, from the data alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .variances import WEEK

_INCOMPLETE_SHARE = 0.5  # A last report below this share of its prediction may be incomplete.
_BACKLOG = 10  # After a report of so many times its prediction, a low one is what shows that it was a backlog.
_FEWEST_TO_AGREE = 4
_FEWEST_COMPARED = 5
_LEAST_SPREAD = 0.1


def look_incomplete(rates: Sequence[np.ndarray], step: int) -> np.ndarray:
    """For each place's events by step, whether the last is too low: alone, or together with most other places'."""
    surprises, scores = np.transpose([_last_surprise(each, step) for each in rates])
    is_judged = ~np.isnan(scores)
    is_low = surprises < np.log(_INCOMPLETE_SHARE)
    if is_judged.sum() >= _FEWEST_TO_AGREE and np.mean((is_low & (scores < -2))[is_judged]) > 0.5:
        return is_judged
    return is_low & (scores < -4)


def _last_surprise(rates: np.ndarray, step: int) -> tuple[float, float]:
    """The logarithm of the last rate over its prediction from a week or a step before, and the same in deviations."""
    lag = WEEK if step == 1 else 1
    logs = pd.Series(np.log(rates + 1))
    growth = logs.diff(lag)
    surprises = growth - growth.shift().rolling(min(lag, 3), min_periods=1).median().clip(upper=0)
    earlier = surprises.iloc[-1 - 8 * WEEK : -1].dropna().abs()
    if len(earlier) < _FEWEST_COMPARED or surprises.iloc[-2] > np.log(_BACKLOG):
        return np.nan, np.nan
    last = max(surprises.iloc[-1], logs.iloc[-1] - logs.iloc[::-lag].iloc[1:4].median())  # Not just after a backlog.
    counting = 2 * np.exp(last - logs.iloc[-1])
    return last, last / np.sqrt(max(earlier.quantile(0.68), _LEAST_SPREAD) ** 2 + counting)
