"""The local model of the Levenberg-Marquardt method, and the damped steps that minimise it within limits."""

from typing import NamedTuple

import numpy as np

from .losses import finite

NEGLIGIBLE = 0.01  # In log-likelihood.


class Quadratic(NamedTuple):
    """The loss about rows of points, in steps of v that keep from `lowest` to `highest`."""

    jacobian: np.ndarray
    weights: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def take(self, rows: np.ndarray) -> "Quadratic":
        return Quadratic(*(part[rows] for part in self))

    def steps(self, dampings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An array (point, damping, coordinate), and which of its elements are held at a limit.

        A coordinate that would pass its limit is held there, and the others are solved for again.
        """
        lowest, highest = self.lowest[:, None], self.highest[:, None]
        gradient = self.gradient[:, None] + 0 * dampings
        is_held = np.where(gradient >= 0, -lowest, highest) < 1e-14
        steps = np.zeros(gradient.shape)
        pending = np.ones(dampings.shape[:2], bool)
        for _ in range(3):
            steps[pending] = self._solved(dampings, np.where(is_held, steps, -gradient), is_held, pending)
            limited = np.clip(steps, lowest, highest)
            passes = ~is_held & (limited != steps)
            steps, is_held, pending = limited, is_held | passes, passes.any(axis=2)
        return steps, is_held

    def bent(self, steps: np.ndarray, is_held: np.ndarray, dampings: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The steps that make up for `errors`, by which the means strayed from the line."""
        pull = (errors * self.weights[:, None]) @ self.jacobian.mT
        bends = self._solved(dampings, np.where(is_held, 0, -pull), is_held, np.ones(dampings.shape[:2], bool))
        return np.clip(steps + bends.reshape(steps.shape), self.lowest[:, None], self.highest[:, None])

    def _solved(self, dampings: np.ndarray, wanted: np.ndarray, is_held: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        matrices = self.hessian[np.nonzero(chosen)[0]]
        matrices[is_held[chosen]] = 0
        diagonal = np.einsum("...ii->...i", matrices)
        diagonal += np.where(is_held[chosen], 1, dampings[chosen] + 1e-13 * diagonal)
        return finite(np.linalg.solve(matrices, wanted[chosen, :, None])[..., 0])

    def scales(self) -> np.ndarray:
        """Each coordinate's share of the damping. Marquardt's, the curvature, lets what has no effect run to a bound.

        Levenberg's, the same for all, leaves it stranded. This lies between.
        """
        curvatures = np.einsum("...ii->...i", self.hessian) + NEGLIGIBLE
        return np.cbrt(curvatures / np.median(curvatures, axis=1, keepdims=True))

    def promise(self, steps: np.ndarray) -> np.ndarray:
        return -np.sum(steps * (self.gradient[:, None] + steps @ self.hessian / 2), axis=2)
