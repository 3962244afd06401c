"""The central forecasts that the law would have made from past weeks, and how alike their errors were."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_USUAL_ERROR = 0.03  # The variance of the logarithm of a large count, for each week ahead.
_USUAL_CORRELATION = 0.4
_PRIOR_WEEKS = 4.0
_HIGHEST_CORRELATION = 0.9


class Hindcasts(NamedTuple):
    """The last axis of each is over them, and targets are weeks, or steps if those are longer.

    Attributes:
        places: by number. `steps` has the place's own step from which each was made, and `days` the last day of that.
        central: (target, ...), the logarithm of 1 + the forecast. `observed` is the same of the reports, or NaN.
    """

    places: np.ndarray
    steps: np.ndarray
    days: np.ndarray
    central: np.ndarray
    observed: np.ndarray

    def errors(self) -> np.ndarray:
        return np.nan_to_num(self.observed - self.central)

    def precisions(self) -> np.ndarray:
        """Roughly those of the errors, and zero where there is none."""
        weeks = np.arange(1, len(self.central) + 1)[:, None]
        return ~np.isnan(self.observed) / (_USUAL_ERROR * weeks + np.exp(-self.central))


def correlation_of(hindcasts: Hindcasts) -> float:
    """That of any two places' errors. Each place and week counts as much as it would in a total."""
    is_known = ~np.isnan(hindcasts.observed)
    sizes = np.sum(np.exp(hindcasts.central / 2) * is_known, axis=0)
    errors = sizes * hindcasts.errors().clip(-1, 1).mean(axis=0)
    by_week = pd.DataFrame({"errors": errors, "squares": errors**2, "sizes": sizes, "own": sizes**2})
    sums = by_week.groupby(hindcasts.days).sum()
    pairs = sums["sizes"] ** 2 - sums["own"]
    products = (sums["errors"] ** 2 - sums["squares"]).sum()
    squares = (pairs * sums["squares"] / np.maximum(sums["own"], 1e-9)).sum()
    if not squares > 0:
        return _USUAL_CORRELATION
    weeks = pairs.sum() ** 2 / (pairs**2).sum()
    correlation = (weeks * products / squares + _PRIOR_WEEKS * _USUAL_CORRELATION) / (weeks + _PRIOR_WEEKS)
    return float(np.clip(correlation, 0, _HIGHEST_CORRELATION))
