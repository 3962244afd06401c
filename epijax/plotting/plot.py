"""`plot`: one call for any result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..analysis import FinalSize
from ..calibration import Fit, Forecast, Minimum, Posterior, UnobservedGroup
from ..simulation import Trajectory
from ..sweeping.reducers.best import BestPoints
from ..sweeping.reducers.statistics import Counts, Statistics
from ..sweeping.sensitivity import SobolIndices
from ..sweeping.sinks import Reductions
from . import calibrations, runs, sweeps
from .charts import Sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Any, series: str | Sequence[str] | None = None) -> "Figure":
    """Draw any result: a run, a final size, a sweep or a reducer's, a fit, a posterior, a forecast and so on.

    Example:
        `ej.plot(ej.simulate(model, 200), ["I", "D"]).savefig("run.png")`

    Args:
        result: what to draw.
        series: which of a run's or final size's series, a sweep's outputs or a posterior's parameters.
    """
    from .render import render

    return render(sheet_of(result, [series] if isinstance(series, str) else series))


def sheet_of(result: Any, series: Sequence[str] | None = None) -> Sheet:
    import xarray as xr

    selective = {
        Trajectory: runs.trajectory,
        FinalSize: runs.final_size,
        xr.Dataset: sweeps.dataset,
        Posterior: calibrations.posterior,
    }
    whole = {
        Sheet: lambda sheet: sheet,
        xr.DataArray: lambda array: sweeps.dataset(array.to_dataset(name=array.name or "value"), None),
        Reductions: lambda results: Sheet([chart for each in results.values() for chart in sheet_of(each).charts]),
        BestPoints: sweeps.best_points,
        Counts: sweeps.histogram,
        Statistics: sweeps.statistics,
        SobolIndices: sweeps.sobol,
        Fit: calibrations.fit,
        Minimum: calibrations.minimum,
        Forecast: calibrations.forecast,
        UnobservedGroup: calibrations.unobserved,
    }
    if type(result) in selective:
        return selective[type(result)](result, series)
    if type(result) not in whole:
        raise ValueError(
            f"plot takes a result, such as that of ej.simulate, ej.sweep or ej.fit, not {type(result).__name__}."
        )
    if series is not None:
        raise ValueError(f"A {type(result).__name__} is drawn whole, so leave out series={series!r}.")
    return whole[type(result)](result)
