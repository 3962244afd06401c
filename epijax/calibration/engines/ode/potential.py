"""The posterior's potential energy on the sampler's scale."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....optimization.space import Space
from ...parameters import Transform
from .centring import Centring


class Potential(eqx.Module):
    """Minus the log-density of y: the unconstrained parameters z, partly centred.

    The density of z is raised to the power 1 / `temperature`.
    """

    loss: Callable[[Array], Array]
    transform: Transform
    centring: Centring
    temperature: np.ndarray

    @classmethod
    def of(cls, loss: Callable[[Array], Array], space: Space, temperature: float = 1.0) -> "Potential":
        return cls(loss, Transform(space), Centring.none(space.lower.size), np.asarray(temperature))

    @property
    def size(self) -> int:
        return len(self.centring.precisions)

    def __call__(self, y: Array) -> Array:
        log_scales = self.centring.log_scales(y, jnp)
        z = y * jnp.exp(log_scales)
        energy = self.loss(self.transform.constrained(z, jnp)) - self.transform.log_jacobian(z, jnp)
        energy = energy / self.temperature - log_scales.sum()
        return jnp.where(jnp.isnan(energy), jnp.inf, energy)  # A failed solve rejects the proposal.
