"""Charts of simulations and final sizes."""

from collections.abc import Sequence

import numpy as np

from ..analysis import FinalSize
from ..errors import SolveError
from ..simulation import Trajectory
from ..simulation.trajectory import SeriesByName
from .charts import Band, Bars, Chart, Curve, Mark, Sheet


def trajectory(run: Trajectory, series: Sequence[str] | None) -> Sheet:
    """One chart of all series, or with groups a chart of each. A batch shows its median and central 90%."""
    _require_success(run)
    names, times = series or run.compartments, run.to_xarray()["time"].to_numpy()

    def marks(values: np.ndarray, label: str, colour: int) -> list[Mark]:
        runs = values.reshape(-1, times.size)[np.ravel(run.ok)]
        lower, middle, upper = np.quantile(runs, [0.05, 0.5, 0.95], axis=0)
        return [
            Curve(times, middle, label, colour),
            *([Band(times, lower, upper, colour=colour)] if len(runs) > 1 else []),
        ]

    title = "Median and central 90% of the batch" if run.status.ndim else ""
    if run.groups is None:
        curves = [mark for k, name in enumerate(names) for mark in marks(np.asarray(run[name]), name, k)]
        return Sheet([Chart(title, curves, "day", "people")])
    groups = list(enumerate(run.groups))
    by_name = {
        name: [mark for k, group in groups for mark in marks(np.asarray(run[name])[..., k], str(group), k)]
        for name in names
    }
    return Sheet([Chart(name, curves, "day", "people") for name, curves in by_name.items()], title)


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
