"""The unknowns of an equilibrium or a cycle: a vector of the stages that matter, each of order 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models import Model
from ..models.dynamics import Dynamics
from ..models.model import State, denominator_of

_MOST_UNKNOWNS = 2000


class Unknowns(eqx.Module):
    """`start` gives all the other rows of the state, and the sums that never change."""

    start: dict[str, Array]
    sizes: Array
    keys: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, now: Model, dynamics: Dynamics, start: State) -> "Unknowns":
        keys = _unknown_keys(now, dynamics)
        return cls(dict(start), _usual_sizes(now, dynamics, keys), keys)

    def unscaled(self, shares: Array) -> dict[str, Array]:
        return self.start | dict(zip(self.keys, self.sizes * shares.reshape(self.sizes.shape), strict=True))

    def scaled(self, counts: State) -> Array:
        return (jnp.stack([counts[key] for key in self.keys]) / self.sizes).ravel()

    def are_among(self, keys: tuple[str, ...]) -> np.ndarray:
        return np.repeat(np.isin(self.keys, keys), self.sizes[0].size)


def _unknown_keys(now: Model, dynamics: Dynamics) -> tuple[str, ...]:
    """The stages, but for those that only fill and that nothing depends on."""
    diagram = dynamics.diagram
    moves = (*diagram.links, *(now._pulses or ()))
    if not diagram.susceptible:
        raise ValueError("equilibrium follows an ej.Infection, and this model has none. Simulate it for a long time.")
    if not any(move.target in diagram.susceptible and move.source != move.target for move in moves):
        raise ValueError(
            "This model has no endemic state, as nothing renews its susceptibles. Give it births and "
            "background_mortality, or waning. For where one epidemic ends, use ej.final_size."
        )
    matter = {name for link in diagram.links for name in (link.source, *link.reads, *(link.by or ()))}
    matter |= {pulse.source for pulse in now._pulses or ()}
    matter |= {name for link in diagram.links for name in denominator_of(now, link.mixing)}
    keys = dynamics.stages.among(tuple(filter(matter.__contains__, now.compartments)))
    if (size := len(keys) * now.population.size) > _MOST_UNKNOWNS:
        raise ValueError(
            f"equilibrium takes up to {_MOST_UNKNOWNS:,} stages times groups, and this model has {size:,}. "
            "Simulate it for a long time instead."
        )
    return keys


def _usual_sizes(now: Model, dynamics: Dynamics, keys: tuple[str, ...]) -> Array:
    """For each unknown, the size at the start of all that it exchanges with in its group."""
    start = now.initial_state()
    diagram = dynamics.diagram
    everywhere = jnp.where(now.population.max() > 0, now.population.max(), 1)
    people = jnp.where(now.population > 0, now.population, everywhere)
    sizes = dict.fromkeys(keys, people)
    for name in diagram.auxiliary:
        total = sum(start[other] for other in diagram.joined_to(name))
        sizes |= dict.fromkeys(dynamics.stages.of[name], jnp.where(total > 0, total, people))
    return jax.lax.stop_gradient(jnp.stack([sizes[key] for key in keys]))
