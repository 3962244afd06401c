"""Multistart search: screen a quasi-random design, descend from its best points, and restart near the winner.

Raue et al. (2013). Lessons learned from quantitative dynamical modeling in systems biology. PLoS ONE 8(9), e74335.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..support.defaults import Default
from ..support.errors import SolveError, require_count
from ..support.limits import MOST_DRAWS, MOST_WORKERS
from .consistency import contradicts
from .landscape import Descents, Landscape, Optimizer
from .lbfgs import Point
from .monitor import Monitor
from .priors import draw_from
from .space import Space

_SCOUTS_PER_START = 16
_SCOUTING_STEPS = 8
_POLISH_SPREADS = np.array([0.0, 1e-1, 1e-2, 1e-4])
_LOCAL_POLISH_SPREADS = np.array([0.0, 1e-3])
_POLISH_ROUNDS = 8
_WIDE_WAVES = (8, 56)  # The second runs only if the starts disagree.
_FRUGAL_STRETCH = 200
_INSIDE = 1e-3
_AGREEMENT = 1e-5
_SETTLED = 1e-9
_UNSET = Monitor()

NO_GRADIENT = (
    "The loss has no gradient: it is zero at every point screened, so the answer is only the best of those tried. "
    "Rounding, argmax and comparisons have none. Use a smooth form, such as a sigmoid for a threshold, or ej.Step for "
    "a change in time."
)


class NoFiniteStart(SolveError):
    """Nothing that was screened could be evaluated."""


@dataclasses.dataclass(frozen=True)
class SearchResult:
    """Where each start ended, best first, in the coordinates u.

    Attributes:
        agreed: how many reached the best loss.
        design: the points that were screened. `screened` has their losses.
        is_flat: whether the loss varies, and yet had no gradient anywhere.
        is_contradicted: whether the loss near the best point changes otherwise than its gradient says.
    """

    ends: np.ndarray
    end_values: np.ndarray
    converged: bool
    agreed: int
    design: np.ndarray
    screened: np.ndarray
    is_flat: bool = False
    is_contradicted: bool = False

    @property
    def u(self) -> np.ndarray:
        return self.ends[0]

    @property
    def value(self) -> float:
        return float(self.end_values[0])


@dataclasses.dataclass(frozen=True)
class Search:
    """The options of `minimize`, and:

    Attributes:
        init: rows of parameters, to start from in place of a design.
        spare_evaluations: up to so many in all, further starts are drawn from far wider than the priors.
        is_frugal: whether an evaluation is so costly that the search must do without scouts and most restarts.
    """

    seed: int
    samples: int = Default(1024)
    starts: int = Default(16)
    max_steps: int = 2000
    optimizer: Optimizer = None
    progress: bool = True
    init: np.ndarray | None = None
    spare_evaluations: int = 0
    is_frugal: bool = False
    monitor: Monitor = dataclasses.field(default=_UNSET)

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0)
        require_count("samples", self.samples, most=MOST_DRAWS)
        require_count("starts", self.starts, most=MOST_WORKERS)
        require_count("max_steps", self.max_steps)
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {self.optimizer!r}.")
        if self.monitor is _UNSET:
            object.__setattr__(self, "monitor", Monitor(self.progress))

    def __call__(self, landscape: Landscape, parameters: Mapping[str, Any]) -> SearchResult:
        space = landscape.space
        last_evaluation = self.monitor.evaluations + self.spare_evaluations
        design = self.design(space, parameters) if self.init is None else _off_bounds(space, self.init)
        with self.monitor.stage(len(design), "points screened"):
            screened = landscape.evaluate(design, self.monitor)
        values = screened.value
        if not np.isfinite(values).any():
            raise no_finite_start(space, design, self)
        chosen = self._scouted(landscape, design, values) if self.init is None else design
        ends = self._descended(landscape, chosen, "descents", self.optimizer).ends
        # Where the least loss is zero, differences are judged against how far the search has come down.
        floor = 1e-9 * (values.min() - ends.value.min())
        for wave in _WIDE_WAVES if self.init is None else ():
            if self.monitor.evaluations >= last_evaluation:
                break
            wide = self._descended(landscape, self._wide_starts(space, parameters, wave), "wide descents").ends
            ends = jax.tree.map(lambda *parts: np.concatenate(parts), ends, wide)
            if _agreeing(ends.value[np.isfinite(ends.value)], ends.value.min(), floor).all():
                break
        result = self.polished(landscape, ends, np.argsort(ends.value, kind="stable"), floor, design, values)
        is_flat = not screened.gradient.any() and bool(np.ptp(values[np.isfinite(values)]) > 0)

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return landscape.evaluate(points)[1:]

        is_contradicted = not is_flat and contradicts(evaluate, result.u, self.seed)
        converged = result.converged and not is_contradicted
        return dataclasses.replace(result, converged=converged, is_flat=is_flat, is_contradicted=is_contradicted)

    def polished(
        self,
        landscape: Landscape,
        ends: Point,
        order: np.ndarray,
        floor: float,
        design: np.ndarray,
        screened: np.ndarray,
    ) -> SearchResult:
        """Restart near the first end until that stops helping. It gets past kinks, walls of NaN and stale memory."""
        points = ends.u[order]
        values = ends.value[order]
        rng = np.random.default_rng(self.seed)
        spreads = _POLISH_SPREADS if self.init is None and not self.is_frugal else _LOCAL_POLISH_SPREADS
        converged = False
        for _ in range(_POLISH_ROUNDS):
            starts = points[0] + spreads[:, None] * rng.normal(size=(spreads.size, points.shape[1]))
            restarted, stopped = self._descended(landscape, starts, "restarts")
            best = np.argmin(restarted.value)
            gain = values[0] - restarted.value[best]
            points[0] = restarted.u[best]
            values[0] = restarted.value[best]
            if converged := bool(gain <= _SETTLED * abs(values[0]) + floor and (stopped[0] or stopped[best])):
                break
        return SearchResult(points, values, converged, int(_agreeing(values, values[0], floor).sum()), design, screened)

    def _scouted(self, landscape: Landscape, design: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The starts. A short descent tells a basin's depth far better than one value does."""
        if self.is_frugal:
            return design[promising(values, self.starts)]
        leading = design[promising(values, _SCOUTS_PER_START * self.starts)]
        with self.monitor.stage(len(leading), "short descents"):
            scouts = landscape.descend(leading, _SCOUTING_STEPS, monitor=self.monitor).ends
        return scouts.u[promising(scouts.value, self.starts)]

    def _descended(self, landscape: Landscape, starts: np.ndarray, unit: str, optimizer: Optimizer = None) -> Descents:
        """Costly descents go in stretches, so that an interruption loses little."""
        stretch = min(self.max_steps, _FRUGAL_STRETCH) if self.is_frugal and optimizer is None else self.max_steps
        stretches = self.max_steps // stretch
        with self.monitor.stage(len(starts) * stretches, unit):
            found = landscape.descend(starts, stretch, monitor=self.monitor, optimizer=optimizer)
            for _ in range(stretches - 1):
                if not (rows := np.flatnonzero(~found.stopped & np.isfinite(found.ends.value))).size:
                    break
                further = landscape.descend(found.ends.u[rows], stretch, monitor=self.monitor)
                for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(further), strict=True):
                    whole[rows] = part
        return found

    def _wide_starts(self, space: Space, parameters: Mapping[str, Any], count: int) -> np.ndarray:
        """A mode may lie where the priors have little mass, most often near a bound."""
        rng = np.random.default_rng([self.seed, count])
        draws = space.names.pack(draw_from(parameters, count, int(rng.integers(2**31))), (count,))
        _, is_free, _ = space.kinds(np)
        return np.where(is_free[None], 2 * space.coordinates(draws), rng.uniform(size=draws.shape) ** 2 * np.pi / 2)

    def design(self, space: Space, parameters: Mapping[str, Any]) -> np.ndarray:
        """Quasi-random points: half even in the values, half even in the coordinates, which favours small values."""
        unit = _richtmyer(self.samples, space.lower.size, self.seed)
        with np.errstate(invalid="ignore"):  # Infinite bounds belong to priors, whose draws replace these.
            design = space.coordinates(space.lower + unit * (space.upper - space.lower))
        design[self.samples // 2 :] = unit[self.samples // 2 :] * np.pi / 2
        draws = space.names.pack(draw_from(parameters, len(unit), self.seed), (len(unit),))
        return np.where(space.has_prior, space.coordinates(draws), design)


def no_finite_start(space: Space, design: np.ndarray, search: Search) -> NoFiniteStart:
    example = space.names.plain(space.values(design[0]))
    if search.init is not None:
        return NoFiniteStart(
            f"The loss or its gradient is not finite at init. Call problem.loss at {example} to see why."
        )
    return NoFiniteStart(
        f"No start has a finite loss and gradient, of {len(design)} tried. Call your function at one, such as "
        f"{example}, to see why, and check the bounds."
    )


def _agreeing(values: np.ndarray, lowest: float, floor: float) -> np.ndarray:
    return np.abs(values - lowest) <= _AGREEMENT * abs(lowest) + floor


def _off_bounds(space: Space, points: np.ndarray) -> np.ndarray:
    """Their coordinates. Right on a bound there is no gradient, and a model may be invalid."""
    is_boxed, is_free, _ = space.kinds(np)
    highest = np.where(is_boxed, np.pi / 2 - _INSIDE, np.inf)
    return np.clip(space.coordinates(points), np.where(is_free, -np.inf, _INSIDE), highest)


def promising(values: np.ndarray, count: int) -> np.ndarray:
    """Where the lowest values are. The very best tend to share a basin, so half come from further down the ranking."""
    ranked = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    leaders = (count + 1) // 2
    others = np.linspace(leaders, max(count - 1, ranked.size // 2), count - leaders).astype(int)
    return ranked[np.unique(np.minimum([*range(leaders), *others], ranked.size - 1))]


def _richtmyer(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Multiples of the roots of primes, modulo 1. Importing SciPy's Sobol points takes longer than many a search."""
    primes = (n for n in itertools.count(2) if all(n % factor for factor in range(2, math.isqrt(n) + 1)))
    steps = np.sqrt(list(itertools.islice(primes, dimensions)))
    return (np.random.default_rng(seed).random(dimensions) + np.outer(np.arange(count), steps)) % 1
