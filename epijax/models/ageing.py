"""Growing older, as movement between age bands."""

from typing import Any

import numpy as np

_DAYS_A_YEAR = 365


def ageing(ages: Any) -> np.ndarray:
    """The `movement` that takes people through age bands, each in as many years as it is wide, on average.

    Nobody leaves the last band, so give it a `background_mortality`, and give `births` to the first.

    Example:
        `ej.SIR(..., movement=ej.ageing([0, 5, 15, 65]), births=[30, 0, 0, 0])`

    Args:
        ages: the age in years at which each band begins. A year is 365 days.
    """
    ages = np.asarray(ages, dtype=float)
    if ages.ndim != 1 or ages.size < 2 or not np.all(np.diff(ages) > 0):
        raise ValueError(
            f"ages must list the rising ages at which bands begin, such as [0, 5, 15], not {ages.tolist()}."
        )
    return np.diag(1 / (_DAYS_A_YEAR * np.diff(ages)), k=1)
