"""Count noise with room for the odd report that is wildly off."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...support.inputs import copy_fields
from ...support.types import AnyArray
from .noise import LEAST_MEAN, NegativeBinomial, Noise
from .settings import Params, Setting, check_setting

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclasses.dataclass(frozen=True)
class HeavyTailed(Noise):
    """`NegativeBinomial` counts, among which a few are outliers, such as a backlog or a day without a report.

    An outlier has the same mean, but a beta-geometric law whose tail falls as the cube of the count. So however far off
    a report is, its pull on a fit is bounded.

    Attributes:
        dispersion: that of the ordinary reports, or the name of a parameter.
        outliers: their share of all reports, or the name of a parameter.
    """

    dispersion: Setting
    outliers: Setting = 0.02

    def __post_init__(self) -> None:
        copy_fields(self)
        check_setting("HeavyTailed dispersion", self.dispersion, zero_allowed=True, gaps_allowed=True)
        check_setting("HeavyTailed outliers", self.outliers)
        if not isinstance(self.outliers, str) and np.any(np.asarray(self.outliers) >= 1):
            raise ValueError(f"HeavyTailed outliers is a share and must be below 1, not {self.outliers!r}.")

    def log_likelihood(self, observed: AnyArray, mean: Array, values: Params) -> Array:
        return jnp.logaddexp(*self._by_kind(observed, mean, values))

    def ordinary_share(self, observed: AnyArray, mean: Array, values: Params) -> Array:
        """The probability that each report is no outlier."""
        return jax.nn.sigmoid(jnp.subtract(*self._by_kind(observed, mean, values)))

    def variance(self, mean: np.ndarray, values: Params) -> np.ndarray:
        """That of the ordinary reports. An outlier's is infinite."""
        return self._ordinary.variance(mean, values)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, values: Params) -> np.ndarray:
        outlying = rng.geometric(rng.beta(2, np.maximum(mean, LEAST_MEAN))) - 1
        is_outlier = rng.random(mean.shape) < values["outliers"]
        return np.where(is_outlier, outlying, self._ordinary.sample(rng, mean, values))

    def distribution(self, mean: Array, values: Params) -> "Distribution":
        import numpyro.distributions as dist

        mean = jnp.maximum(mean, LEAST_MEAN)
        share = jnp.broadcast_to(values["outliers"], mean.shape)
        kinds = dist.Categorical(jnp.stack([1 - share, share], axis=-1), validate_args=False)
        outlying = dist.BetaNegativeBinomial(mean, 2.0, 1.0, validate_args=False)
        return dist.MixtureGeneral(kinds, [self._ordinary.distribution(mean, values), outlying], validate_args=False)

    def _by_kind(self, observed: AnyArray, mean: Array, values: Params) -> tuple[Array, Array]:
        """The joint log-probability of a report and its being ordinary, and the same for an outlier."""
        mean = jnp.maximum(mean, LEAST_MEAN)
        share = values["outliers"]
        outlying = jnp.log(2 * mean * (mean + 1)) - sum(jnp.log(mean + observed + k) for k in range(3))
        return jnp.log1p(-share) + self._ordinary.log_likelihood(observed, mean, values), jnp.log(share) + outlying

    @property
    def _ordinary(self) -> NegativeBinomial:
        return NegativeBinomial(self.dispersion)
