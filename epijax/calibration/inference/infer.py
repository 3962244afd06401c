"""`infer`: a problem's posterior."""

import warnings
from typing import cast

import numpy as np

from ...optimization.search import Search
from ...support.errors import SolveError, require_count, unknown_name
from ..fitting import Fit
from ..fitting.fit import search_problem
from ..fitting.step import first_step, refined
from ..fitting.workbench import Workbench
from ..problems.problem import Problem, check_particles, objective_of, with_step
from .diagnostics import complaint
from .nuts import Sampler, run_nuts
from .posterior import Posterior
from .svi import run_svi
from .target import Frame, Target

_METHODS = ("nuts", "svi", "pmmh")
_CHECKED_DRAWS, _REFINEMENTS = 32, 2
_STEP_SLACK = 4  # Draws lie further out than the mode, and their errors average away.
_LEAST_SVI_EFFICIENCY = 0.05


def infer(
    problem: Problem | Fit,
    *,
    seed: int = 0,
    method: str = "nuts",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_accept: float = 0.85,
    progress: bool = True,
    particles: int | None = None,
) -> Posterior:
    """Sample a problem's posterior. Bounds count as uniform priors.

    The problem is fitted first. The fit's curvature preconditions the sampler, and the chains start scattered over
    every good mode that it found. A failed solve rejects the proposal. Bad diagnostics give a warning.
    A stochastic problem has no gradient, so particle marginal Metropolis-Hastings ("pmmh") takes the place of NUTS.

    Example:
        `ej.infer(problem).summary()`

    Args:
        problem: a problem, or a fit of one to start from.
        seed: the same seed gives the same draws.
        method: "nuts", or "svi" for a quick approximation, which is normal on the logit or log scale.
        chains: how many. They run on all cores.
        draws: how many each chain keeps.
        warmup: how many each discards while NUTS adapts.
        target_accept: raise it towards 1 if there are divergences.
        progress: whether to show a bar on long runs.
        particles: how many a stochastic problem's filters have. By default, as few as will do.
    """
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    for name, value, least in (("chains", chains, 1), ("draws", draws, 8), ("warmup", warmup, 10)):
        require_count(name, value, least)
    search = Search(seed, progress=progress)
    objective = objective_of(problem.problem if isinstance(problem, Fit) else problem)
    objective.require_likelihood()
    check_particles(objective, particles)
    if method == ("svi" if objective.is_stochastic else "pmmh"):
        needs = "gradients, which a stochastic problem lacks" if objective.is_stochastic else "a stochastic problem"
        raise ValueError(f"method={method!r} needs {needs}. Leave method= out.")
    if objective.is_stochastic:
        return _by_filter(problem, search, particles, chains, warmup, draws)
    bench = Workbench(objective)
    if isinstance(problem, Problem) and method == "nuts":
        # The step seldom changes, so the sampler can compile during the fit.
        likely = Target(bench.landscape(first_step(objective)).loss, Frame.plain(objective.space))
        Sampler(likely, warmup, target_accept).compiling()
    if isinstance(problem, Fit) and not objective.is_hierarchical:
        fit = problem
    else:
        unfitted = cast(Problem, problem.problem if isinstance(problem, Fit) else problem)
        fit = search_problem(unfitted, search, objective.is_hierarchical, bench)

    for attempt in range(_REFINEMENTS + 1):
        frame = Frame.around(fit)
        target = Target(bench.landscape(fit.dt).loss, frame)
        rng = np.random.default_rng(seed)
        if method == "nuts":
            sampler = Sampler(target, warmup, target_accept)
            sampler.compiling()
            bench.check.prepare(fit.dt)
            stats = run_nuts(sampler, target.starts(fit, chains, rng), draws, rng, progress)
            w = stats.pop("w")
            efficiency = 1.0
        else:
            stats = {}
            w, efficiency = run_svi(target, chains * draws, rng)
        flat = frame.values(w).reshape(chains, draws, -1)
        if (excess := _step_excess(bench, fit.dt, flat, rng)) <= 1:
            samples = objective.space.names.unpack(flat)
            posterior = Posterior(samples, stats, method, fit.dt, fit.problem, objective.fingerprint)
            if message := _complaint(posterior, len(frame.modes(fit)), efficiency):
                warnings.warn(message, stacklevel=2)
            return posterior
        if attempt < _REFINEMENTS:
            as_wide = Search(seed, starts=max(fit.starts, Search.starts), progress=progress)
            finer = with_step(cast(Problem, fit.problem), refined(fit.dt, excess))
            fit = search_problem(finer, as_wide, objective.is_hierarchical, bench)
    raise SolveError(
        "No fixed step agreed with the adaptive solver over the posterior. Tighten the fastest rates' priors."
    )


def _step_excess(bench: Workbench, dt: float, flat: np.ndarray, rng: np.random.Generator) -> float:
    """A step's error over the posterior, as a multiple of what is tolerated."""
    checked = rng.choice(flat.reshape(-1, flat.shape[-1]), _CHECKED_DRAWS)
    excesses = [bench.check.excess(x, dt) for x in checked]
    return float(np.quantile(excesses, 0.9, method="lower")) / _STEP_SLACK


def _by_filter(
    source: Problem | Fit, search: Search, particles: int | None, chains: int, warmup: int, draws: int
) -> Posterior:
    from ..filtering.chains import sample_by_filter  # It builds on this package.

    fit, problem = (source, source.problem) if isinstance(source, Fit) else (None, source)
    objective = objective_of(problem)
    sampled = sample_by_filter(objective, fit, search, particles, chains, warmup, draws)
    samples = objective.space.names.unpack(sampled.values)
    stats = {"accepted": sampled.accepted}
    posterior = Posterior(samples, stats, "pmmh", objective.dt or 0.0, problem, objective.fingerprint)
    messages = [complaint(posterior.summary().assign(divergences=0), chains), sampled.complaint]
    if message := " ".join(filter(None, messages)):
        warnings.warn(message, stacklevel=3)
    return posterior


def _complaint(posterior: Posterior, modes: int, efficiency: float) -> str | None:
    chains = len(posterior._flat)
    if posterior.method == "nuts":
        unseen = f"The fit ended in {modes} distinct places, and {chains} chains cannot start in all: use more chains."
        return complaint(posterior.summary(), chains) or (unseen if modes > chains else None)
    if modes > 1:
        return f"The fit ended in {modes} distinct places, and SVI describes only the best. Use method='nuts'."
    if efficiency < _LEAST_SVI_EFFICIENCY:
        return f"SVI approximates this posterior poorly (importance efficiency {efficiency:.1%}). Use method='nuts'."
    return None
