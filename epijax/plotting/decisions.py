"""Charts of plans, allocations and comparisons."""

import jax
import numpy as np

from ..decisions import Allocation, Comparison
from ..optimization import Plan
from .charts import Band, Bars, Chart, Curve, Heat, Mark, Sheet, Stairs

_MOST_BARS = 12
_MOST_CURVES = 6
_BINS = 30


def plan(result: Plan) -> Sheet:
    """Each parameter, and each set of constraints with those that bind."""
    charts = [
        Chart(name, _elements(name, value), _x_label(value), may_be_log=False) for name, value in result.params.items()
    ]
    binding = jax.tree.leaves(result.binding)
    for (path, values), binds in zip(jax.tree.leaves_with_path(result.constraints), binding, strict=True):
        values = np.ravel(values)
        binds = np.ravel(binds)
        places = np.arange(values.size)
        marks = [
            Curve([-0.5, values.size - 0.5], [0, 0], "limit", "grey", "--"),
            Curve(places, values, style="-" if values.size > _MOST_BARS else "o"),
            Curve(places[binds], values[binds], "binding" if result.feasible else "violated", 3, "o"),
        ]
        charts.append(Chart(f"constraints{jax.tree_util.keystr(path)}", marks, "element", may_be_log=False))
    return Sheet(charts, f"Plan: loss {result.value:.6g}" + ("" if result.feasible else ", NOT feasible"))


def allocation(result: Allocation) -> Sheet:
    """Who is covered, and the outcome beside the proportional split's."""
    table = result.to_pandas()
    summary = result.summary()
    strategies = ["best", "proportional", "unvaccinated"]
    count = len(table) // len(summary)
    keys = table.index.droplevel(0) if np.ndim(result.budgets) else table.index
    groups = [", ".join(key) if isinstance(key, tuple) else str(key) for key in keys[:count]]
    coverage = 100 * result.coverage.reshape(-1, count)
    if len(summary) == 1:
        covered = Chart("Coverage", [Bars(groups, coverage[0])], y_label="% vaccinated", may_be_log=False)
        outcomes = Chart(result._measure, [Bars(strategies, summary[strategies].to_numpy()[0])])
        return Sheet([covered, outcomes], f"Allocation of {summary.index[0]:,.10g} doses")

    order = np.argsort(summary.index)
    budgets, unit = _in_units(summary.index.to_numpy()[order])
    marks: list[Mark] = [
        Curve(budgets, summary[name].to_numpy()[order], name, colour, style)
        for name, colour, style in zip(strategies, (0, 1, "grey"), ("o-", "o-", "--"), strict=True)
    ]
    charts = [_coverage(budgets, unit, groups, coverage[order]), Chart(result._measure, marks, unit)]
    if "lower" in summary:
        lower, averted, upper = summary[["lower", "averted", "upper"]].to_numpy()[order].T
        gain = [Band(budgets, lower, upper, "95%"), Curve(budgets, averted, "mean")]
        charts.append(Chart("Averted beside proportional", gain, unit))
    return Sheet(charts)


def comparison(result: Comparison) -> Sheet:
    """The outcomes with their intervals, and what each scenario averts, draw by draw."""
    summary = result.summary()
    names = [str(name) for name in summary.index]
    bars = Bars(names, summary["mean"].to_numpy(), limits=summary[["lower", "upper"]].to_numpy().T)
    charts = [Chart("Mean and 95% interval", [bars], y_label="outcome")]
    for name, averted in result.averted.items():
        counts, edges = np.histogram(averted, _BINS)
        charts.append(Chart(f"Averted by {name}", [Stairs(edges, counts)], y_label="draws", may_be_log=False))
    return Sheet(charts)


def _coverage(budgets: np.ndarray, unit: str, groups: list[str], coverage: np.ndarray) -> Chart:
    if len(groups) > _MOST_CURVES:
        rows = np.arange(len(groups))
        label = f"group, from {groups[0]} to {groups[-1]}"
        return Chart("% vaccinated", [Heat(budgets, rows, coverage.T)], unit, label, may_be_log=False)
    curves = [Curve(budgets, coverage[:, number], group, number, "o-") for number, group in enumerate(groups)]
    return Chart("Coverage", curves, unit, "% vaccinated", may_be_log=False)


def _elements(name: str, value: np.ndarray | float) -> list[Mark]:
    values = np.asarray(value)
    if not values.ndim:
        return [Bars([name], [float(values)])]
    if values.ndim == 1:
        return [Stairs(np.arange(values.size + 1), values)]
    columns = values.reshape(len(values), -1).T
    return [Curve(np.arange(len(values)), own, f"column {number}", number) for number, own in enumerate(columns)]


def _x_label(value: np.ndarray | float) -> str:
    return "element" if np.ndim(value) else ""


def _in_units(budgets: np.ndarray) -> tuple[np.ndarray, str]:
    return (budgets / 1e6, "million doses") if budgets.max() >= 2e6 else (budgets, "doses")
