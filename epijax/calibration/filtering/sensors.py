"""Reports as a filter reads them: one at a time, from what a particle remembers of its own past."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import binom

from ...tracing import Captured, capture
from ..problems.distributed import Distributed
from ..problems.noise import Noise
from ..problems.reporting import delay_shares, weekday_factors
from ..problems.reports import Reports
from ..problems.settings import Params, resolve
from ..problems.surveys import Binomial


class Sensor(eqx.Module):
    """One set of reports. A particle's memory holds the observed total at the last `depth` times, the newest first.

    Attributes:
        rows: at each of the filter's times, the number of the report that is due, or -1.
        mask: the groups that are summed, or None for all.
        fractions: the share that is reported in each group, if that differs.
        judge: from a memory, the total that a survey samples, a row and the parameters, to that report's mean and its
            term in the log-likelihood.
    """

    rows: Any
    mask: Any
    fractions: Any
    judge: Captured
    series: str = eqx.field(static=True)
    whole: tuple[str, ...] = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    @classmethod
    def of(cls, reports: Reports, times: np.ndarray, params: Params) -> "Sensor":
        """`times` must include those that the reports need."""
        due = due_at(reports, times)
        rows = np.full(times.size, -1, np.int32)
        rows[due] = np.arange(due.size)
        edges = [reports.times] if reports.since is None else [reports.times, reports.since]
        ages = np.stack([due[:, None] - np.searchsorted(times, reports._lagged(edge)) for edge in edges], axis=1)
        depth = int(ages.max()) + 1
        dtype = jnp.result_type(float)
        shapes = {name: jax.ShapeDtypeStruct(np.shape(value), dtype) for name, value in params.items()}
        arguments = (jax.ShapeDtypeStruct((depth,), dtype), jax.ShapeDtypeStruct((), dtype), np.int32(0), shapes)
        judge = capture(functools.partial(_judged, reports, ages), *arguments)
        return cls(rows, reports.coverage.mask, reports.fractions, judge, reports.source.series, reports.whole, depth)

    def remembered(self, memory: Array, series: Mapping[str, Array]) -> Array:
        reported = series[self.series] if self.fractions is None else series[self.series] * self.fractions
        return jnp.concatenate([self._total(reported)[None], memory[:-1]])

    def sampled(self, series: Mapping[str, Array]) -> Array:
        return sum((self._total(series[name]) for name in self.whole), jnp.zeros(()))

    def _total(self, values: Array) -> Array:
        chosen = values if self.mask is None else jnp.where(self.mask.ravel(), values.ravel(), 0)
        return chosen.sum().astype(float)


def due_at(reports: Reports, times: np.ndarray) -> np.ndarray:
    """The place of each report among a filter's times."""
    return np.searchsorted(times, reports._lagged(reports.times)[:, 0])


def _judged(
    reports: Reports, ages: np.ndarray, memory: Array, whole: Array, row: Array, params: Params
) -> tuple[Array, Array]:
    """`ages` say where in the memory each report's end, and an increment's start, lie at each delay."""
    source = reports.source
    lagged = memory[jnp.asarray(ages)[row]]
    by_delay = lagged[0] if reports.since is None else lagged[0] - lagged[1]
    mean = by_delay[0] if source.delay is None else jnp.sum(by_delay * delay_shares(source.delay, params))
    if source.weekday is not None:
        days = np.floor(reports.times).astype(int) + (0 if reports.start is None else reports.start.day_of_week)
        mean *= weekday_factors(source.weekday, params)[days % 7][row]
    own = reports.own(params)
    mean *= resolve(source.fraction, own)

    observed = jnp.asarray(reports.filled)[row]
    noise = source.noise
    if isinstance(noise, Binomial):
        mean, term = _surveyed(noise, observed, mean / (whole if reports.whole else noise.of), row, own)
    elif isinstance(noise, Distributed):
        term = _by_law(noise, reports.filled, mean, row, own)
    else:
        noise, own = _at_row(noise, row, own)
        term = noise.log_likelihood(observed, mean, own)
    weight = jnp.asarray(reports.weights * reports.present)[row]
    return mean, jnp.where(weight > 0, weight * term, 0.0)


def _at_row(noise: Noise, row: Array, params: Params) -> tuple[Any, Params]:
    """The noise with each setting that has a value for every report turned into a parameter."""
    by_row = {name: np.asarray(value, dtype=float) for name, value in noise.settings.items() if np.ndim(value)}
    named = noise.with_settings({name: f"this report's {name}" for name in by_row})
    return named, {**params, **{f"this report's {name}": jnp.asarray(values)[row] for name, values in by_row.items()}}


def _surveyed(noise: Binomial, observed: Array, share: Array, row: Array, params: Params) -> tuple[Array, Array]:
    tested = jnp.asarray(noise._tested)
    tested = tested[row] if tested.ndim else tested
    single, params = _at_row(noise.with_settings({"tested": 1}), row, params)
    chance = single._chance(single.positives(share, params), jnp)
    return tested * chance, binom.logpmf(observed, tested, chance)


def _by_law(noise: Distributed, observed: np.ndarray, mean: Array, row: Array, params: Params) -> Array:
    """A user's law may hold a value for each report, and must then be given them all."""
    law = noise.law(mean[None], **{name: params[name] for name in noise.settings})
    if getattr(law, "batch_shape", None) == (1,):
        return noise.log_likelihood(jnp.asarray(observed)[row][None], mean[None], params)[0]
    return noise.log_likelihood(observed, jnp.broadcast_to(mean, observed.shape), params)[row]
