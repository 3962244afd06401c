"""How a place's growth rate goes on from a date. All places share this law.

    r = quick + lasting + a share of the growth on that date in earlier years

Both parts start from a regression on the place's recent growth and level and on those of the others, and fall back to
zero. The lasting part has heavy-tailed noise, and is pushed down while counts are above their usual level or their
record. That stands for caution and for unseen immunity, which counts cannot tell apart, and it is what ends a wave.

All that describes waves. In so far as a place's Rt has been steady, its growth simply goes on. The law is fitted to
four weeks ahead. After those, the growth of earlier years takes over from the present one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....support.types import AnyArray
from .shocks import Shocks

_CEILING = 6.0  # The logarithm of the multiple of the record at which growth stops.
_BRISK = 0.08  # A growth rate.
FITTED_DAYS = 28
LONG_HISTORY = 730  # Days.
_LONG_MEMORY = 40.0  # Of the lasting part, in days, beyond those.
_FARTHEST = 4.0  # In logarithms. The push grows no further beyond this.


class Law(NamedTuple):
    """Every field is unbounded: what is positive is a logarithm. Pairs are of the quick and the lasting part.

    Attributes:
        weights: of the growth rate, the same where reports are few, and each of `Origins.predictors`.
        memory: the days in which each part falls by a factor of e.
        push: on the lasting part, a day: above the usual level, and above the record.
        urgency: how much harder the push is while counts grow, and softer while they fall.
        season: the weights of `Origins.seasonal`. `level` has those of `Origins.residuals`, on log reports.
        spread: the standard deviation of the lasting part's noise over a day.
        unrest: the weights on its logarithm, of `Origins.weight` and `Origins.unrest`.
        doubt: the standard deviation of the quick part at the start, that for each unit of r, and that of log push.
        steadiness: the log volatility of Rt at which a place is half steady, and how sharply that changes.
        widening: the factors on the uncertainty of the last state, and on the dispersion of the reports.
    """

    weights: AnyArray
    memory: AnyArray
    push: AnyArray
    urgency: AnyArray
    season: AnyArray
    level: AnyArray
    spread: AnyArray
    unrest: AnyArray
    doubt: AnyArray
    steadiness: AnyArray
    widening: AnyArray


# Fitted to forecasts of influenza and COVID-19: docs/benchmarks.md says which.
PRIOR_MEAN = Law(
    weights=np.array(
        [
            [-0.11, 0.01, -0.01, -0.13, 0.27, 0.47, 0.38, -0.12, 0.42, -0.17],
            [0.26, 0.52, 0.08, 0.26, -0.02, 0.73, 0.38, -0.03, 0.67, -0.34],
        ]
    ),
    memory=np.log([11.0, 270.0]),
    push=np.log([0.0011, 0.011]),
    urgency=np.array(1.8),
    season=np.array([0.08, 0.86]),
    level=np.array([0.65, 0.37]),
    spread=np.log(0.0078),
    unrest=np.array([-0.09, 0.26, 0.32, 0.04]),
    doubt=np.log([0.026, 0.067, 1.1]),
    steadiness=np.array([-4.2, 1.2]),
    widening=np.log([1.0, 0.98]),
)

# A field whose standard deviation is zero is held fixed.
_PRIOR_SPREAD = Law(
    weights=np.full(np.shape(PRIOR_MEAN.weights), 0.1),
    memory=np.full(2, 0.4),
    push=np.full(2, 0.5),
    urgency=np.array(0.1),
    season=np.full(2, 0.3),
    level=np.full(2, 0.2),
    spread=np.array(0.4),
    unrest=np.zeros(4),
    doubt=np.full(3, 0.4),
    steadiness=np.array([1.0, 0]),
    widening=np.array([0, 0.3]),
)


def prior_spread(days: float) -> Law:
    """For a history of so many days. A short one may hold just the rise of a wave, and teach that waves never end."""
    credence = min(days / LONG_HISTORY, 1)
    narrowed = Law(*(credence * each for each in _PRIOR_SPREAD))
    return narrowed._replace(widening=_PRIOR_SPREAD.widening)


class Origins(NamedTuple):
    """What was known of places on some dates. The last axis of each is over those.

    Attributes:
        rate: the growth rate a day. `rate_errors` has a row for each draw of its error.
        weight: from 0 to 1, as reports are few or many.
        predictors: the rate a week before, and the growth over four weeks; the excess of the other places' rate, as it
            is and where reports are few; the change in all places' rate; the level over the usual, the other places'
            excess of that, and the level over the usual for its date.
        unrest: the log volatility of Rt, the rate of all places, and the log length of the history.
        residuals: the logarithm of the last week's reports over their mean, in the place and in all places.
        over_usual: the logarithm of the expected reports over their mean so far. `over_record` is over their highest.
        seasonal: (step, 2, ...), the growth rate in earlier years and its sharp turns, for each step to come.
    """

    rate: AnyArray
    rate_errors: AnyArray
    weight: AnyArray
    predictors: AnyArray
    unrest: AnyArray
    residuals: AnyArray
    over_usual: AnyArray
    over_record: AnyArray
    seasonal: AnyArray


class _Progress(NamedTuple):
    """`growth` is the sum of the rates so far, in logarithms of counts."""

    quick: AnyArray
    lasting: AnyArray
    growth: AnyArray
    rate: AnyArray


def waviness_of(law: Law, origins: Origins) -> Array:
    """From 0, where Rt has been steady, to 1."""
    return jax.nn.sigmoid(law.steadiness[1] * (origins.unrest[0] - law.steadiness[0]))


def log_level(law: Law, origins: Origins) -> Array:
    """How much of the last reports' departure from their mean is to last."""
    return waviness_of(law, origins) * jnp.dot(law.level, origins.residuals)


