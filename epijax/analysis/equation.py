"""Deriving the final-size equation from a model's flows, or saying why it has none."""

import jax.numpy as jnp
from jax import Array

from ..models.arrays import reciprocal
from ..models.model import State, denominator
from .course import Course
from .hazard import HazardEquation


def equation_of(course: Course, state: State) -> HazardEquation:
    """The final-size equation from a state, if the model has one."""
    _require_equation(course)
    now, sizes = course.now, denominator(course.now, state)
    attrition = None
    if now.mixing == "alive":
        attrition = _deaths_per_infectious_day(course) * reciprocal(course.by_group(sizes))
    # An integration can leave an extinct infection a rounding error below zero. It is still a seed.
    seeds = {name: jnp.where(state[name] < 0, -state[name], state[name]) for name in course.diagram.infected}
    return HazardEquation(
        matrix=course.hazard_matrix(sizes),
        seeded_days=course.infectious_days(seeds),
        susceptible=[course.by_group(people) for people, _ in _competing(course, state)],
        susceptibility=[course.by_group(total) for _, total in _competing(course, state)],
        days_each=[course.infectious_days({flow.target: 1.0}) for flow in course.infections],
        attrition=attrition,
    )


def _competing(course: Course, state: State) -> list[tuple[Array, Array]]:
    """For each kind of infection, its share of its source's people, and the source's whole susceptibility."""
    pairs = []
    for flow in course.infections:
        rivals = [other.susceptibility for other in course.infections if other.source == flow.source]
        total = course.by_group(sum(rivals))
        share = 1.0 if len(rivals) == 1 else flow.susceptibility * reciprocal(total)
        pairs.append((share * state[flow.source], total))
    return pairs


def _deaths_per_infectious_day(course: Course) -> Array:
    now, infectious = course.now, course.now.infectiousness()
    deaths = [flow for flow in course.transitions if flow.source not in now.dead and flow.target in (None, *now.dead)]
    if deaths and (len(infectious) > 1 or any(flow.source not in infectious for flow in deaths)):
        raise no_equation("with mixing='alive', all deaths must come from a single infectious compartment")
    if deaths and now.mobility is not None:
        raise no_equation("with mobility and mixing='alive', each place's denominator shrinks in its own way")
    return course.by_group(sum(flow.rate for flow in deaths)) * reciprocal(course.by_group(sum(infectious.values())))


def _require_equation(course: Course) -> None:
    now = course.now
    for name in ("births", "background_mortality"):
        if getattr(now, name) is not None:
            raise no_equation(f"{name} changes the susceptibles, so the epidemic need not end")
    for flow in course.transitions:
        if flow.source is None or flow.target in course.diagram.susceptible:
            raise no_equation(
                f"the flow from {flow.source} to {flow.target} brings in new people, as waning or births do"
            )
        if flow.source in course.diagram.susceptible:
            raise no_equation(f"the flow from {flow.source} to {flow.target} removes susceptibles without infection")
    if course.depends_on_state(lambda flow: True):
        raise no_equation("the rate of one of its flows depends on the state")


def no_equation(reason: str) -> ValueError:
    return ValueError(
        f"This model has no final-size equation: {reason}. Simulate it instead: ej.simulate(model, 1000)."
    )
