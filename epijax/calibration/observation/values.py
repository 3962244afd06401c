"""One column of data as checked numbers, with its own weights and noise."""

import dataclasses

import numpy as np
import pandas as pd

from ...support.warning import warn
from .binomial import Binomial
from .labelled import listed
from .observation import Observation, settings_by_cell, subject_of
from .settings import Setting

_LONGEST_AVERAGE = 28  # Rows.


def column_of(
    observation: Observation, column: int, order: np.ndarray, rows: pd.Index, has_noise: bool
) -> tuple[Observation, np.ndarray, np.ndarray]:
    """The observation of that column alone, its values and their weights. `rows` label those, in their new `order`."""
    name = subject_of(observation)
    data = pd.DataFrame(observation.data).iloc[order, column]
    try:
        values = np.array(data.to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"data for {name!r} must be numbers: {error}.") from None
    if np.isinf(values).any():
        raise ValueError(f"data for {name!r} is infinite on {listed(rows[np.isinf(values)])}. Use NaN for missing.")
    if np.isnan(values).all():
        raise ValueError(f"All values of {name!r} are missing.")
    settings = {key: _in_column(cells, order, column) for key, cells in settings_by_cell(observation).items()}
    weights = np.broadcast_to(np.asarray(settings.pop("weight"), float), values.shape)
    noise = observation.noise.with_settings(settings)
    own = dataclasses.replace(observation, data=data.rename(name), noise=noise, bands=None, weight=1.0)
    if isinstance(noise, Binomial) and (excess := values > np.asarray(noise.tested, dtype=float)).any():
        raise ValueError(f"{name!r} has more positives than tested on {listed(rows[excess])}.")
    if has_noise:
        _check_support(own, values, ~np.isnan(values) & (weights > 0), rows)
    return own, values, weights


def _in_column(cells: Setting, order: np.ndarray, column: int) -> Setting:
    """Gaps take the value before them, or after, so that a forecast has one to go on with."""
    return pd.Series(cells[order, column]).ffill().bfill().to_numpy() if np.ndim(cells) else cells


def _check_support(observation: Observation, values: np.ndarray, is_counted: np.ndarray, rows: pd.Index) -> None:
    name = subject_of(observation)
    noise = observation.noise
    if (outside := is_counted & noise.outside_support(np.nan_to_num(values))).any():
        if noise.is_count:
            raise ValueError(
                f"{name!r} has negative counts on {listed(rows[outside])}, which {type(noise).__name__} noise cannot "
                "give. Mark such corrections missing with data.where(data >= 0), or use ej.Gaussian noise."
            )
        raise ValueError(
            f"{name!r} is {values[outside][0]:g} on {listed(rows[outside])}, which its noise cannot give whatever the "
            "parameters. Mark such rows missing with NaN, or use noise that allows them, such as ej.Gaussian."
        )
    if noise.is_count and _are_shares(values[is_counted]):
        row = np.flatnonzero(is_counted & (values % 1 > 0))[0]
        remedy = (
            "the positives, and not their share" if isinstance(noise, Binomial) else "counts, or noise=ej.Gaussian(sd)"
        )
        warn(
            f"{name!r} looks like shares and not counts: it is {values[row]:.3g} on {listed(rows[[row]])}, and never "
            f"above 1. {type(noise).__name__} noise is for counts, so intervals would be far too wide. Give {remedy}."
        )


def _are_shares(values: np.ndarray) -> bool:
    """A moving average of rare events is small too, but is whole when multiplied by its window."""
    if not values.size or values.max() > 1:
        return False
    windows = np.arange(1, np.clip(values.size // 2, 1, _LONGEST_AVERAGE) + 1)
    sums = np.outer(windows, values[values > 0])
    return not np.isclose(sums, np.maximum(sums.round(), 1), rtol=0.03).all(axis=1).any()
