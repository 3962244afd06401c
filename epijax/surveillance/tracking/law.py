"""The law of the drift and of the reports, which all places share, and its priors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

DAYS_A_YEAR = 365.25
OFFSET = 1.0  # Added to counts before their logarithm is taken.
_HARMONICS = np.arange(1, 3)
_MOST_CROWDED = 30.0
_REACTION_DAYS = 10.0  # For about this long, the damping errs in one direction.


class Law(NamedTuple):
    """Log transmission is `level`, plus the season's, plus a fast and a slow drift that each fall back towards zero.

    Every field is unbounded: the logarithm of what is positive, or the log odds of a chance. The defaults are the
    priors' centres.

    Attributes:
        memory: the days in which each drift falls by a factor of e.
        spread: each drift's standard deviation in the long run.
        damping: how fast the slow drift falls while counts are above the usual, and rises while they are below. It
            stands for caution and for unseen immunity, which counts cannot tell apart.
        own_scale: 1 if what is usual for a place is its own mean count a head, and 0 if it is that of all places.
        shocks: the variance a day of changes to all the infected at once, as when testing changes.
        chance: the further variance of those, times the reports in a step.
        dispersion: that of negative binomial reports. `own_dispersion` is each place's difference from it.
        surprise: the chance that a report shows a sudden change, and `surprise_size` the variance that this adds.
        outlier: the chance that a report says next to nothing of the epidemic, as with a backlog.
    """

    level: Any = 0.0
    season: Any = np.zeros(2 * _HARMONICS.size)
    memory: Any = np.log([10.0, 180.0])
    spread: Any = np.log([0.15, 0.1])
    damping: Any = np.log(1.2e-2)
    own_scale: Any = 0.8
    shocks: Any = np.log(3e-4)
    chance: Any = np.log(0.3)
    dispersion: Any = np.log(0.02)
    own_dispersion: Any = 0.0
    surprise: Any = -2.5
    surprise_size: Any = np.log(6.0)
    outlier: Any = -4.5

    def trend(self, day: Array) -> Array:
        """Log transmission without its drift, on a day since any fixed date."""
        angles = 2 * np.pi / DAYS_A_YEAR * day * _HARMONICS
        return self.level + self.season @ jnp.concatenate([jnp.cos(angles), jnp.sin(angles)])

    def kept(self, days: int) -> Array:
        """The share of each drift that is left after so many days."""
        return jnp.exp(-days * jnp.exp(-self.memory))

    def drift_variance(self, days: int) -> Array:
        return jnp.exp(2 * self.spread) * (1 - self.kept(days) ** 2)

    def shock_variance(self, days: int, reports: Array) -> Array:
        return jnp.exp(self.shocks) * days + jnp.exp(self.chance) / (reports + OFFSET)

    def damped(self, days: int, log_reports: Array, log_usual: Array) -> tuple[Array, Array]:
        """The fall of the slow drift in a step, and its slope in `log_reports`. Both logs are of counts a head."""
        usual = self.own_scale * log_usual + (1 - self.own_scale) * log_usual.mean()
        crowding = jnp.exp(jnp.minimum(log_reports - usual, np.log(_MOST_CROWDED)))
        strength = days * jnp.exp(self.damping)
        return strength * (crowding - 1), strength * crowding

    def damping_variance(self, days: int, fall: Array) -> Array:
        """People react differently in each wave. Were the fall certain, one wave would fix the height of the next."""
        return fall**2 * _REACTION_DAYS / days

    def dispersions(self) -> Array:
        return jnp.exp(self.dispersion + self.own_dispersion)


def prior_of(places: int, years: float, level_spread: float) -> tuple[Law, Law]:
    """The mean and the standard deviation of normal priors. A field whose deviation is zero is held fixed."""
    seasons_seen = np.clip(years - 1, 0, 1)  # Within a year, a season cannot be told from a wave.
    shared = places**-0.25  # Places meet the same waves, so their number says less still about the shape of those.
    deviation = Law(
        level=level_spread * shared,
        season=0.04 * shared * seasons_seen / np.tile(_HARMONICS, 2),
        memory=np.array([0.7, 0.3 * shared]),
        spread=np.array([0.7, 0.7]),
        damping=0.6 * shared,
        own_scale=0.3 * (places > 1),
        shocks=1.5,
        chance=1.0,
        dispersion=2.0,
        own_dispersion=np.full(places, 1.5 * (places > 1)),
        surprise=0.7,
        surprise_size=0.5,
        outlier=1.0,
    )
    return Law(own_dispersion=np.zeros(places)), deviation
