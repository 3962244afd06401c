"""The force of infection: one formula for contact matrices and mobility, under each mixing."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .arrays import reciprocal

MIXINGS = ("frequency", "alive", "density")
_FEW_GROUPS = 4


def force_of_infection(
    beta: Array, infectious: Array, sizes: Array | None, mobility: Array | None, infectious_mobility: Array | None
) -> Array:
    """The rate at which each group's susceptible are infected. `sizes` is the denominator, or None for density."""
    if mobility is None:
        pressure = infectious if sizes is None else infectious * reciprocal(sizes)
        return times(beta, pressure) if beta.ndim == 2 else beta * pressure
    visiting = present(mobility if infectious_mobility is None else infectious_mobility, infectious)
    pressure = visiting if sizes is None else visiting * reciprocal(present(mobility, sizes))
    return times(mobility, beta * pressure)


def present(mobility: Array, counts: Any) -> Array:
    """How many of `counts`, given by home group, are in each place."""
    return times(mobility.T, counts)


def times(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector. Written out, a tiny product fuses with its neighbours."""
    return jnp.sum(matrix * vector[None, :], axis=1) if vector.size <= _FEW_GROUPS else matrix @ vector
