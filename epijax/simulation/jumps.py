"""Keeping steps from straddling a `Step`'s jump.

Both integrators cut time into intervals that end on every jump. Within an interval a `Step` is read by the interval's
number, never by the clock. So the last stage before a jump cannot see the next value, and a jump's time enters only
as an interval's length, where it has its true derivative, even if two jumps coincide.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..models import Model, Smooth, Step
from ..models.schedules import schedules_in

_MOST_COMPARISONS = 2**16


def steps_in(model: Model) -> list[Step]:
    return [schedule for schedule in schedules_in(model) if isinstance(schedule, Step)]


def jump_times(model: Model) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(step.times for step in steps_in(model))])


def bend_times(model: Model) -> Array:
    """Where each change of a `Smooth` begins and ends. A step across both could miss it altogether."""
    smooths = [schedule for schedule in schedules_in(model) if isinstance(schedule, Smooth)]
    edges = [smooth.times + side * smooth.width for smooth in smooths for side in (-0.5, 0.5)]
    return jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(0), *edges]))


def merge_jumps(knots: Array, jumps: Array) -> tuple[Array, Array]:
    """Sorted `knots` with `jumps` cut in, and where each knot and then each jump went. A tie puts the knot first."""
    jumps = jnp.where(jumps < knots[0], knots[0], jnp.where(jumps > knots[-1], knots[-1], jumps))
    if jumps.size * (jumps.size + knots.size) > _MOST_COMPARISONS:
        both = jnp.concatenate([knots, jumps])
        order = jnp.argsort(both, stable=True)
        return both[order], jnp.argsort(order)
    # Ranks by counting. Unlike a sort, that batches well and differentiates without a scatter.
    order = jnp.arange(jumps.size)
    earlier = jnp.where(
        order[None, :] < order[:, None], jumps[None, :] <= jumps[:, None], jumps[None, :] < jumps[:, None]
    )
    passed = jumps[None, :] < knots[:, None]
    knot_places = jnp.arange(knots.size) + passed.sum(axis=1)
    jump_places = (~passed).sum(axis=0) + earlier.sum(axis=1)
    places = jnp.arange(knots.size + jumps.size)[:, None]
    is_jump = places == jump_places[None, :]
    nearest_knot = knots[places[:, 0] - (jump_places[None, :] <= places).sum(axis=1)]
    merged = jnp.where(is_jump.any(axis=1), jnp.where(is_jump, jumps[None, :], 0).sum(axis=1), nearest_knot)
    return merged, jnp.concatenate([knot_places, jump_places])


def during(model: Model, interval: Any, first_intervals: Array) -> Model:
    """The model with each `Step` held at its value in an interval.

    `first_intervals` gives the first interval after each jump, in the order of `jump_times`.
    """
    taken = 0

    def hold(node: Any) -> Any:
        nonlocal taken
        if not isinstance(node, Step):
            return node
        starts = first_intervals[taken : taken + node.times.size]
        taken += node.times.size
        return eqx.tree_at(lambda step: step.times, node, starts)(interval)

    return jax.tree.map(hold, model, is_leaf=lambda node: isinstance(node, Step))
