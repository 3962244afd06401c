"""Amounts a day that a model declares, such as costs, and which the solvers turn into running totals."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..support.errors import unknown_name
from ..support.warning import warn
from ..tracing import tracing_advice
from .arrays import reciprocal
from .checks import check_shape
from .flows import Transition
from .matrices import moved
from .model import Model, State
from .rates import as_arrivals
from .strata import strata_axes
from .types import ByGroup


def accumulation_of(model: Model) -> Callable[..., Mapping[str, Any]] | None:
    """The method `accumulated(state, flows)`. Any other member of that name is the user's own."""
    method = inspect.getattr_static(type(model), "accumulated", None)
    method = getattr(method, "method", method)  # equinox wraps methods.
    if not inspect.isfunction(method):
        return None
    parameters = [name.strip("_") for name in inspect.signature(method).parameters]
    if parameters[2:] in (["flows"], [""]):
        return getattr(model, "accumulated")  # noqa: B009
    if {"flow", "flows"} & set(parameters):
        warn(
            f"{type(model).__name__}.accumulated is ignored, as its parameters are not (self, state, flows). For what "
            "depends on time, such as a discount, give the model a field that holds a function of time."
        )
    return None


class NamedFlows(Mapping[str, Array]):
    """The people a day in each named flow, computed when asked for."""

    def __init__(self, names: tuple[str, ...], transitions: list[Transition], counts: State) -> None:
        self._names = names
        self._transitions = transitions
        self._counts = counts

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise unknown_name("named flow in accumulated", name, self._names)
        own = [each for each in self._transitions if name in each.counted]
        parts = [moved(each.rate, self._counts[each.source])[1] if each.source else each.rate for each in own]
        return functools.reduce(jnp.add, parts, jnp.zeros_like(self._counts[name]))

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def accumulated_tallies(now: Model, state: State, flows: NamedFlows) -> list[Transition]:
    accumulated: Any = accumulation_of(now)
    with tracing_advice():
        declared = accumulated(state, flows)
    if not isinstance(declared, Mapping):
        raise ValueError(f"accumulated must return a dict of amounts a day, as {{'cost': ...}}, not {declared!r}.")
    return [tally(now, name, amount) for name, amount in declared.items()]


def tally(now: Model, name: str, amount: ByGroup) -> Transition:
    """An amount a day, as a transition from nowhere to nowhere that is only counted."""
    return Transition(None, None, _by_group(now, name, amount), (name,), None)


def _by_group(now: Model, name: str, amount: ByGroup) -> Array:
    """One number is for everyone together. It is shared out by population, so that the groups sum to it."""
    if not isinstance(amount, Mapping) and np.ndim(amount) == 0:
        return amount * now.population * reciprocal(now.population.sum())
    label = f"The amount {name!r} of accumulated"
    if strata_axes(now.groups) or not isinstance(amount, Array):
        amount = as_arrivals(label, amount, now.groups)
    check_shape(label, amount, now.population.shape, may_cross=False)
    return jnp.broadcast_to(amount, now.population.shape).astype(float)
