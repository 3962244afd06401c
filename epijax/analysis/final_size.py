"""The state in which an epidemic ends, from an equation in place of an integration."""

import jax.numpy as jnp
from jax import Array

from ..models import Model
from ..models.flows import numbers_of
from ..models.model import State, require_model
from ..models.validity import is_valid
from ..simulation import Status
from ..simulation.status import first_failure, reported
from ..simulation.system import System, lower
from ..simulation.trajectory import structure_of
from ..tracing import quick_jit
from .final_size_conditions import NoEquation, idle_flows, require_equation
from .final_size_equation import final_hazards, infected_by
from .infected_subsystem import InfectedSubsystem
from .long_run import Limit, after_last_change, shared, why_never_constant, why_path_dependent


class FinalSize(Limit):
    """The limit of each series of a run. `result["S"]` has a value for each group, and `ok` reports convergence."""


@shared
def final_size(model: Model, *, dt: float | None = None, throw: bool = True) -> FinalSize:
    """Where the epidemic ends: "S", "R", "D", "infections" and the other series as t → ∞.

    It solves a fixed-point equation by Newton's method, works under `jit`, `vmap` and `sweep`, and has implicit
    derivatives of every order. Seeding an unreached group in which R0 exceeds 1 makes the result jump; that derivative
    does not exist, and the group is held at zero.

    Example:
        `ej.final_size(model)["infections"] / model.population` is each group's attack rate.

    Args:
        model: a model whose susceptibles only leave by infection. Otherwise a `ValueError` says what is in the way.
        dt: with `Step` or `Smooth` schedules, or pulses, the model is first integrated past their last change. This is
            the step, as for `simulate`. Where the time of a change is traced, the steps are adaptive regardless.
        throw: as for `simulate`.

    Returns:
        A `FinalSize`, which is read like a run that has no axis of time.
    """
    require_model(model)
    if reason := why_path_dependent(model) or why_never_constant(model):
        raise NoEquation(reason)
    now, rows, status = after_last_change(model, dt, throw)
    system = lower(now)
    try:
        result = _from_state(system, rows, status, ())
    except NoEquation:
        idle, have_stopped = idle_flows(model, system)  # What is in the way may stop, as vaccination does.
        if not idle:
            raise
        status = None if status is None else first_failure((status == 0, status), (have_stopped, Status.NEVER_STOPS))
        result = _from_state(system, rows, status, idle)
    return reported(result, throw)


@quick_jit
def _from_state(system: System, rows: Array | None, status: Array | None, idle: tuple[int, ...]) -> FinalSize:
    now, dynamics = system.model, system.dynamics
    if rows is None or status is None:
        status = first_failure((is_valid(dynamics, now, jnp.zeros(1)), Status.INVALID_INPUT))
    state = dynamics.start(now) if rows is None else dynamics.by_key(rows)
    subsystem = InfectedSubsystem(now, dynamics.stages.summed(state), dynamics, idle)
    require_equation(subsystem)
    hazards, converged = final_hazards(subsystem, state)
    final = _once_infected(subsystem, state, hazards)
    final, days = _once_passed_on(subsystem, final)
    finite = jnp.all(jnp.isfinite(sum(hazards) + sum(days.values()))) & _shedding_stops(subsystem)
    status = first_failure(
        (status == Status.OK.value, status), (finite, Status.NOT_FINITE), (converged, Status.NOT_CONVERGED)
    )
    # An amount may depend on time and on the whole subsystem, so its limit is not known.
    series = {name: values for name, values in dynamics.series(now, final).items() if name not in dynamics.amounts}
    return FinalSize(status, series, tuple(series), **structure_of(now, dynamics))


def _once_infected(subsystem: InfectedSubsystem, state: State, hazards: list[Array]) -> dict[str, Array]:
    """The state as if all infections to come happened at once."""
    final = {key: state[key] for key in (*subsystem.stages.keys, *subsystem.dynamics.totals)}
    for flow, people, hazard in zip(subsystem.infections, infected_by(subsystem, hazards), hazards, strict=True):
        for key in (subsystem.stages.of[flow.target][0], *subsystem.diagram.counted(flow)):
            final[key] += people
        final |= {key: state[key] * jnp.exp(-hazard) for key in subsystem.stages.of[flow.source]}
    return final


def _once_passed_on(subsystem: InfectedSubsystem, state: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """The state when every other flow has run dry, and the days spent in each stage on the way."""
    transient = [
        key
        for key in subsystem.stages.keys
        if key in subsystem.infected or any(each.source == key for each in subsystem.transitions)
    ]
    days = subsystem.days_spent(state, transient)
    final = dict(state)
    for transition in subsystem.transitions:
        for key in transition.credited:
            final[key] += subsystem.passed_on(transition, days)
    for key, rate in subsystem.exit_rates(transient).items():
        final[key] = jnp.where(rate > 0, 0, final[key])
    return final, days


def _shedding_stops(subsystem: InfectedSubsystem) -> Array | bool:
    if not subsystem.shedding:
        return True
    flows = subsystem.dynamics.flows(subsystem.now, dict.fromkeys(subsystem.state, jnp.zeros(subsystem.shape))).flows
    return jnp.all(jnp.array([jnp.all(numbers_of(flows[number])[0] == 0) for number in subsystem.diagram.shedding]))
