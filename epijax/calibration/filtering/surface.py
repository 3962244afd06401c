"""A stochastic problem's noisy log-likelihood, over the logit or logarithm of each bounded parameter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...optimization.priors import is_prior, log_prior
from ...simulation import Status
from ...simulation.stochastic.generator import Key
from ..inference.target import _bounded, _unbounded
from ..problems.objective import Objective
from ..problems.settings import Params
from .bootstrap import Sizes, filter_at
from .kernel import Kernel
from .run import require_success

FEWEST_PARTICLES = 256
_MOST_CHOSEN_PARTICLES = 16_384
_TOLERABLE_SCATTER = 1.5  # Near the best for particle MCMC (Doucet et al. 2015).
_TRIALS = 24
# These say that the problem is wrongly posed, and not that a point is unlikely.
_FATAL = (Status.FRACTIONAL_PEOPLE, Status.TOO_MANY_PEOPLE, Status.TOO_MANY_EVENTS, Status.RATE_TOO_ABRUPT)


class Surface:
    """Heights are the log-likelihood plus the log of the priors, or minus infinity where a run fails.

    Attributes:
        failure: the status of a run that failed, if any has.
    """

    def __init__(self, objective: Objective, particles: int) -> None:
        self.objective = objective
        self.particles = particles
        self.failure = Status.OK
        self._kernel = Kernel(self._traced_height, objective.space.names)

    def values(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return _bounded(self.objective.space, z, np)[0]

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return _unbounded(self.objective.space, values)

    def log_volume(self, z: np.ndarray) -> np.ndarray:
        """What turns a height into the posterior's log-density in these coordinates."""
        with np.errstate(over="ignore"):
            return _bounded(self.objective.space, z, np)[1].sum(axis=-1)

    def height(self, z: np.ndarray, key: np.ndarray) -> float:
        return self._judged(*self._kernel(self.values(z), key))

    def heights(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.array([self._judged(*result) for result in self._kernel.over(self.values(rows), rng)])

    def trials(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Independent heights at one point."""
        return self.heights(np.tile(z, (_TRIALS, 1)), rng)

    def sharpened(self, z: np.ndarray, rng: np.random.Generator) -> "Surface":
        """The surface with enough particles for its heights to scatter little at a point."""
        surface = self
        while surface.particles < _MOST_CHOSEN_PARTICLES:
            excess = scatter_of(surface.trials(z, rng)) / _TOLERABLE_SCATTER
            if excess <= 1:
                break
            surface = Surface(
                self.objective, min(surface.particles * (4 if excess > 1.4 else 2), _MOST_CHOSEN_PARTICLES)
            )
        return surface

    def complaint(self, trials: np.ndarray) -> str | None:
        if (scatter := scatter_of(trials)) <= 2 * _TOLERABLE_SCATTER:
            return None
        return (
            f"With {self.particles:,} particles the log-likelihood scatters by {scatter:.2g}, so the result is "
            "unreliable. Raise particles=, or see in ej.particle_filter which reports the model cannot explain."
        )

    def _traced_height(self, params: Params, key: Key) -> tuple[Array, Array]:
        result = filter_at(self.objective, params, key, Sizes(self.particles))
        specs = self.objective.parameters.items()
        priors = [jnp.sum(log_prior(spec, params[name], params)) for name, spec in specs if is_prior(spec)]
        return result.verdicts.shares.sum() + sum(priors), result.states.status

    def _judged(self, height: Any, status: Any) -> float:
        if status in _FATAL:
            require_success(status)
        if status:
            self.failure = Status(int(status))
        return -np.inf if status or np.isnan(height) else float(height)


def scatter_of(heights: np.ndarray) -> float:
    """Their standard deviation, from the quartiles so that a rare collapse does not count."""
    lower, upper = np.quantile(heights, [0.25, 0.75], method="nearest")
    return float(upper - lower) / 1.349 if np.isfinite(lower) else np.inf
