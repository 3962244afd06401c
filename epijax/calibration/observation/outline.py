"""What an observation needs to know of a model."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ...models import Model
from ...models.aggregation import Aggregation
from ...models.dynamics import Dynamics
from ...models.levels import Levels
from ...models.model import dead_of, group_labels, living_of
from ...simulation.trajectory import structure_of


class Outline(NamedTuple):
    """What all of a problem's models share.

    Attributes:
        shapes: that of each series at one time.
        aggregations: how each series combines over the groups.
        structure: what a run records of its model.
        infected: the infected compartments.
        totals: the running totals that cannot fall.
        rising: those, and the compartments that nobody leaves.
        living: the compartments of living people.
        people: the series that are known to count people.
    """

    groups: tuple[str | int, ...] | Levels | None
    shapes: dict[str, tuple[int, ...]]
    aggregations: dict[str, Aggregation]
    structure: dict[str, Any]
    infected: tuple[str, ...]
    totals: tuple[str, ...]
    rising: tuple[str, ...]
    living: tuple[str, ...]
    people: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, dynamics: Dynamics) -> "Outline":
        series = dynamics.series(model.at(0.0), dynamics.start(model))
        totals = {*dynamics.totals, *dead_of(model)} - set(dynamics.declared_amounts)
        left = {link.source for link in dynamics.diagram.links}
        for pulse in model._pulses or ():
            left |= {pulse.source} if pulse.source or pulse.target else set(living_of(model))
        rising = totals | (set(model.compartments) - left)
        return cls(
            groups=group_labels(model),
            shapes={name: jnp.shape(values) for name, values in series.items()},
            aggregations=dynamics.aggregation(model),
            structure=structure_of(model, dynamics),
            infected=dynamics.diagram.infected,
            totals=tuple(name for name in series if name in totals),
            rising=tuple(name for name in series if name in rising),
            living=living_of(model),
            people=dynamics.people,
        )
