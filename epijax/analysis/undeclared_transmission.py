"""Finding transmission that was written as a plain flow, which a reproduction number would miss."""

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Infection, Model
from ..models.diagram import Diagram, Link
from ..models.dynamics import Dynamics
from ..models.flows import arrow
from ..models.matrices import leaving
from ..models.model import State, denominator_of


def feedbacks(now: Model, dynamics: Dynamics, free: State) -> Array:
    """For each flow, whether it answers a rise in what it leads to, at the state without infection.

    Its structure makes a flow a suspect, and its derivative decides. Doses shared out over everyone depend on the
    vaccinated too, but fall as those rise.
    """
    diagram = dynamics.diagram

    def feeds_back(number: int, link: Link) -> Array | bool:
        if not (drivers := _drivers(diagram, number)):
            return False

        def rate(state: State) -> Array:
            return jnp.asarray(leaving(dynamics.flows.rate(now, state, number), now.population.shape), dtype=float)

        rise = {name: jnp.full_like(count, name in drivers) for name, count in free.items()}
        value, slope = jax.jvp(rate, (dict(free),), (rise,))
        is_birth = link.source is None and link.target not in diagram.infected and jnp.any(value > 0)
        return jnp.any(slope > 0) & ~jnp.asarray(is_birth)

    return jnp.array([feeds_back(number, link) for number, link in enumerate(diagram.links)])


def refusal(diagram: Diagram, number: int) -> ValueError:
    """The error for a flow that feeds back, with the line to write."""
    link = diagram.links[number]
    first = diagram.compartments[0]
    if link.source is None and diagram.why_uncountable:
        return ValueError(diagram.why_uncountable)
    driving = _drivers(diagram, number) or link.reads
    drivers = [
        name for name in diagram.compartments if name in driving and any(name == each.source for each in diagram.links)
    ]
    by = (drivers or sorted(driving))[0]
    if link.source is None:
        line = (
            f"ej.Infection({first!r}, {link.target!r}, susceptibility=1 / state[{first!r}], by={by!r}, beta=..., "
            f"mixing='density'), where beta is the arrivals a day for each one in {by}, and let them arrive in {first}"
        )
    else:
        line = (
            f"ej.Infection({link.source!r}, {link.target!r}, by={by!r}, beta=...), whose rate is beta * {by} / "
            f"population, or beta * {by} with mixing='density'"
        )
    apart = diagram.joined_to(link.source or first) - diagram.joined_to(first) - set(diagram.auxiliary)
    not_people = tuple(name for name in diagram.compartments if name in apart)
    hint = f" If {', '.join(not_people)} are not people, also add: auxiliary = {not_people}." if apart else ""
    return ValueError(
        f"The flow {arrow(link)} grows with {by}, so it is transmission that the reproduction number would miss. "
        f"Declare it as an ej.Infection: {line}.{hint}"
    )


def require_one_population(dynamics: Dynamics) -> None:
    """With everyone in the first compartment, a second kind of host would be empty."""
    diagram = dynamics.diagram
    reached = set(diagram.auxiliary).union(*map(diagram.joined_to, diagram.risk_classes))
    for flow in dynamics.flows.example:
        if isinstance(flow, Infection) and flow.source not in reached and (flow.by or flow.beta is not None):
            apart = tuple(name for name in diagram.compartments if name in diagram.joined_to(flow.source))
            raise ValueError(
                f"No flow links {', '.join(apart)} to {diagram.compartments[0]}, so it is unclear how many they would "
                f"hold without infection. If they are not people, add: auxiliary = {(*diagram.auxiliary, *apart)}. "
                "If they are, make them a group of the population, or list their susceptible in risk_classes."
            )


def require_a_denominator(model: Model, diagram: Diagram) -> None:
    """Without infection, a list of only the infected and the recovered sums to nobody."""
    for link in diagram.links:
        counted = denominator_of(model, link.mixing) if link.by else ()
        if counted and not set(counted) & {*diagram.risk_classes, *diagram.auxiliary}:
            raise ValueError(
                f"mixing={counted} counts nobody while everyone is in {diagram.compartments[0]}, so there is no "
                "reproduction number. List that compartment too."
            )


def require_relapse_or_import(diagram: Diagram) -> None:
    """Where the susceptible are infected from outside, the same flow from the recovered could be that or a relapse."""
    into_infected = [link for link in diagram.links if not link.by and link.target in diagram.infected]
    imports = [link for link in into_infected if link.source in diagram.restarts]
    if diagram.relapsing and imports:
        link = imports[0]
        raise ValueError(
            f"The flow {arrow(link)} imports infections, so the one from {diagram.relapsing[0]} could be imports too, "
            f"or a relapse. Write imports as ej.Flow(None, {link.target!r}, people_a_day), or leave them out here."
        )


def _drivers(diagram: Diagram, number: int) -> set[str]:
    """The compartments that a flow reads and might keep growing."""
    link = diagram.links[number]
    susceptible = set(diagram.susceptible)
    if link.by or link.target is None or link.target in diagram.restarts:
        return set()
    if link.source is None:
        if link.target in (*diagram.auxiliary, *diagram.reservoirs):
            return set()
    elif link.source in diagram.after_infection - diagram.restarts and diagram.joined_to(link.source) & susceptible:
        return set()  # Only an infection of its own host fills its source.
    infected = diagram.after_infection if link.target in diagram.infected else set()
    return set(link.reads) & (diagram.downstream(link.target) | infected)
