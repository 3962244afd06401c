"""The posterior in coordinates where it is roughly a standard normal, and where to start chains on it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...optimization.descent import Landscape
from ...optimization.space import Space
from ...tracing import Captured, quickly_differentiable
from ..fitting.result import Fit
from ..problems.problem import objective_of

_WIDEST = 1.5  # The spread given to what the fit could not measure, on the logit or log scale.
_APART = 5.0  # Modes this many standard deviations apart count as different.


class Frame(eqx.Module):
    """Coordinates w, where `centre + factor @ w` is the logit or log of each bounded parameter."""

    space: Space
    centre: Any
    factor: Any

    @classmethod
    def plain(cls, space: Space) -> "Frame":
        return cls(space, np.zeros(space.lower.size), np.eye(space.lower.size))

    @classmethod
    def around(cls, fit: Fit) -> "Frame":
        """Those in which a fit's normal approximation is standard."""
        space = objective_of(fit.problem).space
        centre = _unbounded(space, fit._flat)
        slopes = np.exp(_bounded(space, centre, np)[1]) * _orientation(space)
        covariance = fit.covariance.to_numpy() / np.outer(slopes, slopes)
        known = np.isfinite(np.diag(covariance))
        covariance = np.where(np.outer(known, known), covariance, np.diag(np.full(centre.size, _WIDEST**2)))
        variances, axes = np.linalg.eigh(covariance)
        return cls(space, centre, axes * np.sqrt(np.clip(variances, 1e-20, _WIDEST**2)))

    def values(self, w: np.ndarray) -> np.ndarray:
        return self.values_and_log_slopes(w, np)[0]

    def values_and_log_slopes(self, w: Any, xp: Any) -> tuple[Any, Any]:
        return _bounded(self.space, self.centre + w @ self.factor.T, xp)

    def modes(self, fit: Fit) -> np.ndarray:
        """The distinct places where the fit's good starts ended, best first."""
        modes: list[np.ndarray] = []
        for w in np.linalg.solve(self.factor, (_unbounded(self.space, fit._rivals) - self.centre).T).T:
            if all(np.linalg.norm(w - mode) > _APART for mode in modes):
                modes.append(w)
        return np.array(modes)


class Target(eqx.Module):
    """The negative log-density of a frame's coordinates."""

    loss: Captured
    frame: Frame

    @property
    def size(self) -> int:
        return self.frame.centre.size

    def potential(self, w: Array) -> Array:
        x, log_slopes = self.frame.values_and_log_slopes(w, jnp)
        energy = quickly_differentiable(self.loss, x) - log_slopes.sum()
        return jnp.where(jnp.isnan(energy), jnp.inf, energy)  # A failed solve rejects the proposal.

    def energies(self, w: np.ndarray) -> np.ndarray:
        """`potential` at each row, by the code that the fit has compiled."""
        _, log_slopes = self.frame.values_and_log_slopes(w, np)
        return self._losses(w) - log_slopes.sum(axis=1)

    def starts(self, fit: Fit, chains: int, rng: np.random.Generator) -> np.ndarray:
        """Scattered starts, dealt out over the modes so that R-hat shows whether those disagree."""
        modes = self.frame.modes(fit)
        centres = modes[np.arange(chains) % len(modes)]
        scatter = rng.normal(size=(chains, self.size))
        lowest = self._losses(modes[:1])[0] if objective_of(fit.problem).is_hierarchical else fit.value
        highest = lowest + 20 + 5 * self.size
        for _ in range(10):
            scatter[~(self._losses(centres + scatter) < highest)] /= 2
        return centres + scatter

    def _losses(self, w: np.ndarray) -> np.ndarray:
        space = self.frame.space
        return Landscape(self.loss, space).evaluate(space.coordinates(self.frame.values(w))).value


def _orientation(space: Space) -> np.ndarray:
    return np.where(np.isinf(space.lower) & np.isfinite(space.upper), -1, 1)


def _bounded(space: Space, z: Any, xp: Any) -> tuple[Any, Any]:
    """Parameters from their unbounded form, and the log of each one's slope."""
    boxed, free, _ = space.kinds(xp)
    log_share = xp.where(boxed, -xp.logaddexp(0, -z), z)
    span = xp.where(boxed, space.upper - space.lower, space.scale)
    x = space.origin + span * xp.where(free, z, xp.exp(xp.where(free, 0, log_share)))
    return x, xp.log(xp.abs(span)) + xp.where(free, 0, xp.where(boxed, 2 * log_share - z, z))


def _unbounded(space: Space, x: np.ndarray) -> np.ndarray:
    """The inverse of `_bounded`, with values on a bound moved just inside it."""
    boxed, free, _ = space.kinds(np)
    ratio = (x - space.origin) / np.where(boxed, space.upper - space.lower, space.scale)
    share = np.where(ratio < 1e-9, 1e-4, np.where(boxed & (ratio > 1 - 1e-9), 1 - 1e-4, ratio))
    return np.where(free, ratio, np.log(share) - np.log1p(-np.where(boxed, share, 0)))