def growth_rates(law: Law, origins: Origins, shocks: Shocks, step: Array) -> Array:
    """An array (step, draw, origin), for steps of so many days."""
    errors = _BRISK * jnp.tanh(origins.rate_errors / _BRISK)  # Growth that is unknown is not for that reason extreme.
    origins = jax.tree.map(lambda each: each[..., None, :], origins)
    rate = origins.rate + jnp.exp(law.widening[0]) * errors
    regressors = [rate, rate * (1 - origins.weight), *origins.predictors]
    quick, lasting = (sum(weight * each for weight, each in zip(row, regressors, strict=True)) for row in law.weights)
    doubt = jnp.exp(law.doubt)
    waviness = waviness_of(law, origins)
    quick = waviness * (quick + doubt[0] * shocks.first[0])
    lasting = waviness * lasting + (1 - waviness) * rate + doubt[1] * rate * shocks.first[1]
    reaction = waviness * jnp.exp(doubt[2] * shocks.first[2])
    kept = jnp.exp(-step * jnp.exp(-law.memory))
    spread = jnp.exp(law.spread) * jnp.sqrt(step)
    unrest = jnp.exp(law.unrest[0] * origins.weight + jnp.tensordot(law.unrest[1:], origins.unrest, 1))
    push = step * jnp.exp(law.push)

    def advance(state: _Progress, row: tuple[AnyArray, AnyArray, AnyArray]) -> tuple[_Progress, AnyArray]:
        quick, lasting, growth, rate = state
        seasonal, noise, beyond = row
        over_usual = jnp.clip(origins.over_usual + growth, -_FARTHEST, _FARTHEST)
        over_record = jnp.minimum(origins.over_record + growth, _FARTHEST)
        down = push[0] * jnp.expm1(_ramp(over_usual) / 2) + push[1] * _ramp(over_record)
        down *= reaction * jnp.exp(law.urgency * jnp.tanh(rate / _BRISK))
        most = jnp.maximum(rate, 0) + _BRISK  # The push eases once counts fall, which a long step would miss.
        lasting += spread * unrest * noise - most * jnp.tanh(down / most)
        lasting *= jnp.exp(-step * beyond * waviness / _LONG_MEMORY)
        rate = seasonal + quick * means[0] + lasting * means[1]
        rate -= jnp.maximum(rate, 0) * jnp.clip((origins.over_record + growth) / _CEILING, 0, 1) ** 2
        return _Progress(kept[0] * quick, kept[1] * lasting, growth + step * rate, rate), rate

    means = (1 - kept) * jnp.exp(law.memory) / step  # Of what is left of each part, over a step.
    first = _Progress(quick, lasting, jnp.zeros_like(rate), rate)
    beyond = jnp.clip(step * jnp.arange(len(shocks.later)) / FITTED_DAYS - 1, 0, 1)
    usual, turns = origins.seasonal.swapaxes(0, 1)
    seasonal = (law.season[0] + (1 - law.season[0]) * beyond[:, None, None]) * usual + law.season[1] * turns
    return jnp.asarray(lax.scan(advance, first, (seasonal, shocks.later, beyond))[1])


def _ramp(x: Array) -> Array:
    """max(x, 0), with its corner rounded."""
    positive = jnp.maximum(x, 0)
    return positive**2 / (positive + 0.5)
