"""Choosing adaptive steps, so that every series keeps its relative error however small it gets.

An epidemic grows back from any size. An absolute tolerance would therefore mistime each wave that follows a trough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .status import Status, first_failure

_DAYS_PER_BUDGET = 100  # A long run gets `max_steps` more for each such stretch that it has covered.
_NEGLIGIBLE = 1e-16  # Of the smallest seed. Until a series first gets there, what flows in will swamp its errors.
_SWAMPED = 1e3  # A rise by this factor in one step is an inflow, not growth.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 10.0


class Scales(NamedTuple):
    """The sizes that matter in a run.

    Attributes:
        seed: the smallest count at the start, or size of a pulse, that is not zero.
        trickle: people a day, added to whatever falls. It is too small to see, but nothing then underflows to zero.
        faint: below this the trickle matters, so a count has lost its digits.
        noticeable: a count that has lost its digits and grows back to this fails the solve.
    """

    seed: Array
    trickle: Array
    faint: Array
    noticeable: Array

    @classmethod
    def of(cls, start: Array, pulses: Any) -> "Scales":
        start, pulses = lax.stop_gradient((start, pulses))
        floats = jnp.finfo(start.dtype)
        largest = jnp.maximum(start.max(), 1)
        sizes = jnp.concatenate(
            [leaf.ravel() for leaf in jax.tree.leaves((start, pulses)) if eqx.is_inexact_array(leaf)]
        )
        seed = jnp.where(sizes > 0, sizes, largest).min()
        # A count divided by its population must still be a float. Past 1e-200, following it costs more than it gives.
        trickle = jnp.maximum(1e3 * float(floats.tiny) * largest, 1e-200 if floats.bits == 64 else 0)
        faint = trickle / float(floats.eps)
        return cls(seed, trickle, faint, jnp.sqrt(faint * largest))


class Watch(NamedTuple):
    """What the controller remembers: each count's highest value and whether it has lost its digits."""

    highest: Array
    is_lost: Array
    steps: Array
    status: Array

    @classmethod
    def at_start(cls, start: Array, scales: Scales) -> "Watch":
        start = lax.stop_gradient(start)
        return cls(start, (start > 0) & (start < scales.faint), jnp.int32(0), jnp.int32(Status.OK.value))

    def after_jump(self, before: Array, after: Array, scales: Scales) -> "Watch":
        """A count that had lost its digits has them again once a pulse has swamped it."""
        return self._replace(is_lost=self.is_lost & _is_continuous(before, after, scales))


def _is_continuous(before: Array, after: Array, scales: Scales) -> Array:
    return jnp.abs(after) < _SWAMPED * (jnp.abs(before) + scales.faint)


def _largest(tree: Any) -> Array:
    return jnp.max(jnp.array([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]))


class RelativeControl(diffrax.AbstractAdaptiveStepSizeController):
    """Error control over one interval of `length` days, mapped onto [0, 1]. The state's first rows are compartments.

    Attributes:
        atol: the user's absolute tolerance, or zero.
        shortest: a step this short is taken whatever the small counts say. A count that starts to fill from nothing
            in the middle of a step has a large relative error, however short the step.
    """

    rtol: Any
    atol: Any
    max_steps: int
    compartments: int
    scales: Scales
    length: Array
    shortest: Array
    longest: Array
    norm: Callable[[Any], Array] = eqx.field(default=_largest)

    def wrap(self, direction: Any) -> "RelativeControl":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        return t0 + dt0, Watch.at_start(y0, self.scales)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Watch,
    ) -> Any:
        before, after, error = lax.stop_gradient((y0, y1_candidate, jnp.abs(y_error)))
        days = (t1 - t0) * self.length
        excess = self._excess(before, after, error, days, controller_state)
        is_kept = excess <= 1

        factor = jnp.clip(_SAFETY * excess ** (-1 / error_order), _MOST_SHRINKING, _MOST_GROWTH)
        factor = jnp.where(is_kept, jnp.maximum(factor, 1), factor)
        step = jnp.minimum((t1 - t0) * factor, self.longest / self.length)
        start = jnp.where(is_kept, t1, t0)

        watch = self._watched(before, jnp.where(is_kept, after, before), start, days, controller_state)
        goes_on = watch.status == Status.OK.value
        result = diffrax.RESULTS.where(goes_on, diffrax.RESULTS.successful, diffrax.RESULTS.max_steps_reached)
        return is_kept, start, start + step, False, watch, result

    def _excess(self, before: Array, after: Array, error: Array, days: Array, watch: Watch) -> Array:
        """The step's error as a multiple of what is tolerated."""
        negligible = _NEGLIGIBLE * self.scales.seed
        least = jnp.where(watch.highest < negligible, negligible, 0) + self.scales.faint
        size = jnp.maximum(jnp.abs(before), jnp.abs(after))
        tolerance = self.rtol * (size + least) + self.atol
        tolerance = jnp.where(days <= self.shortest, self.rtol**0.5 * watch.highest.max() + tolerance, tolerance)
        ratios = error / tolerance
        return jnp.where(ratios < jnp.inf, ratios, jnp.inf).max()

    def _watched(self, before: Array, after: Array, reached: Array, days: Array, watch: Watch) -> Watch:
        scales, size, earlier = self.scales, jnp.abs(after), jnp.abs(before)
        highest = jnp.maximum(watch.highest, after)
        fades = (size < scales.faint) & (earlier >= scales.faint)
        is_lost = fades | (watch.is_lost & _is_continuous(before, after, scales))
        slack = 10 * (self.rtol * (highest + scales.seed) + self.atol)
        is_negative = jnp.any((after < -slack)[: self.compartments])
        budget = self.max_steps * (1 + reached * self.length / _DAYS_PER_BUDGET)
        status = first_failure(
            (~jnp.any(is_lost & (size > scales.noticeable)), Status.UNDERFLOW),
            # At the shortest steps it is stiffness that turns a count negative.
            (~is_negative, jnp.where(days <= self.shortest, Status.TOO_MANY_STEPS.value, Status.NEGATIVE.value)),
            ((watch.steps + 1 < budget) | (reached >= 1), Status.TOO_MANY_STEPS),
        )
        return Watch(highest, is_lost, watch.steps + 1, status)
