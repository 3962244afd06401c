"""The generalised Gauss-Newton method in a trust region, for problems whose solves are costly.

The loss is h(m(x), x): the means m need a solve, and the likelihood and priors h are cheap. Each iteration takes log m
as linear in the model's parameters, and minimises h of that within a box. For normal noise and small steps this is the
method of Gauss and Newton, and for counts Fisher scoring. Parameters that need no solve, such as a reported fraction,
a delay or a dispersion, enter exactly. The slopes are finite differences: in XLA a tangent costs more than a second
solve, and needs a program of its own.

Martens (2020). New insights and perspectives on the natural gradient method. Journal of Machine Learning Research
21(146), 1-76.
Fröhlich and Sorger (2022). Fides: reliable trust-region optimization for parameter estimation of ordinary differential
equation models. PLoS Computational Biology 18(7), e1010322.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....optimization.landscape import Descents, Landscape
from ....optimization.lbfgs import Point
from ....optimization.monitor import Monitor
from ....optimization.space import Space
from ....support.running import on_threads
from ....support.types import PyTree
from ....tracing import capture
from .expected import Evaluation, Expected
from .objective import Objective

_FIRST_RADIUS = 0.25  # This and the next two are in the coordinates of `Space.stretched`.
_LONGEST_RADIUS = 1.0
_SHORTEST_RADIUS = 1e-6
_LONGEST_DIFFERENCE = 1e-3
_MOST_ITERATIONS = 60
_INNER_EVALUATIONS = 400
_SETTLED = 1e-4  # This and the next are gains in log-likelihood that the linear model promises.
_NEGLIGIBLE = 0.05
_HOPELESS = 0.01  # The share of its way to the best loss below which a descent's promise is not worth following.
_LINEAR_BELOW = 1e-6  # Of the largest mean. A smaller one has lost too many digits for its logarithm.


class _Linearisation(NamedTuple):
    """About `centre`, log(mean + offset) has `slopes` (parameter, report) in the stretched coordinates."""

    series: PyTree
    centre: np.ndarray
    offset: np.ndarray
    slopes: np.ndarray


@dataclasses.dataclass
class _Descent:
    """`promise` is the gain that the first of the steps since the last accepted one was to bring."""

    here: Evaluation
    value: float
    is_free: np.ndarray
    radius: float = _FIRST_RADIUS
    difference: float = _LONGEST_DIFFERENCE
    linear: _Linearisation | None = None
    promise: float = np.inf
    is_running: bool = True
    has_converged: bool = False


class GaussNewton:
    """It takes the place of a `Landscape`, and like that works in the coordinates u of its space."""

    def __init__(self, objective: Objective, expected: Expected) -> None:
        self.space = space = objective.space
        self._objective = objective
        self._solved = expected.solved
        self._needs_solve = objective.in_model
        self._dtype = dtype = jnp.result_type(float)
        x = jax.ShapeDtypeStruct(space.lower.shape, dtype)

        def linearised_loss(x: Array, linear: _Linearisation) -> Array:
            params = space.names.unpack(x)
            growth = jnp.expm1((space.stretched(x) - linear.centre) @ linear.slopes)
            means = objective.means_given(linear.series, params)
            return objective.loss_given(means + (means + linear.offset) * growth, params)

        example = self._flat(expected.blank())
        self._surrogate = Landscape(capture(linearised_loss, x, example), space, (example,))

    def prepare(self) -> None:
        self._surrogate.prepare()

    def screened(self, u: np.ndarray, monitor: Monitor) -> tuple[np.ndarray, np.ndarray]:
        """Each point with the best of the parameters that need no solve, and its loss. That costs a solve each."""
        points = np.array(u)
        values = np.full(len(u), np.inf)
        is_free = ~self._needs_solve

        def best_at(row: int) -> None:
            solved = self._solved(self.space.values(u[row]))
            landscape = self._surrogate_of(self._flat(solved))
            end = landscape.descend(u[row][None], _INNER_EVALUATIONS // 10 if is_free.any() else 1, is_free).ends
            points[row] = end.u[0]
            values[row] = end.value[0]

        for row, _ in enumerate(on_threads(best_at, range(len(u)))):
            monitor.note(self.space.values(points[row][None]), values[row][None])
            monitor.advance(1, 1)
        return points, values

    def descend(
        self,
        starts: np.ndarray,
        evaluations: int,
        free: np.ndarray | bool = True,
        monitor: Monitor | None = None,
        rival: float | None = None,
    ) -> Descents:
        """Where each start leads in at most so many iterations, with only its `free` coordinates moving.

        Given the `rival` loss of an earlier search, a descent that cannot reach the best so far is given up.
        """
        monitor = monitor or Monitor()
        solved = list(on_threads(self._solved, self.space.values(starts)))
        monitor.advance(len(solved), len(solved))
        masks = np.broadcast_to(free, starts.shape)
        descents = [_Descent(each, self._loss(each), mask) for each, mask in zip(solved, masks, strict=True)]
        for _ in range(min(evaluations, _MOST_ITERATIONS)):
            if not (running := [each for each in descents if each.is_running and np.isfinite(each.value)]):
                break
            solves = self._linearise([each for each in running if each.linear is None])
            lowest = None if rival is None else min(rival, *(each.value for each in descents))
            solves += sum(on_threads(functools.partial(self._step, lowest=lowest), running))
            monitor.note(np.array([each.here.x for each in running]), np.array([each.value for each in running]))
            monitor.advance(solves, solves)
        u = self.space.coordinates(np.array([each.here.x for each in descents]))
        ends = Point(u, np.array([each.value for each in descents]), None)
        return Descents(ends, np.array([each.has_converged for each in descents]))

    def linearised_at(self, u: np.ndarray, monitor: Monitor) -> Landscape:
        """A cheap landscape that has the loss's value and gradient at `u`, and its Gauss-Newton curvature."""
        here = self._solved(self.space.values(u))
        step = max(_LONGEST_DIFFERENCE / 10, 3 * self._shortest_difference)
        ahead, behind = (_Descent(here, 0.0, np.ones(u.size, bool), difference=sign * step) for sign in (1, -1))
        solves = 1 + self._linearise([ahead, behind])
        monitor.advance(0, solves)
        assert ahead.linear is not None and behind.linear is not None  # noqa: PT018
        central = ahead.linear._replace(slopes=(ahead.linear.slopes + behind.linear.slopes) / 2)
        return self._surrogate_of(central)

    def _surrogate_of(self, linear: _Linearisation) -> Landscape:
        return dataclasses.replace(self._surrogate, given=(linear,))

    def _step(self, descent: _Descent, lowest: float | None) -> int:
        """One trial step. It returns the number of solves."""
        space = self.space
        centre = space.stretched(descent.here.x)
        box = self._box(centre, descent.radius)
        landscape = Landscape(self._surrogate.loss, box, (descent.linear,))
        # On the edge of the box a coordinate would have no gradient.
        start = box.coordinates(descent.here.x)
        start = np.where(descent.is_free, np.clip(start, 0.05, np.pi / 2 - 0.05), start)
        end = landscape.descend(start[None], _INNER_EVALUATIONS, descent.is_free).ends
        x = np.where(descent.is_free, box.values(end.u[0]), descent.here.x)
        length = np.abs(space.stretched(x) - centre).max()
        promise = self._gain(descent.value, min(end.value[0], descent.value))
        is_interior = length < 0.9 * descent.radius
        is_fresh = np.isinf(descent.promise)
        descent.promise = promise if is_fresh else descent.promise
        if lowest is not None and is_fresh and (is_interior or descent.radius < _FIRST_RADIUS / 64):
            descent.is_running = promise >= _HOPELESS * self._gain(descent.value, lowest)
        if not descent.is_running:
            return 0

        trial = self._solved(x)
        value = self._loss(trial)
        ratio = self._gain(descent.value, value) / max(promise, np.finfo(float).tiny)
        if ratio < 0.25:
            descent.radius = min(length, descent.radius) / 4
        elif ratio > 0.6 and not is_interior:
            descent.radius = min(3 * descent.radius, _LONGEST_RADIUS)
        if (promise < _SETTLED and is_interior) or descent.radius < _SHORTEST_RADIUS or promise < _SETTLED**2:
            descent.is_running = False
            descent.has_converged = descent.promise < _NEGLIGIBLE
        # A difference as long as a part of the step sees through small jumps in the loss.
        difference = max(min(length / 100, _LONGEST_DIFFERENCE), self._shortest_difference)
        if value < descent.value:
            descent.here = trial
            descent.value = value
            descent.promise = np.inf
        if value <= descent.value or descent.radius < descent.difference:
            descent.linear = None
            descent.difference = difference
        return 1

    def _linearise(self, descents: list[_Descent]) -> int:
        """Give each its slopes, and return the number of solves."""
        columns = [(each, int(k)) for each in descents for k in np.flatnonzero(self._needs_solve & each.is_free)]
        for descent in descents:
            descent.linear = self._flat(descent.here)

        def fill(column: tuple[_Descent, int]) -> None:
            descent, k = column
            here, linear = descent.here, descent.linear
            assert linear is not None
            for difference in (descent.difference, -descent.difference):  # One side may be out of bounds, or fail.
                moved = self.space.unstretched(self.space.stretched(here.x) + difference)[k]
                if not self.space.lower[k] <= moved <= self.space.upper[k]:
                    continue
                means = self._solved(np.where(np.arange(here.x.size) == k, moved, here.x), here.x).means
                if np.isfinite(means).any():
                    with np.errstate(all="ignore"):
                        slopes = np.log1p((means - here.means) / (here.means + linear.offset)) / difference
                    linear.slopes[k] = np.where(np.isfinite(slopes), slopes, 0)
                    return

        return len(list(on_threads(fill, columns)))

    def _flat(self, solved: Evaluation) -> _Linearisation:
        """With no slopes yet. Means that may be negative get an offset that makes them nearly linear."""
        offsets = []
        for means in self._objective.by_set(np.nan_to_num(solved.means)):
            largest = np.abs(means).max() + np.finfo(self._dtype).tiny ** 0.5
            least = max(_LINEAR_BELOW, 1e4 * float(np.finfo(self._dtype).eps)) * largest
            offsets.append(np.full(means.size, least if means.min() > -least / 2 else 10 * largest))
        arrays = (self.space.stretched(solved.x), np.concatenate(offsets), np.zeros((solved.x.size, solved.means.size)))
        return _Linearisation(solved.series, *(array.astype(self._dtype) for array in arrays))

    def _box(self, centre: np.ndarray, radius: float) -> Space:
        lower, upper = np.sort([self.space.unstretched(centre + side * radius) for side in (-1, 1)], axis=0)
        lower = np.maximum(lower, self.space.lower)
        upper = np.minimum(upper, self.space.upper)
        return dataclasses.replace(self.space, lower=lower, upper=upper, origin=lower, scale=upper - lower)

    def _loss(self, solved: Evaluation) -> float:
        landscape = self._surrogate_of(self._flat(solved))
        return float(landscape.evaluate(self.space.coordinates(solved.x)[None]).value[0])

    def _gain(self, before: float, after: float) -> float:
        with np.errstate(divide="ignore"):
            return float(self._objective.log_likelihood_drop(before, after)) if np.isfinite(after) else -np.inf

    @property
    def _shortest_difference(self) -> float:
        by_rounding = 10 * float(np.finfo(self._dtype).eps) ** 0.5
        return by_rounding if self._objective.dt else max(by_rounding, _LONGEST_DIFFERENCE / 3)
