"""The Laplace approximation: a normal distribution about a mode, whose precision is the Hessian of the loss there.

It is taken on the unconstrained scale, so that its draws keep within the bounds.

Stan Development Team. CmdStan User's Guide, "Laplace sampling".
"""

from collections.abc import Callable

import equinox as eqx
import numpy as np

from .transform import Transform

_WIDEST_SD = 1.5  # Of what a fit could not measure, on the unconstrained scale.


class Laplace(eqx.Module):
    """Whitened coordinates w, which are standard normal under the approximation: z = mode + root @ w."""

    transform: Transform
    mode: np.ndarray
    root: np.ndarray

    @classmethod
    def from_covariance(cls, transform: Transform, estimate: np.ndarray, covariance: np.ndarray) -> "Laplace":
        """By the delta method, from a covariance of the bounded parameters. It may be NaN or infinite for some."""
        mode = transform.unconstrained(estimate)
        slopes = transform.slopes(mode)
        covariance = covariance / np.outer(slopes, slopes)
        is_known = np.isfinite(np.diag(covariance))
        covariance = np.where(np.outer(is_known, is_known), covariance, np.diag(np.full(mode.size, _WIDEST_SD**2)))
        return cls(transform, mode, covariance_root(covariance, largest=_WIDEST_SD**2))

    @classmethod
    def from_hessian(
        cls, transform: Transform, mode: np.ndarray, hessian: np.ndarray, widest_sd: float, held: int | None = None
    ) -> "Laplace":
        """From the Hessian in z, with the parameter at `held` fixed."""
        free = np.flatnonzero(np.arange(len(hessian)) != held)
        precisions, axes = np.linalg.eigh(symmetrised(hessian)[np.ix_(free, free)])
        root = np.zeros_like(hessian)
        root[np.ix_(free, free)] = axes / np.sqrt(np.maximum(precisions, widest_sd**-2))
        return cls(transform, mode, root)

    @property
    def size(self) -> int:
        return self.mode.size

    def sd(self, element: int) -> float:
        """That of one coordinate of z."""
        return float(np.linalg.norm(self.root[element]))

    def values(self, w: np.ndarray) -> np.ndarray:
        """The parameters at each row of w."""
        return self.transform.constrained(self.mode + w @ self.root.T)

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        return np.linalg.solve(self.root, (self.transform.unconstrained(values) - self.mode).T).T


def covariance_root(covariance: np.ndarray, largest: float = np.inf, conditioning: float = 0.0) -> np.ndarray:
    """R, with R Rᵀ the covariance. Its eigenvalues are held between `conditioning` times the top one and `largest`."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.clip(variances, conditioning * variances.max() + 1e-20, largest))


def hessian_by_differences(gradients: Callable[[np.ndarray], np.ndarray], point: np.ndarray, step: float) -> np.ndarray:
    """Central differences of exact gradients, which reuse a search's compiled code. `gradients` takes rows."""
    steps = step * np.eye(point.size)
    ahead, behind = np.split(gradients(np.concatenate([point + steps, point - steps])), 2)
    return (ahead - behind) / (2 * step)


def symmetrised(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
