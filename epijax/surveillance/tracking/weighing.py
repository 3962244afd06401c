"""What one report says. It is ordinary, shows a sudden change, or is an outlier; the three answers merge into one."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .law import OFFSET, Law
from .steps import Steps

_OUTLIER_VARIANCE = 1.5


class Verdict(NamedTuple):
    """All is zero where there is no report.

    Attributes:
        gain: the state's mean moves by this times its covariance with the logarithm of the expected report.
        loss: its covariance falls by this times the square of that.
        surprise: the logarithm of the report over its prediction. `variance` is that of an ordinary one.
    """

    gain: Array
    loss: Array
    surprise: Array
    variance: Array
    log_likelihood: Array


def weighed(law: Law, step: Steps, expected: Array, doubt: Array) -> Verdict:
    """`doubt` is the variance of the logarithm of the `expected` report."""
    slope = expected / (expected + OFFSET)
    scatter = law.dispersions() * slope**2 / jnp.maximum(step.spans, 1)
    # The mean of a logarithm lies below that of the mean. These are the first terms for gamma noise.
    shortfall = scatter / 2 + scatter**2 / 12
    surprise = jnp.log((step.counts + OFFSET) / (expected + OFFSET)) + shortfall
    counting = (expected + OFFSET / 4) / (expected + OFFSET) ** 2
    ordinary = doubt * slope**2 + counting / jnp.maximum(step.spans, 1) + scatter + scatter**2 / 2

    widening = 1 + jnp.exp(law.surprise_size)
    factors = [1.0, widening, 1.0]  # On the doubt, under each of the three.
    variances = [ordinary, widening * ordinary, ordinary + _OUTLIER_VARIANCE]
    log_chances = jax.nn.log_softmax(jnp.stack([0.0, law.surprise, law.outlier]))
    logs = [
        chance - (surprise**2 / each + jnp.log(each)) / 2 for chance, each in zip(log_chances, variances, strict=True)
    ]
    highest = lax.stop_gradient(functools.reduce(jnp.maximum, logs))
    terms = [jnp.exp(each - highest) for each in logs]
    total = sum(terms)

    gains = [factor * slope * surprise / variance for factor, variance in zip(factors, variances, strict=True)]
    gain = sum(term * own for term, own in zip(terms, gains, strict=True)) / total
    losses = [
        (1 - factor) / doubt + (factor * slope) ** 2 / variance - (own - gain) ** 2
        for factor, variance, own in zip(factors, variances, gains, strict=True)
    ]
    loss = sum(term * own for term, own in zip(terms, losses, strict=True)) / total
    return Verdict(
        *(jnp.where(step.spans > 0, each, 0) for each in (gain, loss, surprise, ordinary, highest + jnp.log(total)))
    )
