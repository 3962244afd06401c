"""How a place's growth rate goes on from a date. All places share this law.

    r = quick + lasting + a share of the growth on that date in earlier years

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

PREDICTORS = 5
_TAIL = 5  # Degrees of freedom.
_CEILING = 6.0  # The logarithm of the multiple of the record at which growth stops.
_BRISK = 0.08  # A growth rate.
_FARTHEST = 4.0  # In logarithms. The push grows no further beyond this.


class Law(NamedTuple):
    """Every field is unbounded: what is positive is a logarithm. Pairs are of the quick and the lasting part.

    Attributes:
        weights: of the growth rate, its positive part and each of `Origins.predictors`.
        memory: the days in which each part falls by a factor of e.
        push: on the lasting part, a day: down above the usual level, down above the record, up below the usual.
        urgency: how much harder the push is while counts grow, and softer while they fall.
        season: the weight of the growth in earlier years: at each step, and in the start of each part.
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
    weights=np.array([[0.1, -0.03, 0.38, -0.31, -0.26, 0.67, 0.69], [0.64, 0.29, 0.65, -0.09, 0.52, 0.38, 0.7]]),
    memory=np.log([8.7, 115.0]),
    push=np.log([1.8e-3, 1.55e-3, 2.4e-4]),
    urgency=np.array(2.2),
    season=np.array([0.33, 0.15, -0.09]),
    spread=np.log([0.0057, 0.0076]),
    doubt=np.log([0.049, 0.2, 0.8]),
    widening=np.log([0.82, 1.3]),
)


def prior_spread(places: int) -> Law:
    """A field whose standard deviation is zero is held fixed."""
    weights = np.full((2, 2 + PREDICTORS), 0.05)
    weights[:, -2:] *= places > 1
    return Law(
        weights,
        memory=np.full(2, 0.4),
        push=np.full(3, 0.3),
        season=np.full(3, 0.3),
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
        seasonal: the growth rate in earlier years, with a row for the date and for each step after it.
    """

    rate: AnyArray
    rate_errors: AnyArray
    predictors: AnyArray
    over_usual: AnyArray
    over_record: AnyArray
    seasonal: AnyArray


class Shocks(NamedTuple):
    """Noise of variance 1: `first` is (3, draw, origin), and `later` is (step, 2, draw, origin)."""

    first: AnyArray
    later: AnyArray

    @classmethod
    def drawn(cls, rng: np.random.Generator, steps: int, draws: int, origins: int) -> "Shocks":
        """Each path is calm or rough throughout. A longer horizon changes no earlier step."""
        roughness = np.sqrt((_TAIL - 2) / rng.chisquare(_TAIL, (draws, origins)))
        first = rng.normal(size=(3, draws, origins))
        first[0] *= roughness
        return cls(first, roughness * rng.normal(size=(steps, 2, draws, origins)))


class _Progress(NamedTuple):
    """`growth` is the sum of the rates so far, in logarithms of counts."""

    quick: AnyArray
    lasting: AnyArray
    growth: AnyArray
    rate: AnyArray


def growth_rates(law: Law, origins: Origins, shocks: Shocks, step: Array) -> Array:
    """An array (step, draw, origin), for steps of so many days."""
    errors = origins.rate_errors
    origins = jax.tree.map(lambda each: each[..., None, :], origins)
    rate = origins.rate + jnp.exp(law.widening[0]) * errors
    regressors = [rate, jnp.maximum(rate, 0), *origins.predictors]
    quick, lasting = (sum(weight * each for weight, each in zip(row, regressors, strict=True)) for row in law.weights)
    doubt = jnp.exp(law.doubt)
    quick += law.season[1] * origins.seasonal[0] + doubt[0] * shocks.first[0]
    lasting += law.season[2] * origins.seasonal[0] + doubt[1] * rate * shocks.first[1]
    reaction = jnp.exp(doubt[2] * shocks.first[2])
    kept = jnp.exp(-step * jnp.exp(-law.memory))
    spread = jnp.exp(law.spread) * jnp.sqrt(step)
    push = step * jnp.exp(law.push)

    def advance(state: _Progress, row: tuple[AnyArray, AnyArray]) -> tuple[_Progress, AnyArray]:
        quick, lasting, growth, rate = state
        seasonal, noise = row
        over_usual = jnp.clip(origins.over_usual + growth, -_FARTHEST, _FARTHEST)
        over_record = jnp.minimum(origins.over_record + growth, _FARTHEST)
        down = push[0] * jnp.expm1(_ramp(over_usual) / 2) + push[1] * _ramp(over_record)
        down *= reaction * jnp.exp(law.urgency * jnp.tanh(rate / _BRISK))
        most = jnp.maximum(rate, 0) + _BRISK  # The push eases once counts fall, which a long step would miss.
        quick += spread[0] * noise[0]
        lasting += spread[1] * noise[1] - most * jnp.tanh(down / most) + push[2] * _ramp(-over_usual)
        rate = law.season[0] * seasonal + quick * means[0] + lasting * means[1]
        rate -= jnp.maximum(rate, 0) * jnp.clip((origins.over_record + growth) / _CEILING, 0, 1) ** 2
        return _Progress(kept[0] * quick, kept[1] * lasting, growth + step * rate, rate), rate

    means = (1 - kept) * jnp.exp(law.memory) / step  # Of what is left of each part, over a step.
    first = _Progress(quick, lasting, jnp.zeros_like(rate), rate)
    return jnp.asarray(lax.scan(advance, first, (origins.seasonal[1:], shocks.later))[1])


def _ramp(x: Array) -> Array:
    """max(x, 0), with its corner rounded."""
    positive = jnp.maximum(x, 0)
    return positive**2 / (positive + 0.5)
