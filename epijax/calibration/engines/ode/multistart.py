"""The maximum likelihood or posterior mode by a multistart search, at a fixed step that does not shape the answer."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ....optimization.landscape import Landscape
from ....optimization.minimize import warn_if_unconverged
from ....optimization.search import NoFiniteStart, Search, SearchResult
from ....simulation.status import Status, message_of
from ....support.defaults import Default
from ....support.errors import SolveError
from ....support.running import on_threads
from ....support.warning import warn
from ...estimates import Estimate
from .effort import (
    SAME_BASIN,
    affordable_solves,
    as_good_as_the_best,
    is_costly,
    search_by_gauss_newton,
    suits_gauss_newton,
    within_means,
)
from .first_step import first_step
from .gauss_newton import GaussNewton
from .objective import Objective
from .programs import Programs
from .residuals import residual_warnings
from .standard_errors import standard_errors_at
from .step_check import refined

RIVAL_DROP = 7.0  # A mode a thousand times less likely than the best cannot matter to a posterior.
_REFINEMENTS = 6
_NEIGHBOURS = (0.003, 0.03)  # This and the next are in the coordinates u.
_SAME_PLACE = 0.1
_FEWEST_AFFORDABLE = 300  # Solves.
_PROBES = 8
_MOST_HIDDEN = 0.3  # The share of those at which the step may fail.
_MOST_FAILURES_TRIED = 64
_MOST_COSTLY_FAILURES_TRIED = 4


class Found(NamedTuple):
    """A search's result, its step or 0, and a landscape that has the curvature of its loss at the best point."""

    result: SearchResult
    dt: float
    landscape: Landscape
    warning: str | None = None


def find_mode(programs: Programs, search: Search, is_budgeted: bool = True) -> Estimate:
    """Unless it `is_budgeted`, the search runs as it is given, whatever a solve costs."""
    found = search_at_fine_step(programs, search, first_step(programs.objective), is_budgeted)
    warn_of_misfit(programs, found)
    result, dt, landscape, _ = found
    objective = programs.objective.with_step(dt)
    space = objective.space
    best = space.values(result.u)
    is_small = is_budgeted and search.init is None and isinstance(search.starts, Default) and is_costly(objective)
    if is_small and result.agreed < 2:
        warn(
            f"Solves are costly, so the search was small, and only 1 of its {len(result.ends)} starts reached the "
            "best loss. A better fit may exist: raise starts= and samples=, or give init=."
        )
    covariance, notes = standard_errors_at(objective, landscape, result.u, result.value)
    rivals = space.values(result.ends[objective.log_likelihood_drop(result.end_values, result.value) < RIVAL_DROP])
    outcome = (result.value, result.converged, result.agreed, len(result.ends))
    return Estimate(best, *outcome, covariance, notes, rivals, dt, search.monitor.evaluations, is_small)


def warn_of_misfit(programs: Programs, found: Found) -> None:
    objective = programs.objective
    best = objective.space.values(found.result.u)
    means = programs.check.expected(best, found.dt or None)
    for message in residual_warnings(objective, means, objective.space.names.unpack(best)):
        warn(message)
    if found.warning:
        warn(found.warning)
    else:
        warn_if_unconverged(found.result)


def search_at_fine_step(
    programs: Programs, search: Search, dt: float, is_budgeted: bool = True, of_posterior: bool = False
) -> Found:
    """Search, and again with a finer step for as long as the step's error or its failures may matter.

    `of_posterior` says to search the density of the unconstrained parameters.
    """
    space = programs.objective.space
    check = programs.check
    earlier = unseen = None
    for attempt in range(_REFINEMENTS + 1):
        objective = programs.objective.with_step(dt)
        is_frugal = is_budgeted and is_costly(objective)
        method = _method(programs, search, dt, is_frugal, of_posterior)
        method.prepare()  # First, as it takes longest.
        check.prepare(dt)
        if is_frugal and not attempt and (finer := _step_for_the_design(programs, search, dt)):
            dt = finer
            continue
        try:
            if isinstance(method, GaussNewton):
                result = search_by_gauss_newton(method, objective, earlier or search)
            else:
                sized = within_means(earlier or search, objective) if is_budgeted else search
                result = sized(method, objective.parameters)
        except NoFiniteStart as error:
            if attempt and not _only_the_step_fails(programs, search, dt):
                raise NoFiniteStart(f"{error}{_why_unsolved(programs, search)}") from None
            dt = refined(dt, np.inf)
            continue
        best = space.values(result.u)
        if not result.is_contradicted and (excess := check.excess(best, dt)) > 1:  # No step would mend a hidden jump.
            if is_frugal:  # A finer step moves the modes little, and a costly search cannot be made twice.
                earlier = dataclasses.replace(search, init=space.values(_merged_ends(objective, result)))
            if not isinstance(method, GaussNewton):
                dt = check.step_that_agrees(best, dt)
                continue
            dt = refined(dt, excess)
            if check.excess(best, dt) <= 1:
                continue
            return _by_adaptive_steps(programs, earlier or search, best)
        if (beyond := _beyond_the_step(programs, result, dt, search, is_frugal)) is not None:
            if attempt < _REFINEMENTS and (finer := _affordable_step_at(programs, beyond, dt)):
                dt = finer
                earlier = None
                continue
            result = dataclasses.replace(result, converged=False)
            unseen = (
                f"The search did not converge: its fixed step fails at {space.names.plain(beyond)}, near which there "
                "may be a better fit, and a finer one would take too long. Lower the bounds of the fastest rates, or "
                "give the problem solver=diffrax.Kvaerno5()."
            )
        landscape = method.linearised_at(result.u, search.monitor) if isinstance(method, GaussNewton) else method
        return Found(result, dt, landscape, unseen)
    raise SolveError(
        f"Even dt={dt:g} does not agree with the adaptive solver at the best fit. Declare any jump in time with "
        "ej.Step. If some rates are far faster than the rest, give the problem solver=diffrax.Kvaerno5()."
    )


