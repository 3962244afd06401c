"""Charts of data that are no series in time: targets, single reports, and surveys across groups."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..calibration import ALL_GROUPS, Binomial, Fit, Posterior, predictive
from ..calibration.observation import Reports
from ..calibration.observation.labelled import listed
from ..calibration.problem import specification_of
from .charts import Chart, Curve, Mark, Stems

_MOST_TIMES = 3
_APART = 0.15  # Of the data and the model, from their group's place.


def is_section(rows: pd.Index) -> bool:
    """Whether a target's rows have one time or none, or a few times and more groups."""
    times, groups = (rows.get_level_values(level).nunique() for level in (-1, "group"))
    return times <= 1 or times <= _MOST_TIMES < groups


def beside_the_model(result: Fit | Posterior, targets: list[str]) -> list[Chart]:
    """The data with their own 95% intervals, and the model's expected values with theirs."""
    if not targets:
        return []
    specification = specification_of(result.problem)
    if isinstance(result, Fit):
        params = result.params
        model = np.tile(result.to_pandas()["expected"].to_numpy(), (3, 1))
        # A fit that cannot be drawn from has said so, and is shown without an interval.
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            model[[0, 2]] = predictive(result, noise=False).quantile([0.025, 0.975]).to_numpy().T
    else:
        params = {name: draws.mean(axis=(0, 1)) for name, draws in result.samples.items()}
        model = predictive(result, noise=False).quantile([0.025, 0.5, 0.975]).to_numpy().T
    table = pd.concat([_data_of(reports, params, specification.is_likelihood) for reports in specification.reports])
    table[["model_lower", "model", "model_upper"]] = model.T / table[["divisor"]].to_numpy()
    charts = []
    for title, rows, places, ticks in sections(table, targets):
        marks: list[Mark] = []
        for name, shift, colour in (("data", -_APART, "black"), ("model", _APART, 0)):
            marks += [Stems(places + shift, rows[f"{name}_lower"], rows[f"{name}_upper"], colour=colour, width=1)]
            marks += [Curve(places + shift, rows[name], f"{name}, 95%", colour, "o")]
        charts.append(Chart(title, marks, y_label=rows["unit"].iloc[0], ticks=ticks))
    return charts


def drawn_beside_data(quantiles: pd.DataFrame, observed: pd.Series, targets: list[str]) -> list[Chart]:
    """Drawn reports, whose rows are those of the data."""
    charts = []
    for title, rows, places, ticks in sections(quantiles.assign(data=observed.to_numpy()), targets):
        marks = [
            Stems(places + _APART, rows[0.025], rows[0.975], "95%, and thicker 50%", width=1),
            Stems(places + _APART, rows[0.25], rows[0.75], width=3),
            Curve(places - _APART, rows["data"], "data", "black", "o"),
        ]
        charts.append(Chart(title, marks, y_label="as reported", ticks=ticks))
    return charts


def sections(table: pd.DataFrame, targets: list[str]) -> Iterator[tuple[str, pd.DataFrame, np.ndarray, list[str]]]:
    """For each target and time: a title, its rows, their places along the groups, and those groups' labels."""
    for target in targets:
        own = table[table.index.get_level_values("target") == target]
        codes, times = pd.factorize(own.index.get_level_values(-1))
        for code in np.unique(codes):
            rows = own[codes == code]
            places, groups = pd.factorize(rows.index.get_level_values("group"))
            title = target if code < 0 else f"{target}, {listed(times[[code]])}"
            yield title, rows, places, ["" if group == ALL_GROUPS else group for group in groups]


def _data_of(reports: Reports, params: dict[str, np.ndarray], has_noise: bool) -> pd.DataFrame:
    """A survey is drawn as shares."""
    values = reports.noise_values(params)
    is_survey = isinstance(reports.noise, Binomial)
    divisor = np.where(values["tested"] > 0, values["tested"], np.nan) if is_survey else 1.0
    lower, upper = reports.noise.interval(reports.filled, values) if has_noise else (reports.values, reports.values)
    lower, upper = np.where(reports.present, [lower, upper], np.nan)
    columns = {"data": reports.values, "data_lower": lower, "data_upper": upper}
    table = pd.DataFrame({name: column / divisor for name, column in columns.items()}, reports.rows)
    return table.assign(divisor=divisor, unit="share positive" if is_survey else "")
