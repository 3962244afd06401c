"""Count noise with room for the odd report that is wildly off."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .noise import LEAST_MEAN, NegativeBinomial, Noise
from .settings import Params, check_setting, resolve


@dataclasses.dataclass(frozen=True)
class HeavyTailed(Noise):
    """`NegativeBinomial` counts, among which a few are outliers, such as a backlog or a day without a report.

    An outlier has the same mean, but a beta-geometric law whose tail falls as the cube of the count. So however far off
    a report is, its pull on a fit is bounded.

    Attributes:
        dispersion: that of the ordinary reports, or the name of a parameter.
        outliers: their share of all reports, or the name of a parameter.
    """

    dispersion: Any
    outliers: Any = 0.02

    def __post_init__(self) -> None:
        check_setting("HeavyTailed dispersion", self.dispersion, zero_allowed=True)
        check_setting("HeavyTailed outliers", self.outliers)
        if not isinstance(self.outliers, str) and np.any(np.asarray(self.outliers) >= 1):
            raise ValueError(f"HeavyTailed outliers is a share and must be below 1, not {self.outliers!r}.")

    def log_likelihood(self, observed: Any, mean: Array, params: Params) -> Array:
        mean, share = jnp.maximum(mean, LEAST_MEAN), resolve(self.outliers, params)
        wild = jnp.log(2 * mean * (mean + 1)) - sum(jnp.log(mean + observed + k) for k in range(3))
        return jnp.logaddexp(
            jnp.log1p(-share) + self._ordinary.log_likelihood(observed, mean, params), jnp.log(share) + wild
        )

    def variance(self, mean: np.ndarray, params: Params) -> np.ndarray:
        """That of the ordinary reports. An outlier's is infinite."""
        return self._ordinary.variance(mean, params)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        wild = rng.geometric(rng.beta(2, np.maximum(mean, LEAST_MEAN))) - 1
        is_outlier = rng.random(mean.shape) < resolve(self.outliers, params)
        return np.where(is_outlier, wild, self._ordinary.sample(rng, mean, params))

    def distribution(self, mean: Array, params: Params) -> Any:
        import numpyro.distributions as dist

        mean = jnp.maximum(mean, LEAST_MEAN)
        share = jnp.broadcast_to(resolve(self.outliers, params), mean.shape)
        kinds = dist.Categorical(jnp.stack([1 - share, share], axis=-1), validate_args=False)
        wild = dist.BetaNegativeBinomial(mean, 2.0, 1.0, validate_args=False)
        return dist.MixtureGeneral(kinds, [self._ordinary.distribution(mean, params), wild], validate_args=False)

    @property
    def _ordinary(self) -> NegativeBinomial:
        return NegativeBinomial(self.dispersion)
