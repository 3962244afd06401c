"""The differential equations that follow from a model's flows.

The solvers' state holds the compartments and, beside them, the running totals: "infections", "cases" and each named
flow. Functions that take `now` want a model whose schedules are evaluated, `model.at(t)`.
"""

import collections
import functools

import jax.numpy as jnp
from jax import Array

from ..support.errors import unknown_name
from ..tracing import dependent_outputs, trace, tracing_advice
from .arrays import all_hold, non_negative
from .flows import Diagram, Flow, Infection, own_rate
from .model import Model, State, conditions_of

_TOTALS = ("infections", "cases")


def all_flows(now: Model, state: State) -> list[Flow | Infection]:
    """The declared flows, checked, with births and background deaths."""
    with tracing_advice():
        flows = list(now.flows({name: state[name] for name in now.compartments}))
    if now.births is not None:
        immune = 0.0 if now.immune_newborns is None else now.immune_newborns
        flows.append(Flow(None, now.compartments[0], (1 - immune) * now.births, name="births"))
        if now.immune_newborns is not None:
            flows.append(Flow(None, "R", immune * now.births, name="births"))
    if now.background_mortality is not None:
        living = [name for name in now.compartments if name not in now.dead]
        flows += [Flow(name, None, now.background_mortality, name="background_deaths") for name in living]
    _check(now, flows)
    return flows


def is_valid(model: Model, times: Array) -> Array:
    """Whether a model's numbers are valid, for when they are traced and its constructor could not tell."""
    # Valid fields can still make a negative rate in a user's flows, as in `1 - efficacy`.
    flows = all_flows(model.at(0.0), model.initial_state())
    rates = [jnp.asarray(own_rate(flow)) for flow in flows]
    return all_hold([*conditions_of(model, times), *(non_negative("A flow's rate", rate) for rate in rates)])


def responds_to_state(now: Model) -> list[bool]:
    """For each flow, whether it was declared with a rate that depends on the state."""
    state = now.initial_state()
    jaxpr, _ = trace(lambda state: [jnp.asarray(own_rate(flow)) for flow in all_flows(now, state)], state)
    return dependent_outputs(jaxpr, [True] * len(state))


def diagram_of(model: Model) -> Diagram:
    now = model.at(0.0)
    return Diagram(now.compartments, all_flows(now, now.initial_state()), now.infectiousness())


def rated_flows(now: Model, state: State) -> list[tuple[Flow | Infection, Array]]:
    """Each flow with its rate for one person in its source."""
    flows = all_flows(now, state)
    force = now.force_of_infection(state)
    return [(flow, flow.susceptibility * force if isinstance(flow, Infection) else flow.rate) for flow in flows]


def start_state(model: Model) -> dict[str, Array]:
    """The solvers' state at t = 0."""
    state = model.initial_state()
    zero = jnp.zeros(model.population.shape)
    cases = sum((state[name] for name in diagram_of(model).past_onset), zero)
    named = {flow.name: zero for flow in all_flows(model.at(0.0), state) if flow.name}
    return state | {"infections": zero, "cases": cases} | named


def series_names(model: Model) -> tuple[str, ...]:
    """The series of a model's results, in order."""
    state = start_state(model)
    names = (*state, *model.at(0.0).derived(state))
    if len(set(names)) < len(names):
        raise ValueError(f"{type(model).__name__}.derived reuses the name of a series: {', '.join(names)}.")
    return names


def vector_field(now: Model, state: State) -> dict[str, Array]:
    """The rate of change of the solvers' state."""
    flows = rated_flows(now, state)
    diagram = Diagram(now.compartments, [flow for flow, _ in flows], now.infectiousness())
    terms: dict[str, list[Array]] = collections.defaultdict(list)
    for flow, rate in flows:
        people = jnp.broadcast_to(rate, now.population.shape) if flow.source is None else rate * state[flow.source]
        if flow.source:
            terms[flow.source].append(-people)
        for name in diagram.credited(flow):
            terms[name].append(people)
    # No sum starts from zero: XLA may not drop that addition from the innermost loop.
    return {name: functools.reduce(jnp.add, terms[name] or [jnp.zeros_like(state[name])]) for name in state}


def exit_rates(now: Model, state: State) -> list[Array]:
    """For each compartment that people leave, the total rate at which they do."""
    totals: dict[str, Array] = {}
    for flow, rate in rated_flows(now, state):
        if flow.source:
            totals[flow.source] = totals[flow.source] + rate if flow.source in totals else rate
    return list(totals.values())


def _check(now: Model, flows: list[Flow | Infection]) -> None:
    owner = type(now).__name__
    for name in now.infectiousness().keys() - set(now.compartments):
        raise unknown_name(f"infectious compartment in {owner}.infectiousness()", name, now.compartments)
    for flow in flows:
        if not isinstance(flow, Flow | Infection):
            raise ValueError(f"{owner}.flows must return a list of ej.Flow and ej.Infection, but it holds {flow!r}.")
        for name in {flow.source, flow.target} - {None, *now.compartments}:
            raise unknown_name(f"compartment in {owner}.flows", name, now.compartments)
        if flow.name in (*now.compartments, *_TOTALS):
            raise ValueError(f"{owner} names a flow {flow.name!r}, which is a series already. Choose another name.")
        if callable(own_rate(flow)):
            raise ValueError(
                f"The flow from {flow.source} to {flow.target} has a schedule for a rate. Make it a field."
            )
        shape = jnp.shape(own_rate(flow))
        if shape not in ((), now.population.shape):
            raise ValueError(
                f"The flow from {flow.source} to {flow.target} has a rate of shape {shape}, "
                f"but needs one number or the shape of population, {now.population.shape}."
            )
