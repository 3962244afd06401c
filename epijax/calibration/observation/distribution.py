"""Noise that is any numpyro distribution, given as a function of the mean."""

import contextlib
import copy
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...support.types import AnyArray
from ...tracing import dependent_outputs, trace
from ...tracing.versions import Jaxpr
from .noise import Noise, Support
from .settings import Params, Setting

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_DRAWS_FOR_SPREAD = 1000
_NORMAL_INTERQUARTILE_RANGE = 1.349


@dataclasses.dataclass(frozen=True)
class CustomNoise(Noise):
    """`function` takes the expected reports, and then by name any parameters that it needs."""

    is_count = False
    function: Callable[..., Any]

    def __repr__(self) -> str:
        return f"a distribution of ({', '.join(['mean', *self.settings])})"

    @property
    def settings(self) -> dict[str, Setting]:
        _, *others = inspect.signature(self.function).parameters.values()
        named = (each for each in others if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
        return {each.name: each.name for each in named if each.default is each.empty}

    def with_settings(self, settings: dict[str, Setting]) -> Self:
        return self

    def support(self, reports: int) -> Support:
        """It is a subset if the distribution is a point mass, or is of counts whose limit moves with the mean."""
        import numpyro.distributions as dist

        is_discrete = []

        def largest(mean: Array, values: Params) -> Array:
            distribution = self.distribution(mean, values)
            is_discrete.append(isinstance(distribution, dist.Delta) or distribution.support.is_discrete)
            return jnp.asarray(getattr(distribution, "v", getattr(distribution.support, "upper_bound", 0)))

        jaxpr = self._traced(largest, reports)
        if not is_discrete[0]:
            return Support.REAL
        return Support.SUBSET if any(dependent_outputs(jaxpr, [True] + [False] * len(self.settings))) else Support.COUNT

    def outside_support(self, observed: np.ndarray) -> np.ndarray:
        """A support that moves with the mean or the parameters rules nothing out."""

        def is_inside(mean: Array, values: Params) -> Array:
            return self.distribution(mean, values).support(jnp.asarray(observed)) | jnp.zeros(observed.shape, bool)

        jaxpr = self._traced(is_inside, observed.size)
        if any(dependent_outputs(jaxpr, [True] * len(jaxpr.in_avals))):
            return np.zeros(observed.shape, bool)
        return ~np.asarray(jax.jit(is_inside)(observed, dict.fromkeys(self.settings, 1.0)))

    def _traced(self, fn: Callable[[Array, Params], Array], reports: int) -> Jaxpr:
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        return trace(fn, number.update(shape=(reports,)), dict.fromkeys(self.settings, number))[0]

    def log_likelihood(self, observed: AnyArray, mean: Array, values: Params) -> Array:
        distribution = self.distribution(mean, values)
        return jnp.where(distribution.support(observed), distribution.log_prob(observed), -jnp.inf)

    def log_likelihood_of_row(self, observed: np.ndarray, row: Array, mean: Array, values: Params) -> Array:
        """The function may hold a value for each report, and must then be given them all."""
        if getattr(self.function(mean[None], **values), "batch_shape", None) == (1,):
            return self.log_likelihood(jnp.asarray(observed)[row][None], mean[None], values)[0]
        return self.log_likelihood(observed, jnp.broadcast_to(mean, observed.shape), values)[row]

    def variance(self, mean: np.ndarray, values: Params) -> np.ndarray:
        """Where the tails leave it none, that of a normal with the same quartiles."""
        with contextlib.suppress(NotImplementedError):
            variance = np.asarray(jax.jit(lambda mean: self.distribution(mean, values).variance)(mean))
            if np.isfinite(variance[mean > 0]).all():
                return np.maximum(np.broadcast_to(np.nan_to_num(variance), mean.shape), np.finfo(float).tiny)
        draws = self.sample_rows(
            np.random.default_rng(0), np.tile(mean, (_DRAWS_FOR_SPREAD, 1)), [values] * _DRAWS_FOR_SPREAD
        )
        spread = np.ptp(np.quantile(draws, [0.25, 0.75], axis=0), axis=0) / _NORMAL_INTERQUARTILE_RANGE
        return np.maximum(spread**2, np.finfo(float).tiny)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, values: Params) -> np.ndarray:
        return self.sample_rows(rng, mean[None], [values])[0]

    def sample_rows(self, rng: np.random.Generator, means: np.ndarray, values: Sequence[Params]) -> np.ndarray:
        def draw(key: Array, mean: Array, values: Params) -> Array:
            return _with_whole_trials(self.distribution(mean, values), jax.random.fold_in(key, 1)).sample(key)

        stacked = {name: np.stack([row[name] for row in values]) for name in self.settings}
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(means))
        return np.asarray(jax.jit(jax.vmap(draw))(keys, means, stacked))

    def distribution(self, mean: Array, values: Params) -> "Distribution":
        distribution = self.function(mean, **values)
        if not hasattr(distribution, "log_prob") or distribution.shape() != mean.shape or distribution.event_shape:
            raise ValueError(
                "noise must return a numpyro distribution with one element for each mean, as "
                f"lambda mean, sd: dist.StudentT(4, mean, sd) does, not {distribution!r}."
            )
        return distribution


def _with_whole_trials(distribution: "Distribution", key: Array) -> "Distribution":
    """numpyro draws from a binomial only if its trials are integers. A fractional number is rounded by chance."""
    if (trials := getattr(distribution, "total_count", None)) is None:
        return distribution
    whole: Any = copy.copy(distribution)
    whole.total_count = jnp.floor(trials + jax.random.uniform(key, jnp.shape(trials))).astype(int)
    return whole
