"""The user's counts as a table by date and place."""

import numpy as np
import pandas as pd

_ROUNDING = 1e-9
_UNITS_IN_SMALLEST = 25  # Where no measurement is zero, the smallest is taken to be as precise as this count.
_MOST_UNITS = 1e5


def as_table(counts: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """Numbers by date, with a column for each place."""
    if not isinstance(counts, pd.Series | pd.DataFrame):
        raise ValueError(
            f"counts must be a Series by date, or a DataFrame with a column for each place, "
            f"not {type(counts).__name__}."
        )
    if counts.index.inferred_type not in ("date", "datetime", "datetime64") or counts.index.hasnans:
        raise ValueError(f"counts must be indexed by dates, not {list(counts.index[:3])}. See pd.to_datetime.")
    table = pd.DataFrame(counts).set_axis(pd.DatetimeIndex(counts.index).tz_localize(None).normalize()).sort_index()
    try:
        table = table.astype(float).rename(columns=str).rename_axis("date")
    except (TypeError, ValueError) as error:
        raise ValueError(f"counts must be numbers: {error}.") from None
    for axis, kind in ((table.index, "rows for"), (table.columns, "columns called")):
        if axis.has_duplicates:
            raise ValueError(f"counts has several {kind} {axis[axis.duplicated()][0]}. Sum them, or keep one.")
    return table


def increments_of(totals: np.ndarray) -> np.ndarray:
    """Each total less the one before it. It is blank where the total is, and at the first."""
    filled = pd.Series(totals).ffill()
    dips = (filled < filled.shift()) & (filled.shift(-1) >= filled.shift())  # The rebound is no new event.
    return filled.mask(dips, filled.shift()).diff().where(~np.isnan(totals)).to_numpy()


def new_events(table: pd.DataFrame, is_cumulative: bool) -> pd.DataFrame:
    return table.apply(increments_of, raw=True).iloc[1:] if is_cumulative else table


def are_measurements(table: pd.DataFrame) -> np.ndarray:
    """For each place, whether its values are not whole. Where most are not, the others are whole only by chance."""
    values = table.where(np.isfinite(table), 0).to_numpy()
    is_fractional = (np.abs(values - values.round()) > _ROUNDING * np.abs(values)).any(axis=0)
    return is_fractional | (2 * is_fractional.sum() > values.any(axis=0).sum())


def unit_of(measurements: np.ndarray) -> float:
    """The size of one event, roughly. It scales with the values, so that their units change nothing else."""
    positive = measurements[measurements > 0]
    if not positive.size:
        return 1.0
    smallest = positive.min() / (1 if np.any(measurements == 0) else _UNITS_IN_SMALLEST)
    return float(max(smallest, positive.mean() / _MOST_UNITS))
