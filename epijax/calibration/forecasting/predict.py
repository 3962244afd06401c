"""Drawing reports from a prior or a posterior."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import require_count, require_positive
from ...models import Model
from ..draws import noisy, over_reports
from ..inference import Posterior
from ..priors import draw_from
from ..problems.objective import Objective
from ..problems.problem import Problem, objective_of
from ..problems.reports import Reports
from .result import Forecast


def forecast(
    posterior: Posterior,
    horizon: float,
    *,
    scenario: Callable[[Model], Model] | None = None,
    noise: bool = True,
    draws: int = 1000,
    seed: int = 0,
) -> Forecast:
    """Draw each observation's reports for `horizon` days after the data's last row, at its usual spacing.

    Example:
        `ej.forecast(posterior, 28, scenario=lambda model: model.replace(beta=model.beta * ej.Step([40], [1, 0.5])))`

    Args:
        posterior: the result of `infer`.
        horizon: how many days.
        scenario: changes each draw's model, for a what-if. The whole run is repeated with it, from t = 0.
        noise: whether to add the observation noise. Without it the draws are of the expected reports.
        draws: how many of the posterior's draws to use, at most.
        seed: for the noise.
    """
    if not isinstance(posterior, Posterior):
        raise ValueError(f"forecast needs a Posterior, from ej.infer(problem or fit), not {type(posterior).__name__}.")
    objective = objective_of(posterior.problem)
    until = objective.last_day + require_positive("horizon", horizon)
    future = [reports for past in objective.reports if (reports := past.continued(until)).times.size]
    if not future:
        raise ValueError(f"No report falls due within horizon={horizon} days of the last. Look further ahead.")

    def build(**params: Any) -> Model:
        model = objective.model(params)
        if scenario is not None and not isinstance(model := scenario(model), Model):
            raise ValueError(f"scenario must return a model, as model.replace(beta=...) does, not {model!r}.")
        return model

    # Adaptive steps, as the fixed step was checked only on the data's days and with the fitted rates.
    ahead = dataclasses.replace(objective, build=build, reports=future, dt=None)
    return _predict(ahead, objective.reports, _thinned(posterior, draws), noise, seed)


def predictive(source: Problem | Posterior, *, noise: bool = True, draws: int = 1000, seed: int = 0) -> Forecast:
    """Draw reports on the data's own days: from the priors of a `Problem`, or from a `Posterior`.

    The options are `forecast`'s.
    """
    if isinstance(source, Posterior):
        objective = objective_of(source.problem)
        return _predict(objective, objective.reports, _thinned(source, draws), noise, seed)
    if not isinstance(source, Problem):
        raise ValueError(f"predictive needs a Problem or a Posterior, not {type(source).__name__}.")
    objective = objective_of(source).with_step(None)
    flat = objective.space.names.pack(draw_from(source.parameters, require_count("draws", draws), seed), (draws,))
    return _predict(objective, objective.reports, flat, noise, seed + 1)


def _thinned(posterior: Posterior, draws: int) -> np.ndarray:
    flat = np.concatenate(posterior._flat)
    return flat[np.linspace(0, len(flat) - 1, min(len(flat), require_count("draws", draws))).astype(int)]


def _predict(objective: Objective, data: Sequence[Reports], flat: np.ndarray, noise: bool, seed: int) -> Forecast:
    names, rng, drawn = objective.space.names, np.random.default_rng(seed), {}
    for reports, means in zip(objective.reports, over_reports(objective.expected, names, flat), strict=True):
        values = noisy(reports, means, names, flat, rng) if noise else means
        drawn[reports.target, reports.group] = pd.DataFrame(values.T, reports.index)
    observed = {(reports.target, reports.group): pd.Series(reports.values, reports.index) for reports in data}
    levels = ["target", "group"]
    return Forecast(pd.concat(drawn, names=levels).rename_axis(columns="draw"), pd.concat(observed, names=levels))
