"""Checking that a loss changes as its gradient says, which it does not if the code hides a jump from the derivative."""

from collections.abc import Callable
from typing import Any

import numpy as np

CONTRADICTION = (
    "The gradient contradicts the loss, so the search may have stopped short, and intervals will be wrong. The loss "
    "has a jump that the derivative does not see, as from jnp.where(state[...] > limit, a, b), rounding or "
    "stop_gradient. In a model, write such a switch with ej.Trigger or ej.Rollout, or smooth it with jax.nn.sigmoid."
)

_LINES = 3
_POINTS = 16
_REACH = 0.02  # In the coordinates, which are of order 1.
_ZOOMS = 3
_UNEXPLAINED = 0.2  # Of the loss's variation along a line.


def contradicts(evaluate: Callable[[np.ndarray], tuple[Any, Any]], u: np.ndarray, seed: int) -> bool:
    """Whether it does on a random line through `u`. `evaluate` gives the losses and gradients at rows of points.

    Between two near points a loss changes at a rate between its slopes there, kinks included. Where it does not, the
    stretch is looked at again more closely, which clears a loss that merely bends sharply.
    """
    directions = np.random.default_rng(seed).normal(size=(_LINES, u.size))
    directions *= _REACH / np.linalg.norm(directions, axis=1, keepdims=True)
    ends = np.stack([u - directions, u + directions], axis=1)
    shares = np.linspace(0, 1, _POINTS)[None, :, None]
    for zoom in range(_ZOOMS):
        points = ends[:, :1] + shares * (ends[:, 1:] - ends[:, :1])
        values, gradients = evaluate(points.reshape(-1, u.size))
        values = values.reshape(len(ends), _POINTS)
        steps = points[:, 1:2] - points[:, :1]
        slopes = (gradients.reshape(points.shape) * steps).sum(axis=2)
        with np.errstate(invalid="ignore"):  # Where the loss is not finite, nothing is judged.
            changes = np.diff(values)
            nearest = np.clip(
                changes, np.minimum(slopes[:, 1:], slopes[:, :-1]), np.maximum(slopes[:, 1:], slopes[:, :-1])
            )
            unexplained, variation = (np.nan_to_num(np.abs(each), posinf=0) for each in (changes - nearest, changes))
        noise = np.finfo(values.dtype).eps ** 0.4 * np.abs(np.nan_to_num(values, posinf=0)).max(axis=1) * (zoom == 0)
        suspects = np.flatnonzero(unexplained.sum(axis=1) > _UNEXPLAINED * variation.sum(axis=1) + noise)
        if not suspects.size:
            return False
        worst = unexplained[suspects].argmax(axis=1)
        ends = np.stack([points[suspects, worst], points[suspects, worst + 1]], axis=1)
    return True
