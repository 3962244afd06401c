"""Fitting, sampling and forecasting, and what is reported of them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ... import calibration
from ...analysis import final_size, r0, rt
from ...models import Model
from ...simulation import simulate
from ...support.report import Report
from .counts import Counts
from .problem import Assumptions, build_problem


def run(
    counts: Mapping[str, Counts],
    assumed: Assumptions,
    sampling: Mapping[str, Any] | None,
    horizon: int | None,
    seed: int,
) -> Report:
    """`sampling` holds `ej.infer`'s options, or is None for the best fit alone."""
    spacing = min(each.increments.index.to_series().diff().dt.days.median() for each in counts.values())
    if horizon and horizon < round(spacing):
        raise ValueError(f"--forecast {horizon} ends before the next report, which is due in {round(spacing)} days.")
    problem, priors = build_problem(counts, assumed)
    fit = calibration.fit(problem, seed=seed)
    last = (max(each.increments.index[-1] for each in counts.values()) - problem.start).days

    def outcomes(model: Model) -> dict[str, Any]:
        final = final_size(model, dt=fit.dt)
        latest = rt(model, simulate(model, [last], dt=fit.dt))[0]
        deaths = {"final deaths": final["D"]} if "D" in final and "deaths" in counts else {}
        return {"R0": r0(model), "Rt at the end": latest, "final infections": final["infections"]} | deaths

    estimates = fit.summary()
    figures: dict[str, Any] = {"fit": fit}
    tables = {"fit": fit.to_pandas()}
    if sampling is not None:
        sampled = calibration.infer(fit, seed=seed, **sampling)
        estimates, figures["posterior"] = sampled.summary(), calibration.predictive(sampled, seed=seed)
        limits = {name: np.nanquantile(draws, [0.5, 0.025, 0.975]) for name, draws in sampled.map(outcomes).items()}
        derived = pd.DataFrame(limits, index=["median", "lower", "upper"]).T
        if horizon:
            figures["forecast"] = calibration.forecast(sampled, horizon, seed=seed)
            tables["forecast"] = figures["forecast"].to_hubverse().set_index("reference_date")
    else:
        derived = pd.DataFrame({"estimate": {name: float(x) for name, x in outcomes(fit.model).items()}})

    timing = [f"{assumed.latency:g} days latent"] * ("e" in assumed.model)
    timing += [f"{assumed.infectious_days:g} days infectious"]
    timing += [f"deaths reported {assumed.death_delay:g} days after that"] * ("deaths" in counts)
    return Report(
        text=[
            *(each.account for each in counts.values()),
            f"Assumed: {assumed.model.upper()} in {assumed.population:,.0f} people from {problem.start:%Y-%m-%d}; "
            f"{', '.join(timing)}. R0 depends strongly on these durations.",
            "Priors:\n" + "\n".join(f"  {name}: {words}" for name, words in priors.items()),
            "Estimates, with 95% intervals:",
            estimates,
            "R0 and the final size, if transmission stays at its last level:",
            derived,
        ],
        result={
            "data": {
                name: {"cumulative": each.is_cumulative, "account": each.account} for name, each in counts.items()
            },
            "assumed": dataclasses.asdict(assumed) | {"start": problem.start, "priors": priors},
            "params": fit.params,
            "converged": fit.converged,
            "estimates": estimates,
            "r0": derived.iloc[0, 0],
            "derived": derived,
        },
        figures=figures,
        tables=tables,
    )
