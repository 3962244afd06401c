"""Transmission that mostly moves a little, and now and then a lot."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ...models import Smooth

_MOST_KNOTS = 24
_CLOSEST_KNOTS = 4  # Days.
_WEEKLY_SCALE = 0.2
_FREEDOM = 3
_SD_OF_EQUAL_RANGE = 1.62  # In scales: the normal whose central 95% is that of the t.


@dataclasses.dataclass(frozen=True)
class Drift:
    """Changes in log transmission on the days `knots`, each complete within `every` days.

    Their prior is Student's t. Under a normal one a lockdown is so unlikely that a fit explains it as herd immunity.
    """

    knots: np.ndarray
    every: int

    @classmethod
    def between(cls, first: int, last: int) -> "Drift":
        every = max(_CLOSEST_KNOTS, math.ceil((last - first) / _MOST_KNOTS))
        count = max(1, (last - first) // every - 1)
        return cls(first + every * (0.5 + np.arange(count)), every)

    @property
    def scale(self) -> float:
        return _WEEKLY_SCALE * math.sqrt(self.every / 7)

    @property
    def prior(self) -> Any:
        return dist.StudentT(_FREEDOM, 0, self.scale).expand([self.knots.size])

    @property
    def words(self) -> str:
        return (
            f"Student's t, {_FREEDOM} degrees of freedom, scale {self.scale:.2f} "
            f"(changes in log transmission, every {self.every} days)"
        )

    def schedule(self, first: Any, steps: Any) -> Smooth:
        return Smooth(self.knots, first * jnp.exp(jnp.cumsum(jnp.append(0, steps))), width=self.every)

    def excess_curvature(self, steps: np.ndarray) -> np.ndarray:
        """How much more sharply the log prior bends at `steps` than a normal that is as wide as its tails."""
        spread = _FREEDOM * self.scale**2
        actual = (_FREEDOM + 1) * (spread - steps**2) / (spread + steps**2) ** 2
        return actual - 1 / ((_SD_OF_EQUAL_RANGE * self.scale) ** 2 + steps**2)
