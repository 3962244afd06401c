"""What lies between an event and its report: a delay, and the day of the week."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from ...support.errors import require_count
from .settings import Params, check_setting, resolve


@dataclasses.dataclass(frozen=True)
class Delay:
    """A log-normal reporting delay, rounded to whole days.

    Attributes:
        mean: its mean in days, or the name of a parameter.
        sd: its standard deviation, or the name of a parameter. The default is half the mean.
        longest: longer delays count as this many days.
    """

    mean: Any
    sd: Any = None
    longest: int = 60

    def __post_init__(self) -> None:
        check_setting("Delay mean", self.mean)
        check_setting("Delay sd", 1.0 if self.sd is None else self.sd)
        require_count("Delay longest", self.longest)


def check_delay(delay: Any) -> None:
    if delay is None or isinstance(delay, Delay):
        return
    if np.ndim(delay) != 1 or not (np.all(np.asarray(delay) >= 0) and abs(np.sum(delay) - 1) < 1e-6):
        raise ValueError(
            "delay must be an ej.Delay(mean), or the shares reported 0, 1, 2, ... days late, "
            f"summing to 1, not {delay!r}."
        )


def longest_delay(delay: Any) -> int:
    return 0 if delay is None else delay.longest if isinstance(delay, Delay) else len(delay) - 1


def delay_shares(delay: Any, params: Params) -> Array:
    """The shares that are reported 0, 1, 2, ... days late."""
    if not isinstance(delay, Delay):
        return jnp.asarray(np.asarray(delay, dtype=float))
    mean = resolve(delay.mean, params)
    spread = jnp.log1p(0.25 if delay.sd is None else (resolve(delay.sd, params) / mean) ** 2)
    within = ndtr((np.log(np.arange(delay.longest) + 0.5) - jnp.log(mean) + spread / 2) / jnp.sqrt(spread))
    return jnp.diff(within, prepend=0.0, append=1.0)


def weekday_factors(weekday: Any, params: Params) -> Array:
    """Seven factors of mean 1, Monday first. Six are taken relative to Sunday."""
    factors = jnp.asarray(resolve(weekday, params))
    if factors.shape not in ((6,), (7,)):
        raise ValueError(f"weekday needs 7 factors, Monday first, or 6 relative to Sunday, not shape {factors.shape}.")
    factors = jnp.append(factors, 1.0)[:7]
    return factors / factors.mean()
