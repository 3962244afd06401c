"""The state in which an epidemic ends, from an equation in place of an integration."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..models import Model, Smooth
from ..models.declaration import model_jit
from ..models.dynamics import is_valid, start_state
from ..models.model import State, group_labels, require_model
from ..models.schedules import Piecewise, schedules_in
from ..simulation import Status, simulate
from ..simulation.status import first_failure, reported
from ..simulation.trajectory import SeriesByName
from ..tracing import is_traced
from .course import Course
from .equation import equation_of, no_equation
from .hazard import solve

if TYPE_CHECKING:
    import xarray as xr


class FinalSize(SeriesByName):
    """The limit of each series of a run. `result["S"]` has a value for each group, and `ok` reports convergence."""

    def to_xarray(self) -> "xr.Dataset":
        """A Dataset over "group"."""
        return self._dataset({})

    def to_pandas(self) -> pd.DataFrame:
        """A column for each series and a row for each group."""
        dataset = self.to_xarray()
        return (dataset if dataset.dims else dataset.expand_dims("group")).to_dataframe()

    def _overview(self) -> pd.DataFrame:
        return self.to_pandas()


def final_size(model: Model, *, dt: float | None = None, throw: bool = True) -> FinalSize:
    """Where the epidemic ends: "S", "R", "D", "infections" and the other series as t → ∞.

    It solves a fixed-point equation by Newton's method, works under `jit`, `vmap` and `sweep`, and has implicit
    derivatives of every order. Seeding an unreached group in which R0 exceeds 1 makes the result jump; that derivative
    does not exist, and the group is held at zero.

    Example:
        `ej.final_size(model)["infections"] / model.population` is each group's attack rate.

    Args:
        model: a model whose susceptibles only leave by infection. Otherwise a `ValueError` says what is in the way.
        dt: with `Step` or `Smooth` schedules the model is first integrated past their last change. This is the step,
            as for `simulate`. Where the time of a change is traced, the steps are adaptive regardless.
        throw: as for `simulate`.
    """
    require_model(model)
    if not (schedules := schedules_in(model)):
        result = _from_start(model)
    else:
        settled = _after_last_change(schedules)
        run = simulate(model, [settled], dt=None if is_traced(settled) else dt, throw=throw)
        result = _from_state(model.at(settled), {name: run[name][0] for name in run.names}, run.status)
    return reported(result, throw)


@model_jit
def _from_start(model: Model) -> FinalSize:
    return _from_state(model, start_state(model), first_failure((is_valid(model, jnp.zeros(1)), Status.INVALID_INPUT)))


@model_jit
def _from_state(now: Model, state: State, status: Array) -> FinalSize:
    course = Course(now, state)
    equation = equation_of(course, state)
    hazard, converged = solve(equation)
    final = {name: course.by_group(state[name]) for name in start_state(now)}
    for flow, people, s in zip(course.infections, equation.infections(hazard), equation.susceptibility, strict=True):
        final |= {name: final[name] + people for name in course.diagram.credited(flow)}
        final[flow.source] = course.by_group(state[flow.source]) * jnp.exp(-s * hazard)
    transient = [name for name in now.compartments if any(flow.source == name for flow in course.transitions)]
    days = course.days_spent(final, transient)
    for flow in course.transitions:
        final |= {name: final[name] + flow.rate * days[str(flow.source)] for name in course.diagram.credited(flow)}
    for name in transient:
        leaving = sum(flow.rate for flow in course.transitions if flow.source == name)
        final[name] = jnp.where(leaving > 0, 0, final[name])

    final = {name: values.reshape(now.population.shape) for name, values in final.items()}
    final |= now.derived(final)
    finite = jnp.all(jnp.isfinite(hazard + sum(days.values())))
    status = first_failure(
        (status == Status.OK.value, status), (finite, Status.NOT_FINITE), (converged, Status.NOT_CONVERGED)
    )
    return FinalSize(status, final, tuple(final), now.compartments, group_labels(now))


def _after_last_change(schedules: list[Any]) -> Any:
    if not all(isinstance(schedule, Piecewise) for schedule in schedules):
        raise no_equation("a function of time may never settle (ej.Step and ej.Smooth do)")
    changes = [(schedule.times, schedule.width if isinstance(schedule, Smooth) else 0.0) for schedule in schedules]
    if not is_traced(changes):
        return 1 + max(np.asarray(times).max(initial=0.0) + np.asarray(width) / 2 for times, width in changes)
    # Any later time gives the same result, so no derivative belongs to the choice.
    return jax.lax.stop_gradient(1 + jnp.array([times.max(initial=0.0) + width / 2 for times, width in changes]).max())
