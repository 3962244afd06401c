"""The multi-group final-size equation of a model that has one, and the people whom each infection takes in the end.

Andreasen (2011). The final size of an epidemic and its relation to the basic reproduction number. Bulletin of
Mathematical Biology 73(10), 2305-2321.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..models.arrays import reciprocal
from ..models.model import State
from .final_size_conditions import denominators_in, departures_in
from .final_size_solver import HazardEquation, log_ratio, monotone_newton, solve
from .infected_subsystem import InfectedSubsystem
from .iteration import closure
from .matrix_free import Operator, solved


def final_hazards(subsystem: InfectedSubsystem, state: State) -> tuple[list[Array], Array]:
    """For each infection the cumulative hazard on its source, from a state by stage; and whether it converged."""
    if not subsystem.is_simple:
        hazards, converged = _by_route(subsystem, state)
        return _on_sources(subsystem, hazards), converged
    hazard, converged = solve(equation_of(subsystem, state))
    return _on_sources(subsystem, hazard.reshape(1, *subsystem.shape)), converged


def infected_by(subsystem: InfectedSubsystem, hazards: list[Array]) -> list[Array]:
    """The people whom each infection takes, under the cumulative hazards on their sources."""
    return [-people * jnp.expm1(-hazard) for people, hazard in zip(_open_to(subsystem), hazards, strict=True)]


def equation_of(subsystem: InfectedSubsystem, state: State) -> HazardEquation:
    """The equation with its matrix written out, for a course that `is_simple`."""
    return HazardEquation(
        matrix=subsystem.hazard_matrix(),
        seeded_days=subsystem.infectious_days(_seeds(subsystem, state)),
        susceptible=list(map(subsystem.by_group, _open_to(subsystem))),
        susceptibility=list(map(subsystem.by_group, _on_sources(subsystem, jnp.ones(1)))),
        days_each=subsystem.days_from_each(),
        attrition=None if (attrition := _attrition(subsystem)) is None else attrition.ravel(),
    )


def _seeds(subsystem: InfectedSubsystem, state: State) -> dict[str, Array]:
    # An integration can leave an extinct infection a rounding error below zero. It is still a seed.
    return {key: jnp.where(state[key] < 0, -state[key], state[key]) for key in subsystem.infected}


def _on_sources(subsystem: InfectedSubsystem, by_route: Array) -> list[Array]:
    felt = [
        flow.susceptibility * by_route[route]
        for flow, route in zip(subsystem.infections, subsystem.route_numbers, strict=True)
    ]
    return [
        subsystem.filled(
            sum(hazard for other, hazard in zip(subsystem.infections, felt, strict=True) if other.source == flow.source)
        )
        for flow in subsystem.infections
    ]


def _open_to(subsystem: InfectedSubsystem) -> list[Array]:
    """For each infection, its share of its source's people. Rivals on other routes lead to the same place."""
    shares = []
    for flow in subsystem.infections:
        rivals = [number for number, other in enumerate(subsystem.infections) if other.source == flow.source]
        if len({subsystem.route_numbers[number] for number in rivals}) == len(rivals):
            shares.append(1 / len(rivals))
        else:
            total = subsystem.filled(sum(subsystem.infections[number].susceptibility for number in rivals))
            shares.append(flow.susceptibility * reciprocal(total))
    return [share * subsystem.state[flow.source] for share, flow in zip(shares, subsystem.infections, strict=True)]


def _attrition(subsystem: InfectedSubsystem) -> Array | None:
    """The share of a group's denominator that each day of infectiousness removes, if that follows the state."""
    route = subsystem.routes[0]
    if route.sizes is None or not denominators_in(subsystem) or len(subsystem.routes) > 1:
        return None
    deaths = subsystem.filled(sum(each.rate for each in departures_in(subsystem)))
    return (
        deaths * reciprocal(subsystem.filled(sum(route.weights.values()))) * reciprocal(subsystem.filled(route.sizes))
    )


def _by_route(subsystem: InfectedSubsystem, state: State) -> tuple[Array, Array]:
    """Each route's cumulative force. The equation is only ever applied, so its cost follows the links."""
    shape = (len(subsystem.routes), *subsystem.shape)
    seeds = _seeds(subsystem, state)
    attrition = _attrition(subsystem)

    def forces_from(people: list[Array]) -> Array:
        arrivals = subsystem.entering(people)
        days = subsystem.days_spent({key: seeds[key] + arrivals.get(key, 0.0) for key in seeds}, subsystem.infected)
        if attrition is not None and departures_in(subsystem):
            ((name, weight),) = subsystem.routes[0].weights.items()
            days[name] *= log_ratio(attrition * weight * days[name])
        return jnp.stack(subsystem.forces(days)).ravel()

    def image(hazards: Array) -> Array:
        return forces_from(infected_by(subsystem, _on_sources(subsystem, hazards.reshape(shape))))

    def descended(_: Callable[[Array], Array], highest: Array) -> tuple[Array, Array]:
        def linearised(hazards: Array) -> tuple[Array, Operator]:
            mapped, slope = jax.linearize(image, hazards)
            return mapped, lambda residual: _solved_among(reached, lambda x: x - slope(x), residual)

        hazards, moving = monotone_newton(image, linearised, lowest, jnp.where(reached, highest, 0), reached)
        return hazards, (~moving).astype(hazards.dtype)

    def response(operator: Operator, push: Array) -> Array:
        # A seed in an unreached group has a derivative only if it would die out there.
        to_ones = lax.stop_gradient(solved(operator, jnp.ones_like(lowest)))
        return _solved_among(reached | jnp.all((to_ones > 0) & (to_ones < jnp.inf)), operator, push)

    lowest, highest = lax.stop_gradient(
        [forces_from([share * each for each in _open_to(subsystem)]) for share in (0, 1)]
    )
    reached = _reached(lambda marks: lax.stop_gradient(image(marks)), lowest > 0)
    hazards, converged = lax.custom_root(lambda x: x - image(x), highest, descended, response, has_aux=True)
    return hazards.reshape(shape), converged > 0


def _reached(image: Operator, seeded: Array) -> Array:
    """The hazards that the infection can get to."""
    return closure(lambda reached: reached | (image(reached.astype(float)) > 0), jnp.zeros_like(seeded), seeded)


def _solved_among(free: Array, operator: Operator, right: Array) -> Array:
    """The solution with all that is not `free` held at zero."""
    return solved(lambda x: jnp.where(free, operator(jnp.where(free, x, 0)), x), jnp.where(free, right, 0))
