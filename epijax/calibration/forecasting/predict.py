"""Drawing reports from a prior or a posterior."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import require_count, require_positive
from ...models import Model
from ..draws import noisy, over_reports
from ..inference import Posterior
from ..problems import Problem
from ..problems.reports import Reports
from ..space import draw_from
from ..stored import required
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
        raise ValueError(f"forecast needs the result of ej.infer(problem), not {type(posterior).__name__}.")
    problem = required(posterior.problem)
    until = max(reports.times[-1] for reports in problem._reports) + require_positive("horizon", horizon)
    future = [reports for past in problem._reports if (reports := past.continued(until)).times.size]
    if not future:
        raise ValueError(f"No report falls due within horizon={horizon} days of the last. Look further ahead.")
    # Adaptive steps, as the fixed step was checked only on the data's days and with the fitted rates.
    return _predict(problem._with_step(None), future, _thinned(posterior, draws), scenario, noise, seed)


def predictive(source: Problem | Posterior, *, noise: bool = True, draws: int = 1000, seed: int = 0) -> Forecast:
    """Draw reports on the data's own days: from the priors of a `Problem`, or from a `Posterior`.

    The options are `forecast`'s.
    """
    if isinstance(source, Posterior):
        problem = required(source.problem)
        return _predict(problem, problem._reports, _thinned(source, draws), None, noise, seed)
    if not isinstance(source, Problem):
        raise ValueError(f"predictive needs a Problem or a Posterior, not {type(source).__name__}.")
    flat = source._space.names.pack(draw_from(source.parameters, require_count("draws", draws), seed), (draws,))
    return _predict(source._with_step(None), source._reports, flat, None, noise, seed + 1)


def _thinned(posterior: Posterior, draws: int) -> np.ndarray:
    flat = np.concatenate(posterior._flat)
    return flat[np.linspace(0, len(flat) - 1, min(len(flat), require_count("draws", draws))).astype(int)]


def _predict(
    problem: Problem, wanted: Sequence[Reports], flat: np.ndarray, scenario: Any, noise: bool, seed: int
) -> Forecast:
    names, rng = problem._space.names, np.random.default_rng(seed)

    def expected(params: dict[str, Any]) -> list[Any]:
        model = problem.model(**params)
        if scenario is not None and not isinstance(model := scenario(model), Model):
            raise ValueError(f"scenario must return a model, as model.replace(beta=...) does, not {model!r}.")
        return problem._expected(params, wanted, model)

    drawn = {
        (reports.target, reports.group): pd.DataFrame(
            (noisy(reports, means, names, flat, rng) if noise else means).T, reports.index
        )
        for reports, means in zip(wanted, over_reports(expected, names, flat), strict=True)
    }
    observed = {
        (reports.target, reports.group): pd.Series(reports.values, reports.index) for reports in problem._reports
    }
    levels = ["target", "group"]
    return Forecast(pd.concat(drawn, names=levels).rename_axis(columns="draw"), pd.concat(observed, names=levels))
