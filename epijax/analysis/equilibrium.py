"""The state in which an infection persists, as a root of the equations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models import Model
from ..models.declaration import model_jit
from ..models.dynamics import Dynamics
from ..models.model import State, living_of, require_model
from ..simulation import Status
from ..simulation.status import first_failure, reported
from ..simulation.trajectory import structure_of
from ..tracing import is_traced
from .settling import Limit, after_last_change, restlessness
from .steady import steady_state

_MOST_UNKNOWNS = 2000


class Equilibrium(Limit):
    """A state that does not change. `result["S"]` has a value for each group, and `ok` reports convergence.

    Running totals, such as "infections", are given as their rise a day. A compartment that only fills, such as "D", is
    infinite unless nobody enters it.

    Attributes:
        stable: whether every small disturbance dies away. If not, expect cycles about it.
    """

    stable: Array = eqx.field(kw_only=True)

    def _size(self) -> list[str]:
        if is_traced(self.stable) or self.stable.ndim or not self.ok:
            return []
        return ["stable" if self.stable else "unstable", "totals are a day's"]


def equilibrium(model: Model, *, throw: bool = True) -> Equilibrium:
    """The endemic state, or the one without infection where the infection cannot persist.

    It follows the steady state as a small outside force of infection fades to nothing, by Newton's method. So it does
    not matter who is infected in `initial`, and of two strains it finds the one that wins. It works under `jit`, `vmap`
    and `sweep`, and has implicit derivatives of every order.

    Example:
        `ej.equilibrium(ej.SIR(..., births=40, background_mortality=4e-5))["S"]`

    Args:
        model: a model whose susceptibles are renewed. `Step` and `Smooth` schedules count at their last values.
        throw: as for `simulate`.
    """
    require_model(model)
    if reason := restlessness(model):
        raise ValueError(
            f"This model has no equilibrium: {reason}. Hold its rates at one day with model.at(t), drop its pulses "
            "with .replace(pulses=None), or simulate it."
        )
    return reported(_from_state(*after_last_change(model, None, throw)), throw)


@model_jit
def _from_state(now: Model, rows: Array | None, status: Array | None) -> Equilibrium:
    dynamics = Dynamics(now)
    if rows is None or status is None:
        status = first_failure((dynamics.is_valid(now, jnp.zeros(1)), Status.INVALID_INPUT))
    state = dynamics.start(now) if rows is None else dynamics.by_key(rows)
    start = {key: state[key] for key in (*dynamics.stages.keys, *dynamics.totals)}
    keys = _unknowns(now, dynamics)
    sizes = _usual_sizes(now, dynamics, keys)

    def unscaled(shares: Array) -> dict[str, Array]:
        return start | dict(zip(keys, sizes * shares.reshape(sizes.shape), strict=True))

    def scaled(counts: State) -> Array:
        return (jnp.stack([counts[key] for key in keys]) / sizes).ravel()

    def field(shares: Array, spark: Array) -> Array:
        return scaled(dynamics.field(now, unscaled(shares), spark))

    is_infected = np.isin(keys, dynamics.stages.among(tuple(dynamics.diagram.after_infection)))
    root, is_found, is_stable = steady_state(field, scaled(start), np.repeat(is_infected, now.population.size))
    steady = unscaled(root)
    rates = dynamics.field(now, steady)
    steady |= {key: jnp.where(rates[key] > 0, jnp.inf, start[key]) for key in dynamics.stages.keys if key not in keys}
    series = dynamics.series(now, steady | {name: rates[name] for name in dynamics.totals})
    status = first_failure((status == Status.OK.value, status), (is_found, Status.NO_EQUILIBRIUM))
    stable = is_stable & (status == Status.OK.value)
    return Equilibrium(status, series, tuple(series), **structure_of(now, dynamics), stable=stable)


def _unknowns(now: Model, dynamics: Dynamics) -> tuple[str, ...]:
    """The stages, but for those that only fill and that nothing depends on."""
    diagram = dynamics.diagram
    if not any(link.target in diagram.susceptible and link.source != link.target for link in diagram.links):
        raise ValueError(
            "This model has no endemic state, as nothing renews its susceptibles. Give it births and "
            "background_mortality, or waning. For where one epidemic ends, use ej.final_size."
        )
    matter = {name for link in diagram.links for name in (link.source, *link.reads, *(link.by or ()))}
    if "alive" in (now.mixing, *(link.mixing for link in diagram.links)):
        matter |= set(living_of(now))
    keys = dynamics.stages.among(tuple(filter(matter.__contains__, now.compartments)))
    if (size := len(keys) * now.population.size) > _MOST_UNKNOWNS:
        raise ValueError(
            f"equilibrium takes up to {_MOST_UNKNOWNS:,} stages times groups, and this model has {size:,}. "
            "Simulate it for a long time instead."
        )
    return keys


def _usual_sizes(now: Model, dynamics: Dynamics, keys: tuple[str, ...]) -> Array:
    """For each unknown, the size at the start of all that it exchanges with in its group."""
    start, diagram = now.initial_state(), dynamics.diagram
    everywhere = jnp.where(now.population.max() > 0, now.population.max(), 1)
    people = jnp.where(now.population > 0, now.population, everywhere)
    sizes = dict.fromkeys(keys, people)
    for name in diagram.auxiliary:
        total = sum(start[other] for other in diagram.joined_to(name))
        sizes |= dict.fromkeys(dynamics.stages.of[name], jnp.where(total > 0, total, people))
    return jax.lax.stop_gradient(jnp.stack([sizes[key] for key in keys]))
