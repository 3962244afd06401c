"""The global part of a constrained search: screen a design, and descend with a rising penalty on violations."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .projected import Ends, descend_within
from .search import NoFiniteStart, Search, promising
from .task import Task

_SCOUTING_DRAWS = 4
_SCOUTS_PER_START = 4
_SCOUTING = (1e1, 10)  # A penalty, and the steps taken under it.
_STAGES = ((1e1, 40), (1e2, 40), (1e3, 40))


@dataclasses.dataclass(frozen=True)
class Survey:
    """What the design and the descents showed.

    Attributes:
        starts: where the descents ended, best first.
        safest: the point of the design that violated least.
        spread: how much the loss varies.
        scales: the usual size of each constraint.
        is_flat: whether the loss varies, and yet had no gradient anywhere.
    """

    starts: np.ndarray
    safest: np.ndarray
    spread: float
    scales: np.ndarray
    is_flat: bool


def survey(task: Task, draws: np.ndarray, search: Search, bounds: Mapping[str, Any]) -> Survey:
    design = _design(task, search, bounds)
    few = draws[:_SCOUTING_DRAWS]
    outputs, gradients = task.batches(design, few[:1], task.loss_only)
    usable = np.isfinite(outputs).all(axis=1) & np.isfinite(gradients).all(axis=1)
    if not usable.any():
        raise _unusable(task, design, outputs)
    design, losses, limits = design[usable], outputs[usable, 0], outputs[usable, 1:]
    spread = float(_usual_size(losses - losses.min()))
    scales = _usual_size(limits)
    merit = _Merit(task, spread, scales)

    violations = np.maximum(limits / scales, 0)
    screened = losses / spread + _SCOUTING[0] * np.sum(violations**2, axis=1) / 2
    scouts = merit.descend(design[promising(screened, _SCOUTS_PER_START * search.starts)], few, *_SCOUTING)
    if not np.isfinite(scouts.values).any():
        raise _failing_draws()
    points = scouts.points[promising(scouts.values, search.starts)]
    for penalty, steps in _STAGES:
        points = merit.descend(points, few, penalty, min(steps, search.max_steps)).points
    values = merit.descend(points, draws, _STAGES[-1][0], steps=0).values
    if not np.isfinite(values).any():
        raise _failing_draws()

    ranked = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    safest = design[np.argmin(limits.max(axis=1, initial=-np.inf))]
    is_flat = bool(np.ptp(losses) > 0 and not gradients[usable].any())
    return Survey(points[ranked], safest, spread, scales, is_flat)


@dataclasses.dataclass(frozen=True)
class _Merit:
    """The loss plus a penalty, in coordinates from 0 to 1 that are logarithmic over a wide range."""

    task: Task
    spread: float
    scales: np.ndarray

    def descend(self, starts: np.ndarray, draws: np.ndarray, penalty: float, steps: int) -> Ends:
        space = self.task.space
        reach = np.arcsinh((space.upper - space.lower) / space.scale)
        weights = self.task.loss_only[0] / self.spread
        penalties = np.append(0, penalty / self.scales**2)

        def values_at(units: np.ndarray) -> np.ndarray:
            return np.clip(space.lower + space.scale * np.sinh(reach * units), space.lower, space.upper)

        def evaluate(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self.task.batches.means(values_at(units), draws, weights, penalties)
            return values, gradients * space.scale * reach * np.cosh(reach * units)

        units = np.arcsinh((starts - space.lower) / space.scale) / reach
        ends = descend_within(evaluate, lambda units, _: np.clip(units, 0, 1), units, steps, gain=1e-5)
        return ends._replace(points=values_at(ends.points))


def _design(task: Task, search: Search, bounds: Mapping[str, Any]) -> np.ndarray:
    """The usual design, with a quarter of it level: random points of a long control all have the same mean."""
    space = task.space
    design = space.values(search.design(space, bounds))
    level = design[::4]
    shares = np.random.default_rng(search.seed).random((len(level), len(space.names.shapes)))
    sizes = [int(np.prod(shape)) for _, shape in space.names.shapes]
    level[:] = space.lower + np.repeat(shares, sizes, axis=1) * (space.upper - space.lower)
    return design


def _usual_size(values: np.ndarray) -> np.ndarray:
    """The median size down each column, or failing that any size that is not zero."""
    sizes = np.abs(values)
    median, largest = np.median(sizes, axis=0), sizes.max(axis=0)
    return np.where(median > 1e-9 * largest, median, np.where(largest > 1e-100, largest, 1.0))


def _unusable(task: Task, design: np.ndarray, outputs: np.ndarray) -> NoFiniteStart:
    failures = np.sum(~np.isfinite(outputs), axis=0)
    worst = int(np.argmax(failures))
    if np.isfinite(outputs).all(axis=1).any():
        cause = "The gradient of the loss or of a constraint is NaN or infinite"
    else:
        cause = f"{task.label(worst - 1) if worst else 'The loss'} is NaN or infinite at {failures[worst]} of them"
    with np.printoptions(threshold=6):
        example = str(task.space.names.plain(design[0]))
    return NoFiniteStart(
        f"None of {len(design)} points within the bounds could be used. {cause}. "
        f"Call your function at one, such as {example}, to see why."
    )


def _failing_draws() -> NoFiniteStart:
    return NoFiniteStart(
        "At every start the loss or a constraint is NaN or infinite for some of the draws. "
        "Call your functions at the most extreme draws to see why: dt may be too long for them."
    )
