"""A global search of a noisy surface, by differential evolution (ter Braak 2006).

It needs no derivative, so any parameter can be fitted: a rate, an initial count, a day or a delay. The population first
climbs. It then moves by Metropolis's rule, which spreads it over the posterior.
"""

from typing import Any, NamedTuple

import numpy as np

from ...optimization.priors import draw_from
from ...optimization.search import NoFiniteStart, Search
from ...simulation.status import message_of
from ...support.running import progress_bar
from ..problems.objective import Objective
from .surface import FEWEST_PARTICLES, Surface

_MEMBERS_PER_PARAMETER = 8
_ROUND = 6  # Generations between looks at the progress.
_SPREADING_ROUNDS = 3
_LEAST_GAIN = 0.5


class Explored(NamedTuple):
    """Where a search ended.

    Attributes:
        surface: with the particles that it found it needed.
        cloud: the last generations' members, a rough sample of the posterior.
        heights: those of the very last.
        is_settled: whether it had stopped climbing.
    """

    surface: Surface
    cloud: np.ndarray
    heights: np.ndarray
    is_settled: bool


def explore(objective: Objective, particles: int | None, search: Search, rng: np.random.Generator) -> Explored:
    """Without `particles` it starts with few, and takes more once it knows where they are needed."""
    surface = Surface(objective, particles or FEWEST_PARTICLES)
    with progress_bar(0, "filters", search.progress) as bar:
        population = _Population(surface, search, rng, bar)
        population.climb()
        if particles is None and (sharper := surface.sharpened(population.best, rng)) is not surface:
            population.surface = sharper
            population.climb()
        while True:
            before = population.level
            generations = [members for _ in range(_SPREADING_ROUNDS) for members in population.round(climbs=False)]
            is_settled = population.level < before + 2 * _LEAST_GAIN
            if is_settled or population.is_spent:
                break
            population.climb()
    cloud = np.concatenate(generations[_ROUND:])
    return Explored(population.surface, cloud, population.heights, is_settled and not population.is_spent)


def usual_drop(size: int) -> float:
    """How far below the top a posterior of so many parameters reaches, but for one draw in a thousand or so."""
    return size / 2 + 2.5 * np.sqrt(size) + 3


class _Population:
    def __init__(self, surface: Surface, search: Search, rng: np.random.Generator, bar: Any) -> None:
        self.surface = surface
        self._rng = rng
        self._bar = bar
        self._generations_left = search.max_steps
        count = max(2 * search.starts, _MEMBERS_PER_PARAMETER * surface.objective.space.lower.size)
        design = self._design(max(search.samples, count))
        heights = self._heights(design)
        if not np.isfinite(heights).any():
            cause = "No particle could give the data: widen the noise, raise particles= or check the bounds."
            raise NoFiniteStart(
                f"The likelihood is zero at all {len(design)} points tried. "
                + (message_of(surface.failure) if surface.failure else cause)
            )
        best = np.argsort(-heights)[:count]
        self.members = design[best]
        self.heights = heights[best]

    @property
    def best(self) -> np.ndarray:
        return self.members[np.argmax(self.heights)]

    @property
    def level(self) -> float:
        return float(np.quantile(self.heights, 0.5, method="higher"))

    @property
    def is_spent(self) -> bool:
        return self._generations_left <= 0

    def climb(self) -> None:
        """Until the median stops rising. Members that are left far behind then join the others."""
        before = -np.inf
        while not self.is_spent:
            self.heights = self._heights(self.members)  # A lucky height would otherwise hold its member for ever.
            if np.isfinite(before) and self.level < before + _LEAST_GAIN:
                break
            before = self.level
            self.round(climbs=True)
        is_behind = self.heights < self.level - usual_drop(self.members.shape[1])
        leaders = self._rng.choice(np.flatnonzero(~is_behind), is_behind.sum())
        self.members[is_behind] = self.members[leaders]
        self.heights[is_behind] = self.heights[leaders]

    def round(self, climbs: bool) -> list[np.ndarray]:
        """The members after each of a few generations."""
        generations = []
        for _ in range(_ROUND):
            proposed = self._proposals(climbs)
            heights = self._heights(proposed)
            volume = self.surface.log_volume(proposed) - self.surface.log_volume(self.members)
            is_taken = heights + volume + self._rng.exponential(size=heights.size) > self.heights
            self.members = np.where(is_taken[:, None], proposed, self.members)
            self.heights = np.where(is_taken, heights, self.heights)
            generations.append(self.members)
        self._generations_left -= _ROUND
        return generations

    def _proposals(self, climbs: bool) -> np.ndarray:
        count, size = self.members.shape
        rng = self._rng
        difference = self.members[rng.permutation(count)] - self.members[rng.permutation(count)]
        jitter = 0.02 * self.members.std(axis=0) + 1e-6
        step = rng.uniform(0.3, 1.2, (count, 1)) * 2.38 / np.sqrt(2 * size) * difference
        step += rng.normal(0, jitter, (count, size))
        if climbs:
            leaders = self.members[rng.choice(np.argsort(-self.heights)[: count // 4], count)]
            step = 0.7 * step + rng.uniform(0, 1, (count, 1)) * (leaders - self.members)
        return self.members + step

    def _design(self, count: int) -> np.ndarray:
        """Draws from the priors. Half of those between bounds are spread over the orders of magnitude."""
        objective = self.surface.objective
        space = objective.space
        values = space.names.pack(draw_from(objective.parameters, count, int(self._rng.integers(2**31))), (count,))
        spread = space.values(np.arcsin(self._rng.uniform(size=values.shape)))
        is_spread = (np.arange(count) % 2 == 1)[:, None] & ~space.has_prior[None, :]
        return self.surface.coordinates(np.where(is_spread, spread, values))

    def _heights(self, rows: np.ndarray) -> np.ndarray:
        heights = self.surface.heights(rows, self._rng)
        self._bar.update(len(rows))
        return heights
