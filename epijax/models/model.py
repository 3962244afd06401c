"""The base class of every model."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..support.errors import unknown_name
from . import transmission
from .arrays import Condition, as_array, describe, enforce
from .checks import check_shapes, initial_conditions, rate_conditions
from .flows import Flow, Infection
from .labels import in_group_order, labels_of
from .schedules import Rate, as_rate, is_schedule

State = Mapping[str, Array]


class Model(eqx.Module):
    """An epidemic model: its rates and its state at t = 0. Time is in days.

    To write your own, list the compartments (the susceptible first), add a field for each rate, and declare the flows.
    Each field is checked like a built-in rate and may be a schedule, unless it is static or has its own converter.

    Example:
        ```python
        class SIRS(ej.Model):
            compartments = ("S", "I", "R")
            gamma: ej.Rate
            waning: ej.Rate

            def flows(self, state):
                return [ej.Infection("S", "I"), ej.Flow("I", "R", self.gamma), ej.Flow("R", "S", self.waning)]
        ```

    Attributes:
        population: the size of each group at t = 0, its dead included. One number means no group axis.
        beta: transmission. Group i is infected at the rate Σ_j beta[i, j] I_j / n_j; nothing is rescaled.
            With `mobility` it has one value for each place.
        initial: the people in each compartment at t = 0. The first compartment holds the rest.
        groups: names for the groups. The default is a labelled population's. Labelled values are matched to them.
        mixing: what n_j is: `population` ("frequency"), the living ("alive") or 1 ("density").
        mobility: the share of group i that is in place j. Rows sum to 1.
        infectious_mobility: the same for the infectious, where they move differently.
        births: people born each day, into the first compartment.
        immune_newborns: the fraction of them born into "R" instead.
        background_mortality: the rate at which the living die of other causes and leave the model.
    """

    compartments: ClassVar[tuple[str, ...]]
    dead: ClassVar[tuple[str, ...]] = ("D",)
    """The compartments that do not count as living."""
    fractions: ClassVar[tuple[str, ...]] = ()
    """The fields that must not exceed 1."""

    _: dataclasses.KW_ONLY
    population: Any
    beta: Rate
    initial: Mapping[str, Any]
    groups: Any = eqx.field(default=None, static=True)
    mixing: str = eqx.field(default="frequency", static=True)
    mobility: Rate = None
    infectious_mobility: Rate = None
    births: Rate = None
    immune_newborns: Rate = None
    background_mortality: Rate = None

    @abc.abstractmethod
    def flows(self, state: State) -> Sequence[Flow | Infection]:
        """The flows at one instant, when every rate of `self` is an array. Births and background deaths are added."""

    def infectiousness(self) -> Mapping[str, Any]:
        """The compartments that infect, and how strongly."""
        return {"I": 1.0}

    def derived(self, state: State) -> Mapping[str, Array]:
        """Further series for results, from the state at one instant."""
        return {}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        known = [field.name for field in dataclasses.fields(self)]
        for name in changes.keys() - set(known):
            raise unknown_name(f"{type(self).__name__} field", name, known)
        return dataclasses.replace(self, **changes)

    def at(self, t: Any) -> Self:
        """The model with each schedule held at its value at time `t`."""
        return jax.tree.map(lambda node: node(t) if is_schedule(node) else node, self, is_leaf=is_schedule)

    def initial_state(self) -> dict[str, Array]:
        """Every compartment at t = 0."""
        rest = self.population - sum(self.initial.values())
        rest = jnp.where(rest < 0, 0.0, rest)  # Only rounding gets here: a real excess is refused.
        counts = {self.compartments[0]: rest, **self.initial}
        return {
            name: jnp.broadcast_to(counts.get(name, 0.0), self.population.shape).astype(float)
            for name in self.compartments
        }

    def force_of_infection(self, state: State) -> Array:
        """The rate at which each group's susceptible are infected. Call it on `model.at(t)` if there are schedules."""
        infectious = sum(weight * state[name] for name, weight in self.infectiousness().items())
        return transmission.force_of_infection(
            self.beta, jnp.asarray(infectious), denominator(self, state), self.mobility, self.infectious_mobility
        )

    def present(self, counts: Any) -> Array:
        """How many of `counts`, given by home group, are in each place: `model.present(model.population)`."""
        counts = as_array("counts", counts)
        if is_schedule(self.mobility):
            raise ValueError("mobility changes in time. Choose the day with model.at(t).present(counts).")
        if self.mobility is None:
            return counts
        return jnp.vectorize(lambda row: transmission.present(self.mobility, row), signature="(g)->(p)")(counts)

    def __repr__(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        lines = [f"  {name}={describe(value)}," for name, value in fields.items() if value is not None]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])

    def __post_init__(self) -> None:
        if not isinstance(self.initial, Mapping):
            raise ValueError(f"initial must map compartments to people, such as {{'I': 10}}, not {self.initial!r}.")
        own = next(iter(labels_of(self.population)), None)
        groups = self.groups = own if self.groups is None else tuple(map(str, self.groups))

        def counts(name: str, value: Any, default: float | None = None) -> Array:
            return as_array(name, in_group_order(name, value, groups, default))

        self.population = counts("population", self.population)
        self.initial = {name: counts(f"initial[{name!r}]", value, 0.0) for name, value in self.initial.items()}
        for name, rate in rates_of(self).items():
            setattr(self, name, as_rate(name, rate, groups))

    def __check_init__(self) -> None:
        if not getattr(self, "compartments", None):
            raise ValueError(f"{type(self).__name__} must list its compartments, as in compartments = ('S', 'I', 'R').")
        for name in self.initial.keys() - set(self.compartments):
            raise unknown_name("compartment in initial", name, self.compartments)
        if type(self).force_of_infection is not Model.force_of_infection:
            raise ValueError(
                f"{type(self).__name__} overrides force_of_infection, which r0 and final_size would not see. "
                "Override infectiousness(), or give ej.Infection a susceptibility that depends on the state."
            )
        if self.mixing not in transmission.MIXINGS:
            raise unknown_name("mixing", self.mixing, transmission.MIXINGS)
        if self.immune_newborns is not None and (self.births is None or "R" not in self.compartments):
            raise ValueError("immune_newborns needs births=, and a compartment 'R' for them to be born into.")
        check_shapes(self.population, rates_of(self), self.initial)
        if self.groups is not None and not (len(set(self.groups)),) == (len(self.groups),) == self.population.shape:
            raise ValueError(f"groups {self.groups} must name each entry of population {self.population.shape} once.")
        enforce(conditions_of(self))


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"model must be an epijax model, such as ej.SIR(...), not {model!r}.")


def denominator(model: Model, state: State) -> Any:
    """What each group's infectious are divided by, or None if by nothing."""
    living = sum(state[name] for name in model.compartments if name not in model.dead)
    return {"frequency": model.population, "alive": living, "density": None}[model.mixing]


def rates_of(model: Model) -> dict[str, Any]:
    """The fields that are rates, but for the optional ones that were left out."""
    return {
        field.name: getattr(model, field.name)
        for field in dataclasses.fields(model)
        if field.name not in ("population", "initial")
        and not (field.metadata.get("static") or "converter" in field.metadata)
        and not (field.default is None and getattr(model, field.name) is None)
    }


def conditions_of(model: Model, times: Array | None = None) -> Iterator[Condition]:
    """All that must be true of a model's numbers."""
    yield from initial_conditions(model.population, model.initial, rest=model.compartments[0])
    for name, rate in rates_of(model).items():
        yield from rate_conditions(name, rate, name in ("immune_newborns", *model.fractions), times)


def group_labels(model: Model) -> tuple[str | int, ...] | None:
    """The groups' names, or their numbers if they have none. None if there is no group axis."""
    return model.groups or (tuple(range(model.population.size)) if model.population.ndim else None)
