"""A scenario's model, and the checks that it can act on a tracked epidemic."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from ....models import Model
from ....models.stages import Stages
from ....support.warning import warn
from ..course import Course

_COMPARED_TIMES = 2048


def course_under(scenario: Callable[[Model], Model] | None, course: Course, today: int, horizon: int) -> Course:
    """That of the days to come."""
    model = course.model
    if scenario is not None:
        model = scenario(model)
        _check(course.model, model, today)
    return Course.of(model, course.series, today + np.arange(horizon) + 0.5)


def _check(model: Model, changed: Model, today: int) -> None:
    if type(changed) is not type(model) or Stages(changed).keys != Stages(model).keys:
        raise ValueError(
            f"scenario must return the model with other rates, as model.replace(beta=...) does, not {changed!r}."
        )
    before, after = ([each.population, *each.initial_state().values()] for each in (model, changed))
    if not all(map(np.array_equal, before, after)):
        raise ValueError(
            "scenario changes initial or population, but a forecast goes on from the estimated state. Change a rate "
            "instead: to make half of the susceptible immune, halve beta."
        )
    if (day := _first_new_change(model, changed, today)) is not None:
        warn(
            f"The scenario changes a rate on day {day:g}, which is past: the data end on day {today}. It acts only "
            "from then on. For days from now, add tracked.today to its times."
        )


def _first_new_change(model: Model, changed: Model, today: int) -> float | None:
    """The first day up to `today` on which a rate changes in the scenario, though not in the model."""
    times = np.unique(np.linspace(0, today - 1, _COMPARED_TIMES).round()) + 0.5

    def changes(model: Model) -> dict[str, np.ndarray]:
        sampled = jax.vmap(model.at)(times)
        by_field = {field.name: jax.tree.leaves(getattr(sampled, field.name)) for field in dataclasses.fields(model)}
        return {
            name: np.any([np.diff(np.reshape(leaf, (times.size, -1)), axis=0).any(axis=1) for leaf in leaves], axis=0)
            for name, leaves in by_field.items()
            if leaves and all(isinstance(leaf, jax.Array) for leaf in leaves)
        }

    old = changes(model)
    days = [times[1:][flags & ~old.get(name, np.False_)] for name, flags in changes(changed).items()]
    return min((float(each[0] - 0.5) for each in days if each.size), default=None)
