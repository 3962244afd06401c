"""The next-generation matrix, R0 and the growth rate.

Near the disease-free equilibrium the infected follow x' = (F - V) x, with F from the infections and V from all else.
R0 is the spectral radius of F V⁻¹, and the growth rate is the rightmost eigenvalue of F - V.

van den Driessche and Watmough (2002). Reproduction numbers and sub-threshold endemic equilibria for compartmental
models of disease transmission. Mathematical Biosciences 180, 29-48.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Model
from ..models.arrays import reciprocal
from ..models.diagram import Diagram, reached
from ..models.dynamics import Dynamics
from ..models.model import State, living_of, remainder_by_stratum
from ..support.limits import require_memory
from .infected_subsystem import InfectedSubsystem
from .matrix_free import Operator, largest_eigenvalue, matrix_of
from .nonnegative_matrices import spectral_radius


def disease_free_state(model: Model, diagram: Diagram) -> dict[str, Array]:
    """Everyone in their risk class. What is auxiliary is as at the start, with its infected made susceptible."""
    start = model.initial_state()
    state = dict.fromkeys(model.compartments, jnp.zeros_like(model.population))
    first = model.compartments[0]
    state[first] = model.population
    for name in living_of(model):
        if (own := diagram.class_of(name)) != first:
            state[own] += start[name]
            state[first] -= start[name]
    state[first] = remainder_by_stratum(model, state[first]) if len(diagram.risk_classes) > 1 else state[first]
    for name in diagram.auxiliary:
        if home := diagram.home_of(name) if name in diagram.after_infection else name:
            state[home] += start[name]
    return state


def at_disease_free_equilibrium(now: Model, free: State, dynamics: Dynamics) -> InfectedSubsystem:
    """The course at `free`, but with what is auxiliary and arrives from outside, as mosquitoes do, at its balance.

    Where arrivals or losses depend on the state, as with a carrying capacity, the numbers stay as they are.
    """
    subsystem = InfectedSubsystem(now, free, dynamics)
    diagram = dynamics.diagram
    uninfected = set(diagram.auxiliary) - diagram.after_infection
    links = [link for link in diagram.links if not link.by and (link.source or link.target) in uninfected]
    arrows = {(link.source, link.target) for link in links if link.source and link.target in uninfected}
    fed = reached({link.target for link in links if link.target and not link.source}, arrows)
    if not fed or any(link.reads for link in links if link.source in fed or link.target in fed):
        return subsystem
    keys = subsystem.stages.among(tuple(name for name in now.compartments if name in fed))
    inflows = [each for each in subsystem.transitions if each.source is None]
    arrivals = {key: subsystem.filled(sum(each.rate for each in inflows if each.target == key)) for key in keys}
    counts = subsystem.days_spent(arrivals, keys)
    exits = subsystem.exit_rates(keys)
    balanced = {
        name: jnp.where(exits[own[-1]] > 0, sum(counts[key] for key in own), free[name])
        for name, own in subsystem.stages.of.items()
        if name in fed
    }
    return InfectedSubsystem(now, {**free, **balanced}, dynamics)


def next_generation(subsystem: InfectedSubsystem) -> Array:
    if not subsystem.is_simple:
        operator, size = _next_generation_operator(subsystem)
        require_memory(f"A next-generation matrix of {size:,} rows", size**2, "ej.r0 does without the matrix.")
        return matrix_of(operator, size)
    exposures = list(map(subsystem.by_group, subsystem.exposures()))
    days = subsystem.days_from_each()
    # Several kinds of infection count in their proportions, which leaves the spectrum as it is.
    exposure = jnp.asarray(sum(exposures))
    extra_days = sum(e * (d - days[0]) for e, d in zip(exposures[1:], days[1:], strict=True))
    mean_days = days[0] + extra_days * reciprocal(exposure)
    return exposure[:, None] * subsystem.hazard_matrix() * mean_days[None, :]


def reproduction_number(subsystem: InfectedSubsystem, densely: bool = False) -> Array:
    if subsystem.is_simple:
        return spectral_radius(next_generation(subsystem))
    return largest_eigenvalue(*_next_generation_operator(subsystem), densely)


def growth(subsystem: InfectedSubsystem, densely: bool = False) -> Array:
    """The rightmost eigenvalue of F - V."""
    exits = subsystem.exit_rates(subsystem.infected)
    shift = jax.lax.stop_gradient(jnp.stack(list(exits.values())).max())  # It makes the operator non-negative.
    shape = (len(subsystem.infected), *subsystem.shape)

    def shifted(flat: Array) -> Array:
        counts = dict(zip(subsystem.infected, flat.reshape(shape), strict=True))
        arrivals = subsystem.entering(subsystem.new_infections(counts))
        change = {key: (shift - exits[key]) * counts[key] + arrivals.get(key, 0.0) for key in counts}
        for transition in subsystem.transitions:
            is_linear = transition.source in counts or transition.number in subsystem.diagram.shedding
            if is_linear and transition.target is not None and transition.target in counts:
                change[transition.target] += subsystem.passed_on(transition, counts)
        return jnp.stack(list(change.values())).ravel()

    size = len(subsystem.infected) * subsystem.now.population.size
    return (
        spectral_radius(matrix_of(shifted, size)) if subsystem.is_simple else largest_eigenvalue(shifted, size, densely)
    ) - shift


def _next_generation_operator(subsystem: InfectedSubsystem) -> tuple[Operator, int]:
    """It acts on infections by group. With several routes they are also by the compartment that they enter."""
    exposures = subsystem.exposures()
    if len(subsystem.routes) == 1:
        total = jnp.asarray(sum(exposures))
        kinds = [0] * len(exposures)
        shares = [exposure * reciprocal(total) for exposure in exposures]
        shares[0] = 1 - sum(
            shares[1:], jnp.zeros(subsystem.shape)
        )  # Where nobody is exposed, the first stands for all.
    else:
        targets = [flow.target for flow in subsystem.infections]
        entered = [name for name in subsystem.diagram.infected if name in targets]
        kinds = [entered.index(target) if target in entered else None for target in targets]
        shares = [jnp.ones(subsystem.shape)] * len(exposures)
        shares = [
            share * (kinds.index(kind) == number)
            for number, (kind, share) in enumerate(zip(kinds, shares, strict=True))
        ]
    shape = (max(1, len(set(kinds) - {None})), *subsystem.shape)

    def operator(flat: Array) -> Array:
        parents = flat.reshape(shape)
        entering = subsystem.entering([share * parents[kind or 0] for kind, share in zip(kinds, shares, strict=True)])
        children = [jnp.zeros(subsystem.shape)] * shape[0]
        for kind, people in zip(
            kinds, subsystem.new_infections(subsystem.days_spent(entering, subsystem.infected)), strict=True
        ):
            if kind is not None:
                children[kind] += people
        return jnp.stack(children).ravel()

    return operator, shape[0] * subsystem.now.population.size
