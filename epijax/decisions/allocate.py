"""`allocate`: whom to vaccinate."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..calibration import Fit, Posterior, over_draws
from ..calibration.problem import specification_of
from ..models import Model
from ..models.model import group_labels, living_of, require_model
from ..optimization.batches import Batches
from ..optimization.draws import Draws
from ..optimization.search import Search
from ..support.errors import SolveError, require_positive, require_seed, unknown_name, warn_if_unused
from ..support.inputs import refuse_masked
from ..support.types import Seed
from ..support.warning import warn
from ..tracing import CALLS_IN_A_SEARCH, capture, expecting_calls, serial
from .allocation import Allocation
from .outcome import ByGroup, VaccinationObjective, by_group
from .splits import BudgetSet, best_splits
from .vaccination import Vaccine

_USUAL_DRAWS = 200
_ROUGH_DRAWS = 4
_MOST_CHECKING_DRAWS = 1000
_STEP_ERROR = 1e-3
_ROUNDING = 1e-9


@serial
def allocate(
    model: Model | Fit | Posterior,
    doses: ArrayLike,
    series: str | Mapping[str, Any] = "infections",
    *,
    efficacy: ByGroup = 1.0,
    leaky: bool = False,
    uptake: ByGroup = 1.0,
    into: str | None = None,
    days: float | None = None,
    dt: float | None = None,
    draws: int = _USUAL_DRAWS,
    seed: Seed = 0,
    samples: int = 256,
    starts: int = 8,
    max_steps: int = 500,
) -> Allocation:
    """The split of `doses` among the groups that minimises a series. The search is global.

    Each dose goes to one person of the first compartment, at t = 0, and its protection lasts.

    Example:
        `ej.allocate(model, 2e6).doses`, or `ej.allocate(model, [1e6, 2e6], {"infections": fatality}, efficacy=0.8)`

    Args:
        model: any model, or a fit. For a posterior, the mean over its draws is minimised.
        doses: how many there are, or a list of budgets.
        series: a series, summed over the groups; or a dict of series, each with a weight or one for each group.
        efficacy: the share of the vaccinated who are fully protected. It may differ by group.
        leaky: whether `efficacy` instead lowers everyone's rate of infection by that share.
        uptake: the most that can be vaccinated, as a share of each group's population.
        into: a compartment of the model's own for the protected, whose flows then say what becomes of them.
        days: the day on which to read the series. The default is the final size, or day 365 if there is none.
        dt: the step, where the model must be integrated. By default one is found that agrees with adaptive steps.
        draws: the most draws of a posterior that the search sees. The result is measured on others.
        seed: of the search and of the draws.
        samples: the points that are screened for each budget, as in `minimize`.
        starts: how many of those start a local search.
        max_steps: the most steps of each local search.

    Returns:
        An `Allocation`, with the `doses` of each group and the outcome, beside those of a proportional split.
    """
    search = Search(require_seed(seed), samples, starts, max_steps)
    source, build = _models(model)
    is_uncertain = isinstance(model, Posterior)
    warn_if_unused("without a posterior", draws=not is_uncertain and draws != _USUAL_DRAWS)
    halves = source.split(draws, search.seed) if is_uncertain else ([0], [0])
    seen, unseen = (source.rows[places] for places in halves)
    example = build(source.names.unpack(seen[0]))
    vaccine = _vaccine(example, efficacy, leaky, into)
    days = None if days is None else require_positive("days", days)
    outcome = VaccinationObjective(vaccine, _weights(series, example), days, dt)

    people, susceptible = _people(source, build, is_uncertain)
    room = np.minimum(_share("uptake", uptake, example) * people, susceptible).ravel()
    budgets = _budgets(doses, people.sum(), room.sum())
    spent = np.minimum(budgets.ravel(), room.sum()) / people.sum()
    splits = BudgetSet(people.ravel() / people.sum(), room / np.where(room > 0, people.ravel(), 1))
    outcome = outcome.suited_to(example)
    is_stepless = not outcome.integrates(example)
    warn_if_unused("on a final size that needs no integration", dt=is_stepless and dt is not None)

    def at(outcome: VaccinationObjective, coverage: Array, draw: Array) -> Array:
        return outcome(build(source.names.unpack(draw)), coverage.reshape(people.shape) * people)[None]

    sizes = people.size, seen.shape[1]
    shapes = [jax.ShapeDtypeStruct((size,), jnp.result_type(float)) for size in sizes]
    with expecting_calls(CALLS_IN_A_SEARCH):
        batches = Batches(capture(functools.partial(at, outcome), *shapes), *sizes)
    rough = functools.partial(batches.means, draws=seen[:_ROUGH_DRAWS], weights=np.ones(1))
    full = functools.partial(batches.means, draws=seen, weights=np.ones(1)) if is_uncertain else None
    winners = best_splits(splits, spent, rough, full, search)
    if winners is None:
        outcome(example, jnp.asarray(splits.proportional(spent)[-1].reshape(people.shape) * people), throw=True)
        raise SolveError("The outcome or its gradient is NaN for every split, in the model or in some of its draws.")
    if not winners.converged.all():
        warn("The search did not converge: the outcome was still falling. Raise max_steps.")

    proportional = splits.proportional(spent)
    coverages = np.stack([winners.coverage, proportional, np.zeros_like(proportional)])
    outcomes = _measured(batches, coverages, unseen[:_MOST_CHECKING_DRAWS])
    if outcome.dt is not None and outcome.integrates(example):
        checked = build(source.names.unpack(unseen[0]))
        _check_step(outcome, checked, winners.coverage.reshape(-1, *people.shape) * people, outcomes[0, :, 0])

    def shaped(coverage: np.ndarray) -> np.ndarray:
        return coverage.reshape((*budgets.shape, *people.shape))

    return Allocation(
        budgets=budgets[()],
        doses=shaped(winners.coverage) * people,
        coverage=shaped(winners.coverage),
        proportional_doses=shaped(proportional) * people,
        unused=np.maximum(budgets - room.sum(), 0)[()],
        converged=winners.converged.reshape(budgets.shape)[()],
        agreed=winners.agreed.reshape(budgets.shape)[()],
        starts=starts,
        days=outcome.days,
        groups=group_labels(example),
        _series=series if isinstance(series, str) else f"weighted {' and '.join(series)}",
        _outcomes=outcomes.reshape((len(coverages), *budgets.shape, -1)),
    )


def _models(model: Model | Fit | Posterior) -> tuple[Draws, Callable[[Mapping[str, Any]], Model]]:
    """The draws, and the model at one of them."""
    if isinstance(model, Posterior):
        return Draws.of(model), specification_of(model.problem).model
    model = model.model if isinstance(model, Fit) else model
    require_model(model)
    return Draws.certain(), lambda _: model


def _people(source: Draws, build: Callable[..., Model], is_uncertain: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each group's population, and the susceptible that it has in every draw."""

    def counts(params: Mapping[str, Any]) -> dict[str, Array]:
        model = build(params)
        return {"people": model.population, "susceptible": model.initial_state()[model.compartments[0]]}

    if not is_uncertain:
        people, susceptible = (np.asarray(each, dtype=float) for each in counts({}).values())
        return people, susceptible
    drawn = over_draws(counts, source.names, source.rows)
    return np.asarray(np.median(drawn["people"], axis=0)), np.asarray(drawn["susceptible"].min(axis=0))


