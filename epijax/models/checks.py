"""What a model's shapes and values must satisfy."""

import operator
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import Condition, non_negative
from .schedules import Combination, Piecewise, is_schedule, schedules_in

_MOBILITIES = ("mobility", "infectious_mobility")


def check_shapes(population: Array, rates: Mapping[str, Any], initial: Mapping[str, Array]) -> None:
    groups = population.shape
    if population.ndim > 1 or population.size == 0:
        raise ValueError(f"population must be a number or a list with one for each group, but has shape {groups}.")
    _check_transmission_shapes(groups, rates)
    by_group = {name: rate for name, rate in rates.items() if name not in ("beta", *_MOBILITIES)}
    for name, value in (by_group | {f"initial[{name!r}]": count for name, count in initial.items()}).items():
        if value.shape not in ((), groups):
            wanted = (
                f"one number or one for each of the {groups[0]} groups" if groups else "one number, as population is"
            )
            raise ValueError(f"{name} has shape {value.shape}, but must be {wanted}.")


def _check_transmission_shapes(groups: tuple[int, ...], rates: Mapping[str, Any]) -> None:
    beta = rates["beta"].shape
    if "mobility" in rates:
        mobility = rates["mobility"].shape
        if len(mobility) != 2 or mobility[:1] != groups:
            raise ValueError(f"mobility has shape {mobility}, but needs a row for each group in population {groups}.")
        if (other := rates.get("infectious_mobility", rates["mobility"]).shape) != mobility:
            raise ValueError(f"infectious_mobility has shape {other}, but must match mobility, {mobility}.")
        if beta not in ((), mobility[1:]):
            raise ValueError(
                f"beta has shape {beta}, but with mobility it has one value for each of {mobility[1]} places."
            )
    elif "infectious_mobility" in rates:
        raise ValueError("infectious_mobility needs mobility too, which then describes everyone else.")
    elif not groups and beta:
        raise ValueError(f"beta has shape {beta}, but population is one number. List a population for each group.")
    elif groups and beta != groups * 2 and not (groups == (1,) and beta in ((), (1,))):
        raise ValueError(
            f"beta has shape {beta}, but {groups[0]} groups need a matrix of shape {groups * 2} "
            "(the row is infected, the column infects), or mobility=. For groups that never meet, use jnp.diag(beta)."
        )


def rate_conditions(name: str, rate: Any, is_fraction: bool, times: Array | None) -> Iterator[Condition]:
    """Functions of time can only be sampled, so they are checked at `times`, if those are given."""
    if isinstance(rate, Combination):
        for schedule in schedules_in(rate):
            if isinstance(schedule, Piecewise):
                yield from schedule.conditions()
        if rate.combine is operator.mul and not is_fraction and name not in _MOBILITIES:  # Far cheaper than sampling.
            for factor in rate.parts:
                yield from rate_conditions(f"Each factor of {name}", factor, False, times)
            return
    if isinstance(rate, Piecewise):
        yield from rate.conditions()
        rate = rate.values
    elif is_schedule(rate):
        if times is None:
            return
        rate = jax.vmap(rate)(times)
    yield non_negative(name, rate)
    if is_fraction:
        yield Condition(f"{name} is a fraction and must be at most 1", (rate,), lambda x: x <= 1)
    if name in _MOBILITIES:
        demand = f"Each row of {name} shares a group out over the places, so its sum must be 1"
        yield Condition(demand, (rate,), lambda total: abs(total - 1) < 1e-6, lambda shares: shares.sum(axis=-1))


def initial_conditions(population: Array, initial: Mapping[str, Array], rest: str) -> Iterator[Condition]:
    yield non_negative("population", population)
    for name, count in initial.items():
        yield non_negative(f"initial[{name!r}]", count)
    rounding = 64 * np.finfo(jnp.result_type(float)).eps

    def excess(size: Any, *counts: Any) -> Any:
        surplus = sum(counts) - size
        return surplus * (abs(surplus) > rounding * size)

    arrays = (population, *initial.values())
    if rest in initial:
        demand = (
            f"initial lists {rest!r}, so its total less the population must be 0 (leave {rest!r} out to get the rest)"
        )
        yield Condition(demand, arrays, lambda surplus: surplus == 0, excess)
    else:
        demand = "initial holds more people than population: its total less the population must be at most 0"
        yield Condition(demand, arrays, lambda surplus: surplus <= 0, excess)
