"""Drawing reports from a prior or a posterior."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...models import Model
from ...optimization.priors import draw_from
from ...support.errors import require_count, require_positive
from ..draws import noisy, over_reports
from ..filtering.ahead import means_ahead, means_from_start
from ..fitting import Fit
from ..fitting.curvature import NOT_IDENTIFIED
from ..inference import Posterior
from ..inference.target import Frame
from ..problems.objective import Objective
from ..problems.problem import Problem, check_particles, objective_of
from ..problems.reports import Reports
from ..problems.surveys import Binomial
from .result import Forecast
from .source import Continuable
from .totals import continued_totals, with_last_report

_COMPARED_TIMES = 64


def forecast(
    source: Posterior | Fit | Continuable,
    horizon: float,
    *,
    scenario: Callable[[Model], Model] | None = None,
    noise: bool = True,
    draws: int = 1000,
    seed: int = 0,
    particles: int | None = None,
) -> Forecast:
    """Draw each observation's reports for `horizon` days after the data's last row, at its usual spacing.

    A running total goes on from its last report. A survey that was made only once is left out.

    Example:
        `ej.forecast(posterior, 28, scenario=lambda model: model.replace(beta=model.beta * ej.Step([40], [1, 0.5])))`

    Args:
        source: the result of `track`, a posterior, or a fit. A fit's parameters are drawn from a normal
            approximation, which is quick, but poor where its standard errors are large.
        horizon: how many days.
        scenario: changes each draw's model, for a what-if. The whole run is repeated with it, and its times count
            from t = 0. A warning says if it changes the days that were fitted. After `track`, or by chance, it
            acts only from the last report on.
        noise: whether to add the observation noise. Without it the draws are of the expected reports.
        draws: how many draws of the parameters to use, at most.
        seed: for the noise, and for the parameters of a fit.
        particles: how many a stochastic problem's filters have: 2,000 by default. Its runs continue from the filtered
            particles, and a scenario acts only from then on.
    """
    if isinstance(source, Continuable):
        return source._forecast(
            require_positive("horizon", horizon), scenario, noise, require_count("draws", draws), seed
        )
    if not isinstance(source, Posterior | Fit):
        raise ValueError(f"forecast needs the result of ej.track, ej.infer or ej.fit, not {type(source).__name__}.")
    objective, flat = objective_of(source.problem), _parameters(source, draws, seed)
    until = objective.last_day + require_positive("horizon", horizon)
    regular = [past for past in objective.reports if not _is_one_survey(past)] or objective.reports
    pairs = [(past, past.continued(until)) for past in regular]
    future = [reports for _, reports in pairs if reports.times.size]
    if not future:
        raise ValueError(f"No report falls due within horizon={horizon} days of the last. Look further ahead.")

    def build(**params: Any) -> Model:
        model = objective.model(params)
        if scenario is not None and not isinstance(model := scenario(model), Model):
            raise ValueError(f"scenario must return a model, as model.replace(beta=...) does, not {model!r}.")
        return model

    check_particles(objective, particles)
    if objective.is_stochastic:
        means, flat = means_ahead(objective, future, build, flat, draws, particles, np.random.default_rng([seed, 2]))
        return _predict(dataclasses.replace(objective, reports=future), objective.reports, flat, noise, seed, means)
    params = objective.space.names.unpack(flat[0])
    if scenario is not None and _differ_before(objective.last_day, objective.model(params), build(**params)):
        warnings.warn(
            f"The scenario changes the model before the data end, on day {objective.last_day:g} counted from t = 0. "
            "So this shows what would have happened. To change only the future, use ej.Step from that day on.",
            stacklevel=2,
        )
    else:  # What was reported binds the future, though not another past.
        future = [with_last_report(due, past) if due.is_total else due for past, due in pairs if due.times.size]
    # Adaptive steps, as the fixed step was checked only on the data's days and with the fitted rates.
    ahead = dataclasses.replace(objective, build=build, reports=future, dt=None)
    return _predict(ahead, objective.reports, flat, noise, seed, is_future=True)


def predictive(source: Problem | Posterior | Fit, *, noise: bool = True, draws: int = 1000, seed: int = 0) -> Forecast:
    """Draw reports on the data's own days: from the priors of a `Problem`, or from a `Posterior` or a `Fit`.

    The options are `forecast`'s.
    """
    if not isinstance(source, Problem | Posterior | Fit):
        raise ValueError(f"predictive needs a Problem, a Posterior or a Fit, not {type(source).__name__}.")
    objective = objective_of(source).with_step(None) if isinstance(source, Problem) else objective_of(source.problem)
    flat = _parameters(source, draws, seed)
    means = means_from_start(objective, flat, np.random.default_rng([seed, 2])) if objective.is_stochastic else None
    return _predict(objective, objective.reports, flat, noise, seed, means)


def _parameters(source: Problem | Posterior | Fit, draws: int, seed: int) -> np.ndarray:
    """A row for each draw."""
    draws = require_count("draws", draws)
    if isinstance(source, Problem):
        return objective_of(source).space.names.pack(draw_from(source.parameters, draws, seed), (draws,))
    if isinstance(source, Posterior):
        flat = np.concatenate(source._flat)
        return flat[np.linspace(0, len(flat) - 1, min(len(flat), draws)).astype(int)]
    objective_of(source.problem).require_likelihood()
    if objective_of(source.problem).is_stochastic:  # Its search leaves a rough sample of the posterior.
        return np.random.default_rng(seed).choice(source._rivals, draws)
    if vague := ", ".join(source.covariance.index[np.isinf(np.diag(source.covariance))]):
        raise ValueError(f"The fit has no standard errors for {vague}, so it cannot be drawn from. Use ej.infer(fit).")
    if loose := ", ".join(source.covariance.index[np.array(source._notes) == NOT_IDENTIFIED]):
        warnings.warn(
            f"The data do not identify {loose}, so a normal approximation may give intervals that are far off. "
            "Use ej.infer(fit) in place of the fit.",
            stacklevel=3,
        )
    return Frame.around(source).values(np.random.default_rng(seed).normal(size=(draws, len(source.covariance))))


def _is_one_survey(reports: Reports) -> bool:
    return reports.times.size == 1 and isinstance(reports.source.noise, Binomial)


def _differ_before(day: float, model: Model, other: Model) -> bool:
    times = np.linspace(0, day, _COMPARED_TIMES, endpoint=False)
    ours, theirs = map(jax.tree.leaves, _sampled((model, other), times))
    if len(ours) != len(theirs):
        return True
    # Transposed, a number at each time can be compared with a value for each group at each time.
    return not all(np.allclose(np.transpose(a), np.transpose(b), atol=0) for a, b in zip(ours, theirs, strict=True))


@jax.jit
def _sampled(models: tuple[Model, ...], times: Any) -> list[Model]:
    return [jax.vmap(model.at)(times) for model in models]


def _predict(
    objective: Objective,
    data: Sequence[Reports],
    flat: np.ndarray,
    noise: bool,
    seed: int,
    expected: Any = None,
    is_future: bool = False,
) -> Forecast:
    """`expected` are each set of reports' means at each draw, where they are not the deterministic model's."""
    names = objective.space.names
    rng = np.random.default_rng([seed, 1])
    drawn, lengths = {}, []
    expected = expected or over_reports(objective.expected, names, flat)
    for reports, means in zip(objective.reports, expected, strict=True):
        index = reports.index
        if is_future and reports.present[0]:
            values = continued_totals(reports, means, names, flat, rng if noise else None)
            index = index[1:]
        else:
            values = noisy(reports, means, names, flat, rng) if noise else means
        drawn[reports.target, reports.group] = pd.DataFrame(values.T, index)
        lengths.append(np.full(len(index), np.nan) if reports.since is None else reports.times - reports.since)
    observed = {(reports.target, reports.group): pd.Series(reports.values, reports.index) for reports in data}
    levels = ["target", "group"]
    table = pd.concat(drawn, names=levels).rename_axis(columns="draw")
    return Forecast(table, pd.concat(observed, names=levels), pd.Series(np.concatenate(lengths), table.index))
