"""The bijection between bounded parameters x and unconstrained coordinates z.

With two bounds, x = lower + (upper - lower) expit(z). With one, x = bound + scale exp(z). With none, x = origin +
scale z. Samplers and normal approximations need it, because it has a Jacobian everywhere. The optimiser's own map,
`Space`, is no bijection: it reaches a bound at a finite coordinate, so that an optimum may lie there.

Stan Development Team. Stan Reference Manual 2.22, chapter 10, "Constraint Transforms".
"""

import dataclasses

import equinox as eqx
import numpy as np

from ...optimization.space import Space
from ...support.types import Namespace, SomeArray


class Transform(eqx.Module):
    """Methods take arrays whose last axis is the parameters. `xp` is NumPy, or `jax.numpy` under a trace."""

    space: Space

    @classmethod
    def unscaled(cls, space: Space) -> "Transform":
        """The one whose z is the plain logit, logarithm or value, for priors that are given on that scale."""
        _, is_free, _ = space.kinds(np)
        return cls(dataclasses.replace(space, origin=np.where(is_free, 0, space.origin), scale=np.sign(space.scale)))

    def constrained(self, z: SomeArray, xp: Namespace = np) -> SomeArray:
        return self.constrained_with_log_slopes(z, xp)[0]

    def log_jacobian(self, z: SomeArray, xp: Namespace = np) -> SomeArray:
        """What turns a log-density of the parameters into that of z."""
        x, log_slopes = self.constrained_with_log_slopes(z, xp)
        return log_slopes.sum(axis=-1) + self.space.names.log_jacobian(x)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Each dx/dz."""
        falls = np.isinf(self.space.lower) & np.isfinite(self.space.upper)
        return np.exp(self.constrained_with_log_slopes(z)[1]) * np.where(falls, -1, 1)

    def constrained_with_log_slopes(self, z: SomeArray, xp: Namespace = np) -> tuple[SomeArray, SomeArray]:
        """x, and each log |dx/dz|."""
        space = self.space
        is_boxed, is_free, _ = space.kinds(xp)
        log_share = xp.where(is_boxed, -xp.logaddexp(0, -z), z)
        span = xp.where(is_boxed, space.upper - space.lower, space.scale)
        with np.errstate(over="ignore"):
            x = space.origin + span * xp.where(is_free, z, xp.exp(xp.where(is_free, 0, log_share)))
        return x, xp.log(xp.abs(span)) + xp.where(is_free, 0, xp.where(is_boxed, 2 * log_share - z, z))

    def unconstrained(self, x: np.ndarray, inset: float = 1e-4) -> np.ndarray:
        """z. A value on a bound is first moved inside it, by `inset` of its scale."""
        space = self.space
        is_boxed, is_free, _ = space.kinds(np)
        ratio = (x - space.origin) / np.where(is_boxed, space.upper - space.lower, space.scale)
        share = np.where(ratio < 1e-9, inset, np.where(is_boxed & (ratio > 1 - 1e-9), 1 - inset, ratio))
        return np.where(is_free, ratio, np.log(share) - np.log1p(-np.where(is_boxed, share, 0)))
