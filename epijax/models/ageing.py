"""Growing older, as movement between age bands."""

import numpy as np
import pandas as pd

from ..support.inputs import refuse_masked
from .labels import labels_of, unlabelled
from .types import ByGroup

_DAYS_A_YEAR = 365


def ageing(ages: ByGroup) -> ByGroup:
    """The `movement` that takes people through age bands, each in as many years as it is wide, on average.

    Nobody leaves the last band, so give it a `background_mortality`, and give `births` to the first.

    Example:
        `ej.SIR(..., movement=ej.ageing([0, 5, 15, 65]), births=[30, 0, 0, 0])`

    Args:
        ages: the age in years at which each band begins. A year is 365 days. A Series or a dict by band may be in
            any order, and gives a DataFrame, which is matched to the groups by its labels.

    Returns:
        A matrix of rates a day, from each band to the next.
    """
    refuse_masked("ages", ages)
    if labels := labels_of(ages):
        by_band = pd.Series(list(unlabelled(ages)), labels[0], float).sort_values()
        bands = by_band.index.rename(getattr(getattr(ages, "index", None), "name", None))
        return pd.DataFrame(ageing(by_band.to_numpy()), bands, bands)
    ages = np.asarray(ages, dtype=float)
    if ages.ndim != 1 or ages.size < 2 or not np.all(np.diff(ages) > 0):
        raise ValueError(
            f"ages must list the rising ages at which bands begin, such as [0, 5, 15], not {ages.tolist()}."
        )
    return np.diag(1 / (_DAYS_A_YEAR * np.diff(ages)), k=1)
