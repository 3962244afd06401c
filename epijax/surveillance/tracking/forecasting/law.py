"""How a place's growth rate goes on from a date. All places share this law.

    r = season + quick + lasting

Both parts start from a regression on the place's recent growth and on that of the others. Each falls back to zero, and
each has heavy-tailed noise. The lasting part is also pushed down while counts are above their usual level or their
record. That stands for caution and for unseen immunity, which counts cannot tell apart, and it is what ends a wave.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....support.types import AnyArray

DAYS_A_YEAR = 365.25
PREDICTORS = 5
_HARMONICS = np.arange(1, 3)
_TAIL = 5  # Degrees of freedom.
_CEILING = 6.0  # The logarithm of the multiple of the record at which growth stops.
_BRISK = 0.08  # A growth rate.
_FARTHEST = 4.0  # In logarithms. The push grows no further beyond this.


class Law(NamedTuple):
    """Every field is unbounded: what is positive is a logarithm. Pairs are of the quick and the lasting part.

    Attributes:
        weights: of the growth rate, its positive part and each of `Origins.predictors`.
        memory: the days in which each part falls by a factor of e.
        push: the change a day in the lasting part: down above the usual level, down above the record, up below the usual.
        urgency: how much harder the push is while counts grow, and softer while they fall.
        season: the coefficients of two yearly harmonics.
        spread: the standard deviation of each part's noise over a day.
        doubt: the standard deviation of the quick part at the start, that for each unit of r, and that of log push.
        widening: the factors on the uncertainty of the last state, and on the dispersion of the reports.
    """

    weights: AnyArray
    memory: AnyArray
    push: AnyArray
    urgency: AnyArray
    season: AnyArray
    spread: AnyArray
    doubt: AnyArray
    widening: AnyArray


# Fitted to forecasts of influenza and COVID-19: docs/benchmarks.md says which.
PRIOR_MEAN = Law(
    weights=np.array([[0.18, -0.05, 0.3, -0.23, -0.2, 0.64, 0.64], [0.68, 0.26, 0.5, -0.1, 0.47, 0.4, 0.67]]),
    memory=np.log([10.0, 105.0]),
    push=np.log([1.8e-3, 1.8e-3, 2.5e-4]),
    urgency=np.array(2.1),
    season=np.zeros(2 * _HARMONICS.size),
    spread=np.log([0.006, 0.0073]),
    doubt=np.log([0.04, 0.22, 0.67]),
    widening=np.log([0.9, 1.2]),
)


def prior_spread(years: float, places: int) -> Law:
    """A field whose standard deviation is zero is held fixed."""
    weights = np.full((2, 2 + PREDICTORS), 0.05)
    weights[:, -2:] *= places > 1
    seasons_seen = np.clip(years - 1, 0, 1)  # Within a year, a season cannot be told from a wave.
    return Law(
        weights,
        memory=np.full(2, 0.4),
        push=np.full(3, 0.3),
        season=0.005 * seasons_seen / np.tile(_HARMONICS, 2),
        spread=np.full(2, 0.4),
        urgency=np.array(0.1),
        doubt=np.full(3, 0.4),
        widening=np.array([0, 0.2]),
    )


class Origins(NamedTuple):
    """What was known of places on some dates. The last axis of each is over those.

    Attributes:
        rate: the growth rate a day. `rate_errors` has a row for each draw of its error.
        predictors: the passing part of the rate, the rate a week before, the growth over four weeks, and the excess of
            the other places' rate, as it is and weighted by how few the place's counts are.
        over_usual: the logarithm of the expected reports over their mean so far. `over_record` is over their highest.
        day: on the calendar.
    """

    rate: AnyArray
    rate_errors: AnyArray
    predictors: AnyArray
    over_usual: AnyArray
    over_record: AnyArray
    day: AnyArray


class Shocks(NamedTuple):
    """Noise of variance 1: `first` is (3, draw, origin), and `later` is (step, 2, draw, origin)."""

    first: AnyArray
    later: AnyArray

    @classmethod
    def drawn(cls, rng: np.random.Generator, steps: int, draws: int, origins: int) -> "Shocks":
        """Each path is calm or rough throughout. Later steps are drawn last, so a longer horizon changes no earlier one."""
        roughness = np.sqrt((_TAIL - 2) / rng.chisquare(_TAIL, (draws, origins)))
        first = rng.normal(size=(3, draws, origins))
        first[0] *= roughness
        return cls(first, roughness * rng.normal(size=(steps, 2, draws, origins)))


def growth_rates(law: Law, origins: Origins, shocks: Shocks, step: Array) -> Array:
    """An array (step, draw, origin), for steps of so many days."""
    errors = origins.rate_errors
    origins = jax.tree.map(lambda each: each[..., None, :], origins)
    rate = origins.rate + jnp.exp(law.widening[0]) * errors
    own = rate - _season(law, origins.day)
    regressors = [own, jnp.maximum(rate, 0), *origins.predictors]
    quick, lasting = (sum(weight * each for weight, each in zip(row, regressors, strict=True)) for row in law.weights)
    doubt = jnp.exp(law.doubt)
    quick += doubt[0] * shocks.first[0]
    lasting += doubt[1] * own * shocks.first[1]
    reaction = jnp.exp(doubt[2] * shocks.first[2])
    kept = jnp.exp(-step * jnp.exp(-law.memory))
    spread = jnp.exp(law.spread) * jnp.sqrt(step)
    push = step * jnp.exp(law.push)

    def advance(state: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
        quick, lasting, growth, rate = state
        number, noise = row
        over_usual = jnp.clip(origins.over_usual + growth, -_FARTHEST, _FARTHEST)
        over_record = jnp.minimum(origins.over_record + growth, _FARTHEST)
        down = push[0] * jnp.expm1(_ramp(over_usual) / 2) + push[1] * _ramp(over_record)
        down *= reaction * jnp.exp(law.urgency * jnp.tanh(rate / _BRISK))
        most = jnp.maximum(rate, 0) + _BRISK  # The push eases once counts fall, which a long step would miss.
        quick += spread[0] * noise[0]
        lasting += spread[1] * noise[1] - most * jnp.tanh(down / most) + push[2] * _ramp(-over_usual)
        rate = _season(law, origins.day + (number + 1) * step) + quick * means[0] + lasting * means[1]
        rate -= jnp.maximum(rate, 0) * jnp.minimum((jnp.maximum(origins.over_record + growth, 0) / _CEILING) ** 2, 1)
        return (kept[0] * quick, kept[1] * lasting, growth + step * rate, rate), rate

    means = (1 - kept) * jnp.exp(law.memory) / step  # Of what is left of each part, over a step.
    first = (quick, lasting, jnp.zeros_like(rate), rate)
    return lax.scan(advance, first, (jnp.arange(len(shocks.later)), shocks.later))[1]


def _season(law: Law, day: AnyArray) -> Array:
    angles = 2 * np.pi / DAYS_A_YEAR * _HARMONICS[:, None] * day
    return law.season[None] @ jnp.concatenate([jnp.cos(angles), jnp.sin(angles)])


def _ramp(x: Array) -> Array:
    """max(x, 0), with its corner rounded."""
    positive = jnp.maximum(x, 0)
    return positive**2 / (positive + 0.5)
