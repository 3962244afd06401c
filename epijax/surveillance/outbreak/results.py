"""Fitting, sampling and forecasting, and what is reported of them."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import calibration
from ...calibration.fitting.fit import search_problem
from ...calibration.problems.problem import objective_of
from ...data.spacing import usual_spacing
from ...support.report import Report
from . import wording
from .counts import Counts
from .estimates import estimate
from .explanations import Surroundings
from .problem import Assumptions, build_problem
from .rivals import RivalSearch

# Fewer than ej.fit's, as the look for rivals adds its own.
_SAMPLES, _STARTS = 256, 4
_CHAINS = 4


def run(
    counts: Mapping[str, Counts],
    assumed: Assumptions,
    sampling: Mapping[str, Any] | None,
    horizon: int | None,
    seed: int,
) -> Report:
    """`sampling` holds `ej.infer`'s options, or is None for the best fit alone."""
    setup = build_problem(counts, assumed)
    spacing = min(usual_spacing(reports.times) for reports in objective_of(setup.problem).reports)
    if horizon and horizon < spacing:
        raise ValueError(f"--forecast {horizon} ends before the next report, which is due in {spacing:g} days.")
    with warnings.catch_warnings():
        # The command has its own advice on this.
        warnings.filterwarnings("ignore", "The residuals come in long runs")
        fit = search_problem(setup.problem, RivalSearch(seed, _SAMPLES, _STARTS, share=setup.share))
    surroundings = Surroundings(fit, setup, seed)
    explanations = surroundings.peaks()
    figures: dict[str, Any] = {"fit": fit}
    tables = {"fit": fit.to_pandas()}
    is_onset = fit.params["R0"] > 1 and all(each.is_from_the_onset for each in counts.values())

    sampled = None
    if sampling is None:
        explanations += surroundings.ridge()
    else:
        sampled = _sample(fit, surroundings.weighty(explanations), is_onset, seed, sampling)
        figures["posterior"] = calibration.predictive(sampled, seed=seed)
        if horizon:
            figures["forecast"] = calibration.forecast(sampled, horizon, seed=seed)
            tables["forecast"] = figures["forecast"].to_hubverse().set_index("reference_date")
    found = estimate(fit, explanations, sampled, setup)
    tables["course"] = found.course
    for message in wording.doubts(tables["fit"], found, setup):
        warnings.warn(message, stacklevel=2)

    first_rt = wording.first_rt(setup, is_onset)
    return Report(
        text=[*(each.account for each in counts.values()), *wording.account(found, setup, assumed, first_rt)],
        result={
            "data": {
                name: {"cumulative": each.is_cumulative, "account": each.account} for name, each in counts.items()
            },
            "assumed": dataclasses.asdict(assumed) | {"start": setup.start, "priors": setup.priors},
            "params": fit.params,
            "converged": fit.converged,
            "estimates": found.parameters,
            "r0": found.derived.iloc[0, 0],
            "r0_is": first_rt,
            "derived": found.derived,
            "rival": found.rival,
        },
        figures=figures,
        tables=tables,
    )


def _sample(
    fit: calibration.Fit, peaks: np.ndarray, is_onset: bool, seed: int, sampling: Mapping[str, Any]
) -> calibration.Posterior:
    """Chains that start on `peaks`. One that began on a poor peak might stay there, and count for a quarter."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        sampled = calibration.infer(dataclasses.replace(fit, _rivals=peaks[:_CHAINS]), seed=seed, **sampling)
    for warning in caught:
        message = str(warning.message)
        warnings.warn(message if is_onset else message.replace("R0", "the first Rt"), warning.category, stacklevel=3)
    return sampled
