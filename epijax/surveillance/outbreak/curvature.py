"""The normal approximation about a point, on the scale of logits and logarithms."""

import numpy as np

from ...optimization.descent import Landscape
from ...optimization.space import Space
from .drift import Drift

_NUDGE = 1e-4
_WIDEST = 2.5  # The sd of the vaguest prior.


def hessian_at(landscape: Landscape, centre: np.ndarray, drift: Drift | None) -> np.ndarray:
    nudges = _NUDGE * np.eye(centre.size)
    ahead = _gradients(landscape, centre + nudges)
    behind = _gradients(landscape, centre - nudges)
    hessian = (ahead - behind) / (2 * _NUDGE)
    if drift is not None:
        rows = landscape.space.names.unpack(np.arange(centre.size))["drift"]
        hessian[rows, rows] -= drift.excess_curvature(centre[rows])
    return (hessian + hessian.T) / 2


def factor_of(hessian: np.ndarray, held: int | None = None) -> np.ndarray:
    """A square root of the covariance, with the parameter at `held` fixed."""
    free = np.flatnonzero(np.arange(len(hessian)) != held)
    curvatures, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
    factor = np.zeros_like(hessian)
    factor[np.ix_(free, free)] = axes / np.sqrt(np.maximum(curvatures, _WIDEST**-2))
    return factor


def _gradients(landscape: Landscape, z: np.ndarray) -> np.ndarray:
    """The loss's gradient at each row, by the code that the search has compiled."""

    def coordinates(z: np.ndarray) -> np.ndarray:
        return landscape.space.coordinates(bounded(landscape.space, z))

    slopes = (coordinates(z + _NUDGE) - coordinates(z - _NUDGE)) / (2 * _NUDGE)
    return landscape.evaluate(coordinates(z)).gradient * slopes


def unbounded(space: Space, x: np.ndarray) -> np.ndarray:
    """The logit of each share, the logarithm of what is positive, and the rest as it is."""
    inside = np.clip(x, 1e-9, space.upper - 1e-9)
    return np.where(space.lower == 0, np.log(inside) - np.log1p(-inside / space.upper), x)


def bounded(space: Space, z: np.ndarray) -> np.ndarray:
    return np.where(space.lower == 0, 1 / (np.exp(-z) + 1 / space.upper), z)
