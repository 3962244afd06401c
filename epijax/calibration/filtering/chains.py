"""Particle marginal Metropolis-Hastings (Andrieu et al. 2010).

A filter's likelihood is unbiased, so chains that keep each estimate until they move sample the exact posterior.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...optimization.search import Search
from ...support.running import on_threads, progress_bar
from ..fitting import Fit
from ..problems.objective import Objective
from .kernel import random_keys
from .maximum import spread_of
from .population import explore
from .surface import FEWEST_PARTICLES, Surface

_ADAPTATIONS = 3
_FREEDOM = 5  # Of the Student's t that proposes afresh.
_AFRESH = 0.7  # The share of such proposals. The rest are a random walk, which explores what the t misses.


class Sampled(NamedTuple):
    """The parameters and whether each was a move, by (chain, draw), and what is wrong with the filter, if anything."""

    values: np.ndarray
    accepted: np.ndarray
    complaint: str | None


class _Chain(NamedTuple):
    points: np.ndarray
    accepted: np.ndarray
    density: float


def sample_by_filter(
    objective: Objective, fit: Fit | None, search: Search, particles: int | None, chains: int, warmup: int, draws: int
) -> Sampled:
    rng = np.random.default_rng([search.seed, 1])
    if fit is None:
        surface, cloud, *_ = explore(objective, particles, search, rng)
    else:
        surface = Surface(objective, particles or FEWEST_PARTICLES)
        cloud = surface.coordinates(fit._rivals)
        surface = surface if particles else surface.sharpened(surface.coordinates(fit._flat), rng)

    starts = rng.choice(cloud, chains)
    densities = surface.heights(starts, rng) + surface.log_volume(starts)
    current = [_Chain(z[None], np.zeros(1, bool), density) for z, density in zip(starts, densities, strict=True)]
    lengths = [len(part) for part in np.array_split(np.arange(warmup), _ADAPTATIONS)]
    with progress_bar(chains * (warmup + draws), "draws", search.progress) as bar:
        for length in (*lengths, draws):
            extend = functools.partial(_extended, surface, cloud.mean(axis=0), spread_of(cloud), length, bar.update)
            current = list(on_threads(extend, zip(current, rng.spawn(chains), strict=True)))
            cloud = np.concatenate([cloud, *(chain.points for chain in current)])
    points = np.stack([chain.points for chain in current])
    complaint = surface.complaint(surface.trials(points[0, -1], rng))
    return Sampled(surface.values(points), np.stack([chain.accepted for chain in current]), complaint)


def _extended(
    surface: Surface,
    centre: np.ndarray,
    spread: np.ndarray,
    length: int,
    tick: Callable[[], Any],
    start: tuple[_Chain, np.random.Generator],
) -> _Chain:
    """A chain's next draws, with proposals shaped by a centre and a spread."""
    chain, rng = start
    size = centre.size
    whitening = np.linalg.inv(spread)

    def log_proposal(z: np.ndarray) -> float:
        return -(_FREEDOM + size) / 2 * np.log1p(np.sum(((z - centre) @ whitening) ** 2) / _FREEDOM)

    point, density = chain.points[-1], chain.density
    points, accepted = np.empty((length, size)), np.zeros(length, bool)
    for number, key in enumerate(random_keys(rng, length)):
        step = rng.normal(size=size) @ spread
        if rng.uniform() < _AFRESH:
            proposed = centre + step * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM))
            correction = log_proposal(point) - log_proposal(proposed)
        else:
            proposed, correction = point + step * 2 / np.sqrt(size), 0.0
        there = surface.height(proposed, key) + surface.log_volume(proposed)
        accepted[number] = there + correction + rng.exponential() > density
        if accepted[number]:
            point, density = proposed, float(there)
        points[number] = point
        tick()
    return _Chain(points, accepted, density)
