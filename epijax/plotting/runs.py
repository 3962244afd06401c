"""Charts of simulations and final sizes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis import FinalSize
from ..simulation import Trajectory
from ..simulation.trajectory import SeriesByName
from ..support.errors import SolveError
from .charts import Band, Bars, Chart, Curve, Mark, Sheet

_VISIBLE = 0.05


def trajectory(run: Trajectory, series: Sequence[str] | None, start: Any) -> Sheet:
    """With groups, a chart of each series. Without, one of the large series and one of any too small to see on it."""
    _require_success(run)
    axis, unit = ("time", "day") if start is None else ("date", "")
    names, times = series or run.compartments, run.to_xarray(start)[axis].to_numpy()

    def marks(values: np.ndarray, label: str, colour: int) -> list[Mark]:
        runs = values.reshape(-1, times.size)[np.ravel(run.ok)]
        lower, middle, upper = np.quantile(runs, [0.05, 0.5, 0.95], axis=0)
        band = [Band(times, lower, upper, colour=colour)] if len(runs) > 1 else []
        return [Curve(times, middle, label, colour), *band]

    title = "Median and central 90% of the batch" if run.status.ndim else ""
    if run.groups is None:
        peaks, charts = {name: np.nanmax(np.abs(run[name])) for name in names}, {False: [], True: []}
        for k, name in enumerate(names):
            charts[bool(0 < peaks[name] < _VISIBLE * max(peaks.values()))] += marks(np.asarray(run[name]), name, k)
        return Sheet([Chart("", curves, unit, "people") for curves in charts.values() if curves], title)
    groups = list(enumerate(run.groups))
    by_name = {
        name: [mark for k, group in groups for mark in marks(np.asarray(run[name])[..., k], str(group), k)]
        for name in names
    }
    return Sheet([Chart(name, curves, unit, "people") for name, curves in by_name.items()], title)


def final_size(result: FinalSize, series: Sequence[str] | None) -> Sheet:
    _require_success(result)
    if result.status.ndim:
        raise ValueError("This is a batch of final sizes. Plot result.to_xarray(), or make the batch with ej.sweep.")
    names = series or [name for name in result.compartments if np.any(np.asarray(result[name]))]
    bars = [Bars(list(map(str, result.groups or [""])), np.atleast_1d(result[name]), name) for name in names]
    return Sheet([Chart("Final size", bars, y_label="people")])


def _require_success(result: SeriesByName) -> None:
    if not np.any(result.ok):
        raise SolveError(f"There is nothing to plot. {result.message}")
