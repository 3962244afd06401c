"""The posterior's potential energy on the sampler's scale."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ....optimization.landscape import Landscape
from ....tracing import Captured
from ...parameters import Transform
from .centring import Centring


class Potential(eqx.Module):
    """Minus the log-density of y: the unconstrained parameters z, partly centred."""

    loss: Captured
    transform: Transform
    centring: Centring

    @classmethod
    def of(cls, landscape: Landscape) -> "Potential":
        return cls(landscape.loss, Transform(landscape.space), Centring.none(landscape.space.lower.size))

    @property
    def size(self) -> int:
        return len(self.centring.precisions)

    def __call__(self, y: Array) -> Array:
        log_scales = self.centring.log_scales(y, jnp)
        x, log_slopes = self.transform.constrained_with_log_slopes(y * jnp.exp(log_scales), jnp)
        energy = self.loss(x) - log_slopes.sum() - log_scales.sum()
        return jnp.where(jnp.isnan(energy), jnp.inf, energy)  # A failed solve rejects the proposal.
