"""Charts of stochastic runs and of particle filters."""

from collections.abc import Sequence

import numpy as np

from ..calibration import Filtered
from ..models.types import Date
from ..simulation import Ensemble
from .calibrations import _title
from .charts import Band, Chart, Curve, Mark, Sheet, time_axis
from .runs import _margins, _require_success, _unit

_PATHS = 5


def ensemble(runs: Ensemble, series: Sequence[str] | None, start: Date | None) -> Sheet:
    _require_success(runs)
    if runs.status.ndim:
        raise ValueError("This is a batch of ensembles. Plot one of them, or draw runs.to_xarray() yourself.")
    charts = _charts(runs, series or runs.compartments, start, _PATHS)
    count = runs._runs
    return Sheet(charts, f"Median and central 90% of {count:,} runs, and a few of them" if count > _PATHS else "")


def filtered(result: Filtered, series: Sequence[str] | None) -> Sheet:
    """Each observation beside its effective sample sizes, or the filtered states of the series named."""
    if series:
        return Sheet(
            _charts(result.states, series, result._start, 0), "Median and central 90%, given the reports so far"
        )
    charts = []
    for key, table in result.to_pandas().groupby(["target", "group"], sort=False):
        when, x_label = time_axis(table.index.get_level_values(-1))
        marks = [
            Curve(when, table["observed"], "data", "black", "o"),
            Curve(when, table["expected"], "expected from earlier reports"),
        ]
        charts.append(Chart(_title(key), marks, x_label))
        charts.append(Chart("effective sample size", [Curve(when, table["ess"], style="o-")], x_label, "particles"))
    return Sheet(charts, columns=2)


def _charts(runs: Ensemble, names: Sequence[str], start: Date | None, paths: int) -> list[Chart]:
    times, x_label = time_axis(runs.to_xarray(start).indexes["time" if start is None else "date"])
    charts = []
    for name in names:
        if name in runs._indicators:
            charts.append(
                Chart(name, [Curve(times, runs._over_groups(name).mean(axis=0))], x_label, "share of the runs")
            )
            continue
        for suffix, by_label in _margins(runs, name).items():
            shown = paths if len(by_label) == 1 else min(paths, 1)
            marks = [
                mark
                for colour, (label, values) in enumerate(by_label.items())
                for mark in _marks(times, values, label, colour, shown, is_alone=len(by_label) == 1)
            ]
            charts.append(Chart(name + suffix, marks, x_label, _unit(runs, name)))
    return charts


def _marks(times: np.ndarray, values: np.ndarray, label: str, colour: int, paths: int, is_alone: bool) -> list[Mark]:
    if paths and len(values) <= _PATHS:
        return [Curve(times, path, None if number else label, colour) for number, path in enumerate(values)]
    lower, middle, upper = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    few = [Curve(times, path, colour="grey" if is_alone else colour, style=":") for path in values[:paths]]
    return [Band(times, lower, upper, colour=colour), *few, Curve(times, middle, label, colour)]
