"""Charts of fits, posteriors and forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..calibration import Fit, Forecast, Posterior
from ..calibration.problems.problem import objective_of
from ..calibration.problems.reports import ALL_GROUPS
from ..optimization import Minimum
from ..optimization.space import Names
from ..support.errors import unknown_name
from ..surveillance import UnobservedGroup
from .charts import Band, Chart, Curve, Sheet, Steps
from .sweeps import named_values

_MOST_PARAMETERS = 12
_PAST_PER_FUTURE, _FEWEST_PAST = 5, 30  # The reports shown before a forecast.


def minimum(result: Minimum) -> Sheet:
    names = Names.of(result.params)
    return named_values(f"Minimum: {result.value:.6g}", dict(zip(names.labels, names.pack(result.params), strict=True)))


def fit(result: Fit, series: Sequence[str] | None) -> Sheet:
    """For each observation, the data and the fitted curve, and beside them the residuals."""
    charts, objective = [], objective_of(result.problem)
    by_key = {(reports.target, reports.group): reports for reports in objective.reports}
    for key, table in _chosen(result.to_pandas(), series):
        when, since = table.index.get_level_values(-1), by_key[key].since
        days = np.ones(1) if since is None else by_key[key].times - since
        # Counts over uneven intervals would draw a saw, so they are shown as rates.
        per = days if np.ptp(days[days > 0]) > 0 else 1
        unit = "" if since is None else "a day" if np.ndim(per) or days[-1] == 1 else f"in {days[-1]:g} days"
        curves = [
            Curve(when, table["observed"] / per, "data", "black", "o"),
            Curve(when, table["expected"] / per, "fit"),
        ]
        residuals = [Curve(when, np.zeros(len(when)), colour="grey"), Curve(when, table["residual"], style="o")]
        scale = "standard deviations" if objective.is_likelihood else "data less fit"
        charts.append(Chart(_title(key), curves, _time_label(when), unit))
        charts.append(Chart(f"residuals of {_title(key)}", residuals, _time_label(when), scale))
    return Sheet(charts, columns=2)


def posterior(result: Posterior, series: Sequence[str] | None) -> Sheet:
    """Each parameter's histogram, with an outline for each chain so that disagreement shows."""
    for name in set(series or ()) - set(result.samples):
        raise unknown_name("parameter", name, result.samples)
    table = result.to_pandas()
    labels = [label for label in table if label.split("[")[0] in series] if series else list(table)[:_MOST_PARAMETERS]
    charts = []
    for label in labels:
        heights, edges = np.histogram(table[label], bins=30, density=True)
        centres = (edges[1:] + edges[:-1]) / 2
        chains = [
            Curve(centres, np.histogram(draws, edges, density=True)[0], colour=k, style=":")
            for k, (_, draws) in enumerate(table[label].groupby("chain"))
        ]
        charts.append(Chart(label, [Steps(edges, heights, "lightgrey"), *chains], y_label="density"))
    is_cut = not series and table.shape[1] > _MOST_PARAMETERS
    cut = f". These are the first {_MOST_PARAMETERS} of {table.shape[1]} parameters; choose others by name"
    return Sheet(charts, "The posterior, with each chain dotted" + cut * is_cut)


def forecast(result: Forecast, series: Sequence[str] | None) -> Sheet:
    """A fan chart for each observation."""
    charts = []
    for key, table in _chosen(result.quantile(), series):
        when, past = table.index.get_level_values(-1), result.observed.xs(key[0]).xs(key[1])
        past = past.iloc[-max(_PAST_PER_FUTURE * len(when), _FEWEST_PAST) :]
        marks = [
            Band(when, table[0.025], table[0.975], "95%, and darker 50%"),
            Band(when, table[0.25], table[0.75]),
            Curve(when, table[0.5], "median"),
            Curve(past.index, past, "data", "black", "o"),
        ]
        charts.append(Chart(_title(key), marks, _time_label(when)))
    return Sheet(charts)


def unobserved(result: UnobservedGroup) -> Sheet:
    table = result.to_pandas()
    marks = [
        Band(table.index, table["lower"], table["upper"], "bound"),
        Curve(table.index, table["estimate"], "estimate"),
        Curve(table.index, table["reported"], "reported, not fitted", "black", "s"),
    ]
    return Sheet([Chart(f"Cumulative cases in {result.smoothed['deaths'].columns[1]}", marks)])


def _chosen(table: Any, series: Sequence[str] | None) -> list[tuple[Any, Any]]:
    """A table's rows for each target and group, or for the targets named."""
    for name in set(series or ()) - set(targets := table.index.unique("target")):
        raise unknown_name("series", name, targets)
    parts = table.groupby(["target", "group"], sort=False)
    return [(key, rows) for key, rows in parts if not series or key[0] in series]


def _title(key: Any) -> str:
    target, group = key
    return target if group == ALL_GROUPS else f"{target}, {group}"


def _time_label(index: Any) -> str:
    return "day" if index.name == "time" else ""
