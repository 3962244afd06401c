"""Posterior draws as labelled xarray datasets, and as ArviZ wants them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...support.errors import require_extra
from ..draws import noisy, over_reports
from ..problems.objective import Objective

if TYPE_CHECKING:
    import xarray as xr


def parameter_dataset(samples: Mapping[str, np.ndarray], groups: Sequence[str | int] | None) -> "xr.Dataset":
    """A vector as long as the model's groups lies along "group", and such a matrix along "group" and "source_group"."""
    import xarray as xr

    variables, coords = {}, {}
    for name, draws in samples.items():
        own = [f"{name}_dim_{axis}" for axis in range(draws.ndim - 2)]
        if groups and draws.shape[2:] in ((len(groups),), (len(groups),) * 2):
            own = ["group", "source_group"][: len(own)]
            coords |= {dimension: list(groups) for dimension in own}
        variables[name] = (["chain", "draw", *own], draws)
        coords |= {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xr.Dataset(variables, coords)


def to_arviz(objective: Objective, draws: np.ndarray, stats: Mapping[str, np.ndarray], seed: int) -> Any:
    import xarray as xr

    arviz, names, rng = require_extra("arviz", "to_arviz()"), objective.space.names, np.random.default_rng(seed)

    def means_and_terms(params: dict[str, Any]) -> list[Any]:
        means = objective.expected(params)
        return means + objective.log_likelihoods(means, params)

    results, count = over_reports(means_and_terms, names, draws), len(objective.reports)
    groups = {"posterior": parameter_dataset(names.unpack(draws), objective.groups)}
    if stats:
        groups["sample_stats"] = parameter_dataset(stats, None)
    by_draw = {name: groups["posterior"][name] for name in ("chain", "draw")}
    groups |= {name: xr.Dataset(coords=by_draw) for name in ("log_likelihood", "posterior_predictive")}
    groups["observed_data"] = xr.Dataset()
    for reports, means, terms in zip(objective.reports, results[:count], results[count:], strict=True):
        # Missing reports are left out, or cross-validation would count them. So each series has its own time axis.
        label, kept = reports.label, reports.present
        axis = {f"{label}_" * (count > 1) + str(reports.index.name): reports.index[kept].to_numpy()}
        predicted = noisy(reports, means.reshape(-1, kept.size), names, draws.reshape(-1, draws.shape[-1]), rng)
        groups["observed_data"][label] = xr.DataArray(reports.values[kept], axis, list(axis))
        for group, values in (("log_likelihood", terms), ("posterior_predictive", predicted.reshape(means.shape))):
            groups[group][label] = xr.DataArray(values[..., kept], axis, [*by_draw, *axis])
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