def _vaccine(model: Model, efficacy: ByGroup, leaky: bool, into: str | None) -> Vaccine:
    if into is not None and into not in living_of(model)[1:]:
        raise unknown_name("compartment in into", into, living_of(model)[1:])
    if into is not None and leaky:
        raise ValueError(f"With into={into!r}, the model's own flows say how leaky the vaccine is. Leave leaky out.")
    return Vaccine(_share("efficacy", efficacy, model), bool(leaky), into)


def _share(name: str, value: ByGroup, model: Model) -> np.ndarray:
    shares = by_group(name, value, model)
    if ((shares < 0) | (shares > 1)).any():
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.8, not {value!r}.")
    return shares


def _weights(series: str | Mapping[str, ByGroup], model: Model) -> dict[str, np.ndarray]:
    weights = {series: 1.0} if isinstance(series, str) else series
    if not isinstance(weights, Mapping) or not weights:
        raise ValueError(f"series must be a name, or a dict such as {{'infections': fatality}}, not {series!r}.")
    return {name: by_group(f"The weight of {name!r}", weight, model, default=0.0) for name, weight in weights.items()}


def _budgets(doses: ArrayLike, people: float, room: float) -> np.ndarray:
    refuse_masked("doses", doses)
    try:
        budgets = np.array(doses, dtype=float)
    except (TypeError, ValueError):
        budgets = np.zeros(0)
    if budgets.ndim > 1 or not budgets.size or np.isnan(budgets).any():
        raise ValueError(f"doses must be a number, or a list of budgets, not {doses!r}.")
    if budgets.min() < 0:
        raise ValueError(f"doses cannot be negative, but is {budgets.min():,.10g}.")
    if budgets.max() > people * (1 + _ROUNDING) or not people:
        raise ValueError(
            f"There are more doses, {budgets.max():,.10g}, than people, {people:,.10g}. "
            f"A dose is one person vaccinated, and at most {room:,.10g} can be."
        )
    if budgets.max() > room * (1 + _ROUNDING):
        warn(
            f"Only {room:,.10g} people are susceptible and within uptake, so {budgets.max() - room:,.10g} doses "
            "are unused."
        )
    return budgets


def _measured(batches: Batches, coverages: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The outcome of each coverage in each draw, which is the last axis."""
    points = coverages.reshape(-1, coverages.shape[-1])
    outputs, _ = batches(np.repeat(points, len(draws), axis=0), np.tile(draws, (len(points), 1)), np.ones((1, 1)))
    if not np.isfinite(outputs).all():
        message = "Some outcomes are NaN, as the model could not be solved for them. If it is integrated, lower dt."
        warn(message)
    return outputs.reshape(*coverages.shape[:-1], len(draws))


def _check_step(outcome: VaccinationObjective, model: Model, doses: np.ndarray, stepped: np.ndarray) -> None:
    for own, value in zip(doses, stepped, strict=True):
        exact = float(outcome.exact(model, jnp.asarray(own), throw=True))
        if abs(value - exact) > _STEP_ERROR * abs(exact):
            message = (
                f"With dt={outcome.dt:g} the outcome is {value:.6g}, but adaptive steps give {exact:.6g}. Lower dt."
            )
            warn(message)
            return
