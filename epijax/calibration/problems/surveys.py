"""Noise for surveys, which test a sample in place of counting everyone."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln

from .noise import Noise
from .settings import Params, check_setting, resolve

_LEAST_SHARE = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class Binomial(Noise):
    """The positives among those tested, as in a serosurvey. The series' share of the living is the chance of being one.

    Example:
        `ej.Observation("R", positives, noise=ej.Binomial(tested))`

    Attributes:
        tested: a number, a value for each report, or a Series or DataFrame that is labelled like the data.
            A dict or Series by group gives each of the data's columns its number.
        sensitivity: the chance that a true positive tests so, or the name of a parameter.
        specificity: the same for a true negative.
        of: what the series is a share of, in place of the living: other series, summed, or a number. Give 1 for a
            series that is a share already.
    """

    tested: Any
    _: dataclasses.KW_ONLY
    sensitivity: Any = 1.0
    specificity: Any = 1.0
    of: str | tuple[str, ...] | list[str] | float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.tested, Mapping):
            object.__setattr__(self, "tested", pd.Series(self.tested))
        if isinstance(self.tested, str):
            raise ValueError(f"Binomial needs the numbers tested, not the name {self.tested!r}.")
        check_setting("Binomial tested", np.nan_to_num(np.asarray(self.tested, dtype=float)), zero_allowed=True)
        for name in ("sensitivity", "specificity"):
            check_setting(f"Binomial {name}", value := getattr(self, name))
            if not isinstance(value, str) and np.any(np.asarray(value) > 1):
                raise ValueError(f"Binomial {name} is a chance and must be at most 1, not {value!r}.")
        if self.of is not None and not self.denominators:
            check_setting("Binomial of", self.of)

    def __repr__(self) -> str:
        return "Binomial()"

    @property
    def settings(self) -> dict[str, Any]:
        return {"tested": self.tested, "sensitivity": self.sensitivity, "specificity": self.specificity}

    @property
    def denominators(self) -> tuple[str, ...]:
        """The series that `of` names."""
        return (self.of,) if isinstance(self.of, str) else tuple(self.of) if isinstance(self.of, tuple | list) else ()

    def positives(self, share: Array, params: Params) -> Array:
        """The expected report, given the true share."""
        chance = share * resolve(self.sensitivity, params) + (1 - share) * (1 - resolve(self.specificity, params))
        return self._tested * chance

    def log_likelihood(self, observed: Any, mean: Array, params: Params) -> Array:
        chance, negative = self._chance(mean, jnp), np.maximum(self._tested - observed, 0)
        ways = gammaln(observed + negative + 1) - gammaln(observed + 1) - gammaln(negative + 1)
        return ways + observed * jnp.log(chance) + negative * jnp.log1p(-chance)

    def variance(self, mean: np.ndarray, params: Params) -> np.ndarray:
        chance = self._chance(mean, np)
        return np.maximum(self._tested, 1) * chance * (1 - chance)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        return rng.binomial(self._tested.round().astype(int), self._chance(mean, np))

    def distribution(self, mean: Array, params: Params) -> Any:
        import numpyro.distributions as dist

        return dist.Binomial(self._tested.round().astype(int), self._chance(mean, jnp), validate_args=False)

    @property
    def _tested(self) -> np.ndarray:
        return np.nan_to_num(np.asarray(self.tested, dtype=float))

    def _chance(self, mean: Any, xp: Any) -> Any:
        return xp.clip(mean / np.where(self._tested > 0, self._tested, 1), _LEAST_SHARE, 1 - _LEAST_SHARE)
