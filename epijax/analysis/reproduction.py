"""Reproduction numbers and the growth rate. They follow from the flows, so they serve any model."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Flow, Model
from ..models.arrays import Condition, as_array, enforce, non_negative, reciprocal
from ..models.declaration import model_jit
from ..models.dynamics import diagram_of, is_valid, vector_field
from ..models.model import State, denominator, require_model
from ..simulation import Trajectory
from ..simulation.status import poisoned
from .course import Course
from .linear import spectral_radius

AnyModel = TypeVar("AnyModel", bound=Model)


def next_generation_matrix(model: Model, t: Any = 0.0) -> Array:
    """The infections that one infection in group j causes in group i, when everyone is susceptible.

    Rates are taken at time `t`. A model without groups gives a 1 by 1 matrix.
    """
    require_model(model)
    return _next_generation_matrix(model, as_array("t", t))


def r0(model: Model, t: Any = 0.0) -> Array:
    """The basic reproduction number: the spectral radius of `next_generation_matrix`.

    The whole population counts as susceptible, whatever `initial` says; `rt` allows for immunity. Rates are taken at
    time `t`. Invalid traced rates give NaN.

    Example:
        `ej.r0(ej.SIR(population=1000, beta=0.6, gamma=0.2, initial={"I": 1}))` is 3.
    """
    require_model(model)
    return _r0(model, as_array("t", t))


def rt(model: Model, run: Trajectory) -> Array:
    """The reproduction number at each time of a run of `model`, from that moment's rates and susceptibles."""
    require_model(model)
    if not isinstance(run, Trajectory) or run.times.ndim != 1 or run.compartments != model.compartments:
        raise ValueError(f"run must be one result of ej.simulate(model, ...), not {run!r}. Use jax.vmap for a batch.")
    return _rt(model, run.times, {name: run[name] for name in model.compartments})


def growth_rate(model: Model, t: Any = 0.0) -> Array:
    """The exponential growth rate a day when everyone is susceptible. It is positive exactly where `r0` exceeds 1."""
    require_model(model)
    return _growth_rate(model, as_array("t", t))


def scale_to_r0(model: AnyModel, value: Any, t: Any = 0.0) -> AnyModel:
    """The model with `beta` scaled, at all times, so that its `r0` at time `t` is `value`."""
    value, current = as_array("R0", value), r0(model, t)
    if value.ndim:
        raise ValueError(f"R0 must be one number, but has shape {value.shape}. Use jax.vmap or ej.sweep for many.")
    scalable = Condition(
        "To be scaled, a model's R0 must be positive and finite", (current,), lambda r: (r > 0) & (r < jnp.inf)
    )
    enforce([non_negative("R0", value), scalable])
    return model.replace(beta=model.beta * (value / current))


@model_jit
def _next_generation_matrix(model: Model, t: Array) -> Array:
    return _next_generation(model.at(t), _all_susceptible(model)) * _nan_if_invalid(model, t)


@model_jit
def _r0(model: Model, t: Array) -> Array:
    return spectral_radius(_next_generation_matrix(model, t))


@model_jit
def _rt(model: Model, times: Array, states: State) -> Array:
    return jax.vmap(lambda t, state: spectral_radius(_next_generation(model.at(t), state)))(times, states)


@model_jit
def _growth_rate(model: Model, t: Array) -> Array:
    now, infected = model.at(t), diagram_of(model).infected
    shape = (len(infected), *model.population.shape)

    def change(counts: Array) -> Array:
        state = _all_susceptible(model) | dict(zip(infected, counts.reshape(shape), strict=True))
        rates = vector_field(now, state)
        return jnp.stack([rates[name] for name in infected]).ravel()

    jacobian = jax.jacfwd(change)(jnp.zeros(shape).ravel())
    shift = jax.lax.stop_gradient(jnp.abs(jnp.diag(jacobian)).max())  # Only the diagonal can be negative.
    return (spectral_radius(jacobian + shift * jnp.eye(len(jacobian))) - shift) * _nan_if_invalid(model, t)


def _next_generation(now: Model, state: State) -> Array:
    course = Course(now, state)
    infected = course.diagram.infected
    if course.depends_on_state(lambda f: isinstance(f, Flow) and f.source not in infected and f.target in infected):
        raise ValueError(
            "A flow into an infected compartment depends on the state, so it is transmission that the reproduction "
            "number would miss. Declare it as an ej.Infection."
        )
    exposures = [course.by_group(flow.susceptibility * state[flow.source]) for flow in course.infections]
    days = [course.infectious_days({flow.target: 1.0}) for flow in course.infections]
    # Several kinds of infection count in their proportions, which leaves the spectrum as it is.
    exposure = jnp.asarray(sum(exposures))
    extra_days = sum(e * (d - days[0]) for e, d in zip(exposures[1:], days[1:], strict=True))
    mean_days = days[0] + extra_days * reciprocal(exposure)
    return exposure[:, None] * course.hazard_matrix(denominator(now, state)) * mean_days[None, :]


def _all_susceptible(model: Model) -> dict[str, Array]:
    nobody = dict.fromkeys(model.compartments, jnp.zeros_like(model.population))
    return nobody | {model.compartments[0]: model.population}


def _nan_if_invalid(model: Model, t: Array) -> Array:
    if t.ndim:
        raise ValueError(f"t must be one time, but has shape {t.shape}. Use ej.rt along a run.")
    return poisoned(jnp.ones(()), is_valid(model, t[None]))