def _merged_ends(objective: Objective, result: SearchResult) -> np.ndarray:
    """With the best in the place of each that came to the same point, so that those are followed only once."""
    is_near = np.abs(result.ends - result.u).max(axis=1) < _SAME_PLACE
    is_same = is_near & as_good_as_the_best(objective, result.end_values, SAME_BASIN)
    return np.where(is_same[:, None], result.u, result.ends)


def _by_adaptive_steps(programs: Programs, search: Search, best: np.ndarray) -> Found:
    """Finite differences need no fixed step, and see a switch in the flows that would hide from a derivative."""
    programs.check.require_exact(best)
    method = programs.gauss_newton(None)
    result = search_by_gauss_newton(method, programs.objective.with_step(None), search)
    return Found(result, 0.0, method.linearised_at(result.u, search.monitor))


def _method(
    programs: Programs, search: Search, dt: float, is_frugal: bool, of_posterior: bool
) -> Landscape | GaussNewton:
    if of_posterior:  # The sampler needs gradients anyway.
        return programs.posterior_landscape(dt)
    if is_frugal and search.optimizer is None and suits_gauss_newton(programs.objective.with_step(dt)):
        return programs.gauss_newton(dt)
    return programs.landscape(dt)


def _step_for_the_design(programs: Programs, search: Search, dt: float) -> float | None:
    """A finer one, if this fails on much of the design. A costly search is made once, so must see the whole."""
    if search.init is not None:
        return None
    probes = _starts(programs.objective, search)[:_PROBES]
    failed = probes[[each.status != Status.OK for each in on_threads(programs.check.program(dt).solved, probes)]]
    if len(failed) <= _MOST_HIDDEN * len(probes):
        return None
    steps = [_affordable_step_at(programs, x, dt) for x in failed[:_MOST_COSTLY_FAILURES_TRIED]]
    return min(filter(None, steps), default=None)


def _affordable_step_at(programs: Programs, x: np.ndarray, dt: float) -> float | None:
    """A finer one that does not fail at a point, if a search can be made with it."""
    finer = programs.check.step_that_holds(x, dt)
    return finer if finer and affordable_solves(programs.objective.with_step(finer)) >= _FEWEST_AFFORDABLE else None


def _only_the_step_fails(programs: Programs, search: Search, dt: float) -> bool:
    """Whether a start can be solved, but not with this step, and a finer one is within reach."""
    beyond = programs.check.cut_off(_starts(programs.objective, search)[:_MOST_COSTLY_FAILURES_TRIED], dt, np.inf)
    return beyond is not None and programs.check.step_that_holds(beyond, dt) is not None


def _why_unsolved(programs: Programs, search: Search) -> str:
    """Nothing if the model can be solved at the first start, and only its likelihood fails."""
    status = Status(int(programs.check.program(None).solved(_starts(programs.objective, search)[0]).status))
    message = (
        message_of(status)
        .replace("pass solver=", "give the problem solver=")
        .replace("; otherwise raise max_steps", "")
    )
    return "" if status == Status.OK else f" There, with adaptive steps: {message}"


def _starts(objective: Objective, search: Search) -> np.ndarray:
    space = objective.space
    return space.values(search.design(space, objective.parameters)) if search.init is None else search.init


def _beyond_the_step(
    programs: Programs, result: SearchResult, dt: float, search: Search, is_frugal: bool
) -> np.ndarray | None:
    """A point that the search could not see because its step fails there, and that may hold a better fit.

    It is next to the best point, or it is a point of the design that would have been among the starts.
    """
    objective = programs.objective
    space = objective.space
    axes = np.eye(result.u.size)[objective.in_model]
    distances = _NEIGHBOURS[-1:] if is_frugal else _NEIGHBOURS
    neighbours = np.concatenate([result.u + side * distance * axes for distance in distances for side in (-1, 1)])
    if (beyond := programs.check.cut_off(space.values(neighbours), dt, np.inf)) is not None:
        return beyond
    failed = result.design[np.isinf(result.screened)]
    if search.init is not None:
        return programs.check.cut_off(space.values(failed), dt, np.inf)
    ranked = np.sort(result.screened[np.isfinite(result.screened)])
    ceiling = ranked[ranked.size // 64]
    tried = _MOST_COSTLY_FAILURES_TRIED if is_frugal else _MOST_FAILURES_TRIED
    return programs.check.cut_off(space.values(failed[:tried]), dt, ceiling)
