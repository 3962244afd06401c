"""Drawing from parameters' priors."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

PRIOR_SAMPLE = 1024


def is_prior(spec: Any) -> bool:
    return hasattr(spec, "log_prob")


def unwrapped(prior: Any) -> Any:
    """The distribution of each element of a prior that was given a shape."""
    return unwrapped(prior.base_dist) if type(prior).__name__ in ("ExpandedDistribution", "Independent") else prior


def draw_from(parameters: Mapping[str, Any], count: int, seed: int) -> dict[str, np.ndarray]:
    """Draws from the priors. Bounds are uniform ones."""
    rng, draws = np.random.default_rng(seed), {}
    for name, spec in parameters.items():
        if is_prior(spec):
            draws[name] = _draw_prior(spec, count, rng)
        else:
            draws[name] = rng.uniform(*spec, size=(count, *np.broadcast(*spec).shape))
    return draws


def _draw_prior(prior: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    # Compiling JAX's generators takes longer than many a fit, so NumPy's or a quantile function go first.
    base, shape = unwrapped(prior), (count, *prior.shape())
    if type(base).__name__ == "Beta":
        return rng.beta(np.asarray(base.concentration1), np.asarray(base.concentration0), shape)
    if type(base).__name__ == "Gamma":
        return rng.gamma(np.asarray(base.concentration), 1 / np.asarray(base.rate), shape)
    try:
        return np.asarray(_quantiles(base, rng.uniform(1e-9, 1 - 1e-9, shape)))
    except (NotImplementedError, ImportError):
        return np.asarray(_samples(prior, rng.integers(2**31), count))


@jax.jit
def _quantiles(prior: Any, q: Any) -> Any:
    return jax.vmap(prior.icdf)(q)


@functools.partial(jax.jit, static_argnums=2)
def _samples(prior: Any, seed: Any, count: int) -> Any:
    return prior.sample(jax.random.key(seed), (count,))
