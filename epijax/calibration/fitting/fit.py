"""`fit`: a problem's best parameters, at a step that is fine enough."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...optimization.minimize import described
from ...optimization.search import NoFiniteStart, Search
from ...support.errors import SolveError
from ..problems.problem import Problem, check_particles, objective_of, with_step
from .curvature import complaint, curvature_at, log_likelihood_drop
from .residuals import doubts_of
from .result import Fit
from .step import first_step, refined
from .workbench import Workbench

_REFINEMENTS = 4
_RIVAL_DROP = 7.0  # A mode a thousand times less likely than the best cannot matter to a posterior.


def fit(
    problem: Problem,
    *,
    seed: int = 0,
    samples: int = Search.samples,
    starts: int = Search.starts,
    max_steps: int = Search.max_steps,
    optimizer: Any = None,
    progress: bool = True,
    particles: int | None = None,
) -> Fit:
    """Minimise a problem's loss: the maximum likelihood, or with priors the posterior's mode.

    The search and its options are `minimize`'s. It uses a fixed step, which is compared with the adaptive solver at the
    answer and refined if need be. A warning names the parameters that sit on a bound or are not identified,
    and another says if the residuals are too large for the noise or come in long runs.
    A stochastic problem is searched without gradients, by filters of so many `particles`: by default as few as will do.

    Example:
        `ej.fit(problem).summary()`
    """
    check_particles(objective_of(problem), particles)
    if problem.stochastic:
        from ..filtering.maximum import fit_by_filter  # It builds on this package.

        return fit_by_filter(problem, Search(seed, samples, starts, max_steps, optimizer, progress), particles)
    result = search_problem(problem, Search(seed, samples, starts, max_steps, optimizer, progress))
    if message := complaint(list(result.covariance.index), result._notes):
        warnings.warn(message, stacklevel=2)
    return result


def search_problem(problem: Problem, search: Search, uncentred: bool = False, bench: Workbench | None = None) -> Fit:
    objective = objective_of(problem)
    bench = bench or Workbench(objective)
    space = objective.space
    dt = first_step(objective)
    for attempt in range(_REFINEMENTS + 1):
        objective = objective.with_step(dt)
        landscape = bench.landscape(dt, uncentred)
        landscape.prepare()  # First, as it takes longest.
        bench.check.prepare(dt)
        try:
            outcome = search(landscape, objective.parameters)
        except NoFiniteStart:
            if attempt:  # So a coarse step was not the cause.
                raise
            dt = refined(dt, np.inf)
            continue
        best = space.values(outcome.u)
        if not outcome.is_contradicted and bench.check.excess(best, dt) > 1:  # No step would mend a hidden jump.
            dt = bench.check.step_that_agrees(best, dt)
            continue
        for doubt in doubts_of(objective, bench.check.expected(best, dt), space.names.unpack(best)):
            warnings.warn(doubt, stacklevel=3)
        curvature = curvature_at(objective, landscape, outcome.u, outcome.value)
        labels = space.names.labels
        is_rival = log_likelihood_drop(objective, outcome.end_values, outcome.value) < _RIVAL_DROP
        return Fit(
            *described(outcome, space),
            covariance=pd.DataFrame(curvature.covariance, index=labels, columns=labels),
            dt=dt,
            problem=with_step(problem, dt),
            _data=objective.fingerprint,
            _notes=curvature.notes,
            _bounds=np.array([space.lower, space.upper]),
            _rivals=space.values(np.vstack([outcome.u, outcome.ends[is_rival]])),
        )
    raise SolveError(
        f"Even dt={objective.dt:g} does not agree with the adaptive solver at the best fit. Bound the fastest rates "
        "more tightly, and declare any jump in time with ej.Step."
    )
