"""`particle_filter`: a stochastic problem's likelihood at given parameters."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ...simulation import Ensemble, Status
from ...simulation.status import message_of
from ...simulation.stochastic.counting import require_countable
from ...support.errors import SolveError, require_count, unknown_name
from ...tracing import is_traced
from ..problems.objective import Objective
from ..problems.problem import Problem, objective_of
from .bootstrap import Sizes, filter_at
from .collapse import collapse_in, log_mean_exp, report_table
from .kernel import Kernel
from .result import Filtered
from .sensors import due_at

_KEPT_STATES = 1000


def particle_filter(
    problem: Problem, params: Mapping[str, Any], *, particles: int = 2000, replicates: int = 4, seed: int = 0
) -> Filtered:
    """Estimate a stochastic problem's log-likelihood, and the hidden states, at given parameters.

    If the filter collapses, a warning says at which report. Where no particle can give a report at all, the
    log-likelihood is minus infinity.

    Example:
        `ej.particle_filter(problem, {"beta": 0.6, "gamma": 0.2}, particles=5000).log_likelihood`

    Args:
        problem: one with `stochastic=True`.
        params: a value for each of its parameters.
        particles: how many each replicate has.
        replicates: how many independent filters run, on all cores. Their spread gives the Monte Carlo error.
        seed: the same seed gives the same result.
    """
    objective = objective_of(problem)
    if not objective.is_stochastic:
        raise ValueError("particle_filter needs ej.Problem(..., stochastic=True). Without chance, use problem.loss.")
    flat = _packed(objective, params)
    require_countable(objective.model(objective.space.names.unpack(flat)))
    kept = -(-_KEPT_STATES // require_count("replicates", replicates))
    sizes = Sizes(require_count("particles", particles, 2), min(particles, kept))
    kernel = Kernel(lambda params, key: filter_at(objective, params, key, sizes)[:2], objective.space.names)
    passes = kernel.over(np.tile(flat, (replicates, 1)), np.random.default_rng(require_count("seed", seed, 0)))
    for _, states in passes:
        require_success(states.status)

    verdicts = jax.tree.map(lambda *parts: np.stack(parts), *(verdict for verdict, _ in passes))
    table = report_table(objective, verdicts, objective.times)
    if message := collapse_in(table, particles):
        warnings.warn(message, stacklevel=2)
    totals = verdicts.shares.sum(axis=(1, 2))
    states = _pooled(objective, [states for _, states in passes])
    reports = table.drop(columns=["weight", "highest", "order"])
    return Filtered(float(log_mean_exp(totals)), _jackknife(totals), states, reports, problem.start)


def require_success(status: Any) -> None:
    if status:
        raise SolveError(message_of(Status(int(status))))


def _packed(objective: Objective, params: Any) -> np.ndarray:
    names = objective.space.names
    if not isinstance(params, Mapping):
        raise ValueError(f"params must map each parameter to a value, as fit.params does, not {params!r}.")
    if is_traced(dict(params)):
        raise ValueError(
            "particle_filter has no derivative, and cannot run under jit, vmap or sweep. Call it in a loop: it "
            "compiles once and uses all cores. To maximise it, use ej.fit."
        )
    for name in params.keys() - objective.parameters.keys():
        raise unknown_name("parameter", name, objective.parameters)
    for name, shape in names.shapes:
        if name not in params:
            raise ValueError(f"The filter needs {name!r}, which params does not supply.")
        if np.shape(params[name]) != shape or not np.isfinite(params[name]).all():
            raise ValueError(f"params[{name!r}] must be finite and have shape {shape}, but is {params[name]!r}.")
    return names.pack(params)


def _jackknife(totals: np.ndarray) -> float:
    if totals.size < 2:
        return np.nan
    without = np.array([log_mean_exp(np.delete(totals, number)) for number in range(totals.size)])
    return float(np.sqrt((totals.size - 1) * without.var())) if np.isfinite(without).all() else np.inf


def _pooled(objective: Objective, replicates: list[Ensemble]) -> Ensemble:
    """The replicates' kept particles at the reports' times, as runs."""
    first, times = replicates[0], objective.times
    due = np.unique(np.concatenate([due_at(reports, times) for reports in objective.reports]))
    series = {
        name: np.moveaxis(np.concatenate([states[name][due] for states in replicates], axis=-1), -1, 0)
        for name in first.names
    }
    return jax.device_put(dataclasses.replace(first, _series=series, times=times[due]))
