"""Why a model has no final-size equation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Model
from ..models.diagram import Link
from ..models.dynamics import Dynamics
from ..models.flows import Dosing, arrow, numbers_of
from ..models.model import State, denominator_of, living_of
from ..models.rates import visible
from ..simulation.system import System
from ..tracing import dependent_outputs, is_traced, trace
from .infected_subsystem import InfectedSubsystem

_BACKGROUND = {"births": "births", "background_deaths": "background_mortality", None: "movement"}


class NoEquation(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"This model has no final-size equation: {reason}. Simulate it instead: ej.simulate(model, 1000)."
        )
        self.reason = reason

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NoEquation, (self.reason,)


def idle_flows(model: Model, last: System) -> tuple[tuple[int, ...], Array]:
    """The numbers of the flows that have stopped, whatever the state, once the rates are those of `last`.

    Where a rate cannot be seen, a flow that would be in the way is taken to have stopped if it has a schedule. The
    flag says whether all of those have.
    """
    now, dynamics = last.model, last.dynamics
    diagram = dynamics.diagram
    jaxpr, _ = trace(lambda t: _sizes_of_flows(model.at(t), dynamics), 0.0)
    is_scheduled = dependent_outputs(jaxpr, [True])
    idle = {}
    for number, (size, link) in enumerate(zip(_sizes_of_flows(now, dynamics), diagram.links, strict=True)):
        is_dosing = isinstance(dynamics.flows.example[number], Dosing)
        is_in_the_way = is_dosing or (not link.by and bool({link.source, link.target} & set(diagram.susceptible)))
        is_in_the_way |= link.source is None or link.is_background
        if is_dosing or not (link.reads or link.crosses):
            has_stopped = is_in_the_way and is_scheduled[number] if is_traced(size) else size == 0
            idle |= {number: size} if has_stopped else {}
    return tuple(idle), jnp.asarray(sum(idle.values())) == 0


def _sizes_of_flows(now: Model, dynamics: Dynamics) -> list[Any]:
    """For each flow, a number that is 0 only if its rate is, or its doses are."""
    flows, _, campaigns = dynamics.flows(now, now.initial_state())
    rates = [campaigns[flow.rollout].doses if isinstance(flow, Dosing) else numbers_of(flow)[0] for flow in flows]
    return [sum(abs(visible(part)).sum() for part in jax.tree.leaves(rate)) for rate in rates]


def require_equation(subsystem: InfectedSubsystem) -> None:
    links = {number: link for number, link in enumerate(subsystem.diagram.links) if number not in subsystem.idle}
    susceptible = {flow.source for flow in subsystem.infections}
    if any(isinstance(subsystem.dynamics.flows.example[number], Dosing) for number in links):
        raise NoEquation("a Rollout moves people while the epidemic runs, so whom it reaches depends on timing")
    for link in links.values():
        if link.is_background:
            raise NoEquation(f"{_BACKGROUND[link.name]} changes who is susceptible while the epidemic runs")
    for number, link in links.items():
        if reason := _obstacle(subsystem, number, link, susceptible):
            raise NoEquation(reason)
    for source in susceptible:
        rivals = [
            pair for pair in zip(subsystem.infections, subsystem.route_numbers, strict=True) if pair[0].source == source
        ]
        if len({route for _, route in rivals}) > 1 and len({(flow.target, flow.name) for flow, _ in rivals}) > 1:
            raise NoEquation(f"several routes compete for {source}, and the share that each takes depends on timing")
    _require_steady_denominators(subsystem)


def denominators_in(subsystem: InfectedSubsystem) -> list[tuple[str, ...]]:
    """The compartments of each denominator that follows the state."""
    return list(
        dict.fromkeys(filter(None, (denominator_of(subsystem.now, flow.mixing) for flow in subsystem.infections)))
    )


def departures_in(subsystem: InfectedSubsystem) -> list[Any]:
    """The transitions that take people out of a denominator, as death does out of the living."""
    every = list(map(subsystem.stages.among, denominators_in(subsystem)))
    return [
        each for each in subsystem.transitions if any(each.source in own and each.target not in own for own in every)
    ]


def _obstacle(subsystem: InfectedSubsystem, number: int, link: Link, susceptible: set[str]) -> str | None:
    if number in subsystem.diagram.shedding:
        return (
            None
            if _is_proportional(subsystem, number)
            else f"the flow {arrow(link)} is not proportional to the infected"
        )
    if link.source is None:
        return f"the flow {arrow(link)} keeps bringing in more, so the epidemic need not end"
    if link.source in susceptible and not link.by:
        return f"the flow {arrow(link)} removes susceptibles without infection"
    if link.target in susceptible:
        if link.target == subsystem.now.compartments[0] or not (link.by or link.source in subsystem.diagram.infected):
            return f"the flow {arrow(link)} makes them susceptible again, as waning does"
        again = next(flow for flow in subsystem.infections if flow.source == link.target)
        return f"the infection {arrow(again)} is a reinfection, and how many it takes depends on timing"
    return f"the rate of the flow {arrow(link)} depends on the state" if link.reads else None


def _is_proportional(subsystem: InfectedSubsystem, number: int) -> bool:
    """Whether a rate's slope is the same in every state."""

    def slope(state: State, change: State) -> Array:
        return jax.jvp(
            lambda state: subsystem.filled(subsystem.dynamics.flows.rate(subsystem.now, state, number)),
            (state,),
            (change,),
        )[1]

    jaxpr, _ = trace(slope, subsystem.state, subsystem.state)
    is_linear = not any(dependent_outputs(jaxpr, [True] * len(subsystem.state) + [False] * len(subsystem.state)))
    return is_linear and subsystem.diagram.links[number].reads <= set(subsystem.diagram.infected)


def _require_steady_denominators(subsystem: InfectedSubsystem) -> None:
    """A denominator may only dwindle in step with the days of infectiousness."""
    for counted in denominators_in(subsystem):
        is_alive = counted == living_of(subsystem.now)
        mixing = f"mixing={'alive' if is_alive else counted!r}"
        for number, link in enumerate(subsystem.diagram.links):
            if link.crosses and {link.source, link.target} & set(counted):
                raise NoEquation(f"with {mixing}, people who change groups change the denominators")
            enters = link.target in counted and link.source not in counted
            leaves = link.source in counted and link.target not in counted
            if (enters or (leaves and link.by)) and number not in subsystem.idle:
                raise NoEquation(f"with {mixing}, the flow {arrow(link)} changes the denominator as time goes by")
        if departures_in(subsystem):
            _require_attrition(subsystem, mixing, "deaths" if is_alive else "departures from the denominator")


def _require_attrition(subsystem: InfectedSubsystem, mixing: str, departures: str) -> None:
    if subsystem.now._strata:
        raise NoEquation(f"with {mixing}, {departures} in one stratum change the denominator of the others")
    infectious = subsystem.stages.among(tuple(subsystem.routes[0].weights))
    sources = {each.source for each in departures_in(subsystem)}
    if len(subsystem.routes) > 1 or len(infectious) > 1 or sources != set(infectious):
        raise NoEquation(
            f"with {mixing}, all {departures} must come from a single infectious compartment, without stages"
        )
    if subsystem.now.mobility is not None:
        raise NoEquation(f"with mobility and {mixing}, each place's denominator shrinks in its own way")
