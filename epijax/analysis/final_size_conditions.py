"""Why a model has no final-size equation."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Model
from ..models.diagram import Link
from ..models.dynamics import Dynamics
from ..models.flows import Dosing, arrow, numbers_of
from ..models.model import State, living_of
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


def require_equation(subsystem: InfectedSubsystem, idle: Collection[int] = ()) -> None:
    links = {number: link for number, link in enumerate(subsystem.diagram.links) if number not in idle}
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


def deaths_in(subsystem: InfectedSubsystem) -> list[Any]:
    living = subsystem.stages.among(living_of(subsystem.now))
    return [each for each in subsystem.transitions if each.source in living and each.target not in living]


def divides_by_the_living(subsystem: InfectedSubsystem) -> bool:
    return any((flow.mixing or subsystem.now.mixing) == "alive" for flow in subsystem.infections)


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
    """The living may only dwindle in step with the days of infectiousness."""
    if not divides_by_the_living(subsystem):
        return
    people = subsystem.stages.among(living_of(subsystem.now))
    if any(link.crosses and link.source in people for link in subsystem.diagram.links):
        raise NoEquation("with mixing='alive', people who change groups change the denominators")
    if not (deaths := deaths_in(subsystem)):
        return
    if subsystem.now._strata:
        raise NoEquation("with mixing='alive', deaths in one stratum change the denominator of the others")
    infectious = subsystem.stages.among(tuple(subsystem.routes[0].weights))
    if len(subsystem.routes) > 1 or len(infectious) > 1 or any(each.source not in infectious for each in deaths):
        raise NoEquation(
            "with mixing='alive', all deaths must come from a single infectious compartment, without stages"
        )
    if subsystem.now.mobility is not None:
        raise NoEquation("with mobility and mixing='alive', each place's denominator shrinks in its own way")
