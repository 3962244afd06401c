"""How reports scatter about their expected values."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .settings import Params, check_setting, resolve

LEAST_MEAN = 1e-10  # A count where none is expected is then very unlikely, but not impossible.
_LEAST_DISPERSION = 1e-12


class Noise(abc.ABC):
    is_count: ClassVar[bool] = True

    @property
    def settings(self) -> dict[str, Any]:
        """Each is a number, a value for each report, or the name of a parameter."""
        return dict(vars(self))

    def with_settings(self, settings: dict[str, Any]) -> "Noise":
        noise: Any = self
        return dataclasses.replace(noise, **settings)

    def for_rows(self, rows: Any) -> "Noise":
        """The same noise for some of the reports, if it has a value for each."""
        return self.with_settings(
            {name: np.asarray(value)[rows] for name, value in self.settings.items() if np.ndim(value)}
        )

    def sample_rows(self, rng: np.random.Generator, means: np.ndarray, params: Sequence[Params]) -> np.ndarray:
        """`sample` about each row of means, with that row's parameters."""
        return np.array([self.sample(rng, mean, own) for mean, own in zip(means, params, strict=True)])

    @abc.abstractmethod
    def log_likelihood(self, observed: Any, mean: Array, params: Params) -> Array: ...

    @abc.abstractmethod
    def variance(self, mean: np.ndarray, params: Params) -> np.ndarray: ...

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray: ...

    @abc.abstractmethod
    def distribution(self, mean: Array, params: Params) -> Any:
        """The same noise as a numpyro distribution."""


@dataclasses.dataclass(frozen=True)
class Gaussian(Noise):
    """Normal noise. `sd` is a number, a value for each report, or the name of a parameter."""

    is_count = False
    sd: Any

    def __post_init__(self) -> None:
        check_setting("Gaussian sd", self.sd)

    def log_likelihood(self, observed: Any, mean: Array, params: Params) -> Array:
        sd = resolve(self.sd, params)
        return -(((observed - mean) / sd) ** 2) / 2 - jnp.log(sd * np.sqrt(2 * np.pi))

    def variance(self, mean: np.ndarray, params: Params) -> np.ndarray:
        return np.broadcast_to(resolve(self.sd, params) ** 2, mean.shape)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        return rng.normal(mean, resolve(self.sd, params))

    def distribution(self, mean: Array, params: Params) -> Any:
        import numpyro.distributions as dist

        return dist.Normal(mean, resolve(self.sd, params), validate_args=False)


@dataclasses.dataclass(frozen=True)
class Poisson(Noise):
    """Counts whose variance is their mean. Real reports usually vary more: see `NegativeBinomial`."""

    def log_likelihood(self, observed: Any, mean: Array, params: Params) -> Array:
        mean = jnp.maximum(mean, LEAST_MEAN)
        return observed * jnp.log(mean) - mean - gammaln(observed + 1)

    def variance(self, mean: np.ndarray, params: Params) -> np.ndarray:
        return np.maximum(mean, LEAST_MEAN)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        return rng.poisson(np.maximum(mean, 0))

    def distribution(self, mean: Array, params: Params) -> Any:
        import numpyro.distributions as dist

        return dist.Poisson(jnp.maximum(mean, LEAST_MEAN), validate_args=False)


@dataclasses.dataclass(frozen=True)
class NegativeBinomial(Noise):
    """Counts of variance m + dispersion·m² about their mean m. `dispersion` is a number or the name of a parameter."""

    dispersion: Any

    def __post_init__(self) -> None:
        check_setting("NegativeBinomial dispersion", self.dispersion, zero_allowed=True)

    def log_likelihood(self, observed: Any, mean: Array, params: Params) -> Array:
        k, mean = self._dispersion(params), jnp.maximum(mean, LEAST_MEAN)
        # ln Γ(y + 1/k) - ln Γ(1/k) + y ln k. As k → 0 the difference loses all digits, and Stirling's series none.
        size = 1 / jnp.maximum(k, 1e-4)
        direct = gammaln(observed + size) - gammaln(size) - observed * jnp.log(size)
        series = (observed - 0.5 + 1 / k) * jnp.log1p(observed * k) - observed + k / 12 * (1 / (1 + observed * k) - 1)
        ways = jnp.where(k < 1e-3, series, direct) - gammaln(observed + 1)
        return ways + observed * jnp.log(mean) - (observed + 1 / k) * jnp.log1p(k * mean)

    def variance(self, mean: np.ndarray, params: Params) -> np.ndarray:
        return np.maximum(mean, LEAST_MEAN) + self._dispersion(params) * mean**2

    def sample(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        k = self._dispersion(params)
        return rng.poisson(rng.gamma(1 / k, k * np.maximum(mean, 0)))

    def distribution(self, mean: Array, params: Params) -> Any:
        import numpyro.distributions as dist

        return dist.NegativeBinomial2(jnp.maximum(mean, LEAST_MEAN), 1 / self._dispersion(params), validate_args=False)

    def _dispersion(self, params: Params) -> Any:
        return resolve(self.dispersion, params) + _LEAST_DISPERSION
