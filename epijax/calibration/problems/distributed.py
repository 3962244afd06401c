"""Noise that is any numpyro distribution, given as a function of the mean."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .noise import Noise
from .settings import Params

_DRAWS_FOR_SPREAD = 1000
_NORMAL_INTERQUARTILE_RANGE = 1.349


@dataclasses.dataclass(frozen=True)
class Distributed(Noise):
    """`law` takes the expected reports, and then by name any parameters that it needs."""

    is_count = False
    law: Callable[..., Any]

    def __repr__(self) -> str:
        return f"a distribution of ({', '.join(['mean', *self.settings])})"

    @property
    def settings(self) -> dict[str, Any]:
        _, *others = inspect.signature(self.law).parameters.values()
        named = (each for each in others if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
        return {each.name: each.name for each in named if each.default is each.empty}

    def with_settings(self, settings: dict[str, Any]) -> "Distributed":
        return self

    def log_likelihood(self, observed: Any, mean: Array, params: Params) -> Array:
        distribution = self.distribution(mean, params)
        return jnp.where(distribution.support(observed), distribution.log_prob(observed), -jnp.inf)

    def variance(self, mean: np.ndarray, params: Params) -> np.ndarray:
        """Where the tails leave it none, that of a normal with the same quartiles."""
        with contextlib.suppress(NotImplementedError):
            variance = np.asarray(jax.jit(lambda mean: self.distribution(mean, params).variance)(mean))
            if np.isfinite(variance[mean > 0]).all():
                return np.maximum(np.broadcast_to(np.nan_to_num(variance), mean.shape), np.finfo(float).tiny)
        draws = self.sample_rows(
            np.random.default_rng(0), np.tile(mean, (_DRAWS_FOR_SPREAD, 1)), [params] * _DRAWS_FOR_SPREAD
        )
        spread = np.ptp(np.quantile(draws, [0.25, 0.75], axis=0), axis=0) / _NORMAL_INTERQUARTILE_RANGE
        return np.maximum(spread**2, np.finfo(float).tiny)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        return self.sample_rows(rng, mean[None], [params])[0]

    def sample_rows(self, rng: np.random.Generator, means: np.ndarray, params: Sequence[Params]) -> np.ndarray:
        def draw(key: Array, mean: Array, params: Params) -> Array:
            return self.distribution(mean, params).sample(key)

        stacked = {name: np.stack([row[name] for row in params]) for name in self.settings}
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(means))
        return np.asarray(jax.jit(jax.vmap(draw))(keys, means, stacked))

    def distribution(self, mean: Array, params: Params) -> Any:
        distribution = self.law(mean, **{name: params[name] for name in self.settings})
        if not hasattr(distribution, "log_prob") or distribution.shape() != mean.shape or distribution.event_shape:
            raise ValueError(
                "noise must return a numpyro distribution with one element for each mean, as "
                f"lambda mean, sd: dist.StudentT(4, mean, sd) does, not {distribution!r}."
            )
        return distribution
