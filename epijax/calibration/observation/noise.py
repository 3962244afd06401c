"""The distribution of a report about its mean."""

import abc
import dataclasses
import enum
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ...support.inputs import copy_fields
from ...support.types import AnyArray
from .settings import Params, Setting, check_setting, resolve

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

LEAST_MEAN = 1e-10  # A count where none is expected is then very unlikely, but not impossible.
NORMAL_95 = statistics.NormalDist().inv_cdf(0.975)
_LEAST_DISPERSION = 1e-12


class Support(enum.Enum):
    """What a report can be: any number, any count, or at most the whole number that stands for its mean."""

    REAL = enum.auto()
    COUNT = enum.auto()
    SUBSET = enum.auto()


class Noise(abc.ABC):
    """A family of distributions. Methods take `values`, its settings as `resolved` gives them."""

    is_count: ClassVar[bool] = True

    @property
    def settings(self) -> dict[str, Setting]:
        """Each is a number, a value for each report, or the name of a parameter."""
        return dict(vars(self))

    def with_settings(self, settings: dict[str, Setting]) -> Self:
        noise: Any = self
        return dataclasses.replace(noise, **settings)

    def for_rows(self, rows: np.ndarray | int) -> Self:
        """The same noise for some of the reports, if it has a value for each."""
        by_report = {name: np.asarray(value)[rows] for name, value in self.settings.items() if np.ndim(value)}
        return self.with_settings(by_report)

    def support(self, reports: int) -> Support:
        return Support.COUNT if self.is_count else Support.REAL

    def resolved(self, params: Params, row: Array | None = None) -> Params:
        """The value of each setting: for all reports, or for the one in `row`."""
        values = {name: resolve(setting, params) for name, setting in self.settings.items()}
        if row is None:
            return values
        by_report = [name for name, setting in self.settings.items() if np.ndim(setting)]
        return values | {name: jnp.asarray(values[name])[row] for name in by_report}

    def log_likelihood_of_row(self, observed: np.ndarray, row: Array, mean: Array, values: Params) -> Array:
        """That of one among the `observed`."""
        return self.log_likelihood(jnp.asarray(observed)[row], mean, values)

    def sample_rows(self, rng: np.random.Generator, means: np.ndarray, values: Sequence[Params]) -> np.ndarray:
        """`sample` about each row of means, with that row's values."""
        return np.array([self.sample(rng, mean, own) for mean, own in zip(means, values, strict=True)])

    def outside_support(self, observed: np.ndarray) -> np.ndarray:
        """Which reports it cannot give, whatever their mean. Smoothed counts need not be whole."""
        return self.is_count & (observed < 0)

    def interval(self, observed: np.ndarray, values: Params) -> tuple[np.ndarray, np.ndarray]:
        """The 95% interval that each report alone gives for its mean, by default a normal one."""
        margin = NORMAL_95 * np.sqrt(self.variance(np.maximum(observed, 1) if self.is_count else observed, values))
        return np.maximum(observed - margin, 0 if self.is_count else -np.inf), observed + margin

    @abc.abstractmethod
    def log_likelihood(self, observed: AnyArray, mean: Array, values: Params) -> Array: ...

    @abc.abstractmethod
    def variance(self, mean: np.ndarray, values: Params) -> np.ndarray: ...

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, mean: np.ndarray, values: Params) -> np.ndarray: ...

    @abc.abstractmethod
    def distribution(self, mean: Array, values: Params) -> "Distribution":
        """The same noise as a numpyro distribution."""


@dataclasses.dataclass(frozen=True)
class Gaussian(Noise):
    """Normal noise. `sd` is a number, the name of a parameter, or standard errors by row, by group or by both."""

    is_count = False
    sd: Setting

    def __post_init__(self) -> None:
        copy_fields(self)
        check_setting("Gaussian sd", self.sd, gaps_allowed=True)

    def log_likelihood(self, observed: AnyArray, mean: Array, values: Params) -> Array:
        sd = values["sd"]
        return jnp.asarray(-(((observed - mean) / sd) ** 2) / 2 - jnp.log(sd * np.sqrt(2 * np.pi)))

    def variance(self, mean: np.ndarray, values: Params) -> np.ndarray:
        return np.broadcast_to(values["sd"] ** 2, mean.shape)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, values: Params) -> np.ndarray:
        return rng.normal(mean, values["sd"])

    def distribution(self, mean: Array, values: Params) -> "Distribution":
        import numpyro.distributions as dist

        return dist.Normal(mean, values["sd"], validate_args=False)


@dataclasses.dataclass(frozen=True)
class Poisson(Noise):
    """Counts whose variance is their mean. Real reports are usually overdispersed: see `NegativeBinomial`."""

    def log_likelihood(self, observed: AnyArray, mean: Array, values: Params) -> Array:
        mean = jnp.maximum(mean, LEAST_MEAN)
        return jnp.log(mean) * observed - mean - gammaln(observed + 1)

    def variance(self, mean: np.ndarray, values: Params) -> np.ndarray:
        return np.maximum(mean, LEAST_MEAN)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, values: Params) -> np.ndarray:
        return rng.poisson(np.maximum(mean, 0))

    def distribution(self, mean: Array, values: Params) -> "Distribution":
        import numpyro.distributions as dist

        return dist.Poisson(jnp.maximum(mean, LEAST_MEAN), validate_args=False)


@dataclasses.dataclass(frozen=True)
class NegativeBinomial(Noise):
    """Counts of variance m + dispersion·m² about their mean m. `dispersion` is a number or the name of a parameter."""

    dispersion: Setting

    def __post_init__(self) -> None:
        copy_fields(self)
        check_setting("NegativeBinomial dispersion", self.dispersion, zero_allowed=True, gaps_allowed=True)

    def log_likelihood(self, observed: AnyArray, mean: Array, values: Params) -> Array:
        k = values["dispersion"] + _LEAST_DISPERSION
        mean = jnp.maximum(mean, LEAST_MEAN)
        # ln Γ(y + 1/k) - ln Γ(1/k) + y ln k. As k → 0 the difference loses all digits, and Stirling's series none.
        size = 1 / jnp.maximum(k, 1e-4)
        direct = gammaln(observed + size) - gammaln(size) - observed * jnp.log(size)
        series = (observed - 0.5 + 1 / k) * jnp.log1p(observed * k) - observed + k / 12 * (1 / (1 + observed * k) - 1)
        log_coefficient = jnp.where(k < 1e-3, series, direct) - gammaln(observed + 1)
        return log_coefficient + observed * jnp.log(mean) - (observed + 1 / k) * jnp.log1p(k * mean)

    def variance(self, mean: np.ndarray, values: Params) -> np.ndarray:
        return np.maximum(mean, LEAST_MEAN) + (values["dispersion"] + _LEAST_DISPERSION) * mean**2

    def sample(self, rng: np.random.Generator, mean: np.ndarray, values: Params) -> np.ndarray:
        k = values["dispersion"] + _LEAST_DISPERSION
        return rng.poisson(rng.gamma(1 / k, k * np.maximum(mean, 0)))

    def distribution(self, mean: Array, values: Params) -> "Distribution":
        import numpyro.distributions as dist

        size = 1 / (values["dispersion"] + _LEAST_DISPERSION)
        return dist.NegativeBinomial2(jnp.maximum(mean, LEAST_MEAN), size, validate_args=False)
