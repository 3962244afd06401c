"""Noise for surveys, which test a sample in place of counting everyone."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln

from ...support.inputs import copy_fields
from ...support.types import AnyArray, Namespace
from .noise import Noise
from .settings import Params, Setting, check_setting

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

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

    tested: Setting
    _: dataclasses.KW_ONLY
    sensitivity: Setting = 1.0
    specificity: Setting = 1.0
    of: str | tuple[str, ...] | list[str] | float | None = None

    def __post_init__(self) -> None:
        copy_fields(self)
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
    def settings(self) -> dict[str, Setting]:
        return {"tested": self.tested, "sensitivity": self.sensitivity, "specificity": self.specificity}

    @property
    def denominators(self) -> tuple[str, ...]:
        """The series that `of` names."""
        return (self.of,) if isinstance(self.of, str) else tuple(self.of) if isinstance(self.of, tuple | list) else ()

    def resolved(self, params: Params, row: Array | None = None) -> Params:
        values = super().resolved(params, row)
        xp = np if row is None else jnp
        return {**values, "tested": xp.nan_to_num(values["tested"])}

    def positives(self, share: Array, values: Params) -> Array:
        """The expected report, given the true share."""
        chance = share * values["sensitivity"] + (1 - share) * (1 - values["specificity"])
        return values["tested"] * chance

    def log_likelihood(self, observed: AnyArray, mean: Array, values: Params) -> Array:
        chance = _chance(mean, values, jnp)
        negative = jnp.maximum(values["tested"] - observed, 0)
        log_coefficient = gammaln(observed + negative + 1) - gammaln(observed + 1) - gammaln(negative + 1)
        return log_coefficient + observed * jnp.log(chance) + negative * jnp.log1p(-chance)

    def variance(self, mean: np.ndarray, values: Params) -> np.ndarray:
        chance = _chance(mean, values, np)
        return np.maximum(values["tested"], 1) * chance * (1 - chance)

    def interval(self, observed: np.ndarray, values: Params) -> tuple[np.ndarray, np.ndarray]:
        """That of Clopper and Pearson."""
        from scipy.special import betaincinv

        tested = values["tested"]
        lower = np.nan_to_num(betaincinv(observed, tested - observed + 1, 0.025))
        upper = np.nan_to_num(betaincinv(observed + 1, tested - observed, 0.975), nan=1)
        return tested * lower, tested * upper

    def sample(self, rng: np.random.Generator, mean: np.ndarray, values: Params) -> np.ndarray:
        return rng.binomial(values["tested"].round().astype(int), _chance(mean, values, np))

    def distribution(self, mean: Array, values: Params) -> "Distribution":
        import numpyro.distributions as dist

        return dist.Binomial(values["tested"].round().astype(int), _chance(mean, values, jnp), validate_args=False)


def _chance(mean: AnyArray, values: Params, xp: Namespace) -> np.ndarray:
    tested = values["tested"]
    return xp.clip(mean / (tested + (tested == 0)), _LEAST_SHARE, 1 - _LEAST_SHARE)
