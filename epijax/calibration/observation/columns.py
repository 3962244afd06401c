"""The columns of one observation as a batch, so that the code for a table of 50 places is that for one."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.aggregation import Aggregation
from ...support.types import AnyArray
from .function import SeriesInTime
from .reports import Reports, weighted
from .settings import Params


@dataclasses.dataclass(frozen=True)
class Columns:
    """Sets of reports that differ only in their groups and values. Arrays have a row for each set."""

    every: Sequence[Reports]

    def expected(self, run: SeriesInTime, run_times: np.ndarray, params: Params) -> Array:
        first = self.every[0]
        if len(self.every) == 1:
            return first.expected(run, run_times, params)[None]
        times = first.function.times if first.function else run_times

        def mean(signal: Array, denominator: Array | None, own: Params, settings: Params) -> Array:
            values = {**first.noise_values({**params, **own}), **settings}
            return first.mean(first.delayed(signal, times, params), denominator, {**params, **own}, values=values)

        is_plain = not first.function and first.fractions is None
        signals = (
            self._totals(run, first.subject)
            if is_plain
            else jnp.stack([each.signal(run, run_times)[0] for each in self.every])
        )
        denominators = None
        if first.denominators:
            totals = [self._totals(run, name) for name in first.denominators]
            denominators = sum(totals[1:], totals[0])[:, first.places_in(run_times)]
        return jax.vmap(mean)(signals, denominators, self._own(params), self._settings(params))

    def log_likelihood(self, means: Array, params: Params) -> Array:
        first = self.every[0]
        if len(self.every) == 1:
            return first.log_likelihood(means[0], params)[None]

        def terms(observed: AnyArray, weights: AnyArray, mean: Array, own: Params, settings: Params) -> Array:
            values = {**first.noise_values({**params, **own}), **settings}
            return weighted(lambda mean: first.noise.log_likelihood(observed, mean, values), observed, weights, mean)

        observed = np.stack([reports.filled for reports in self.every])
        weights = np.stack([reports.weights * reports.present for reports in self.every])
        return jax.vmap(terms)(observed, weights, means, self._own(params), self._settings(params))

    def _totals(self, run: SeriesInTime, name: str) -> Array:
        """A series, summed over each set's groups."""
        places = [np.flatnonzero(np.asarray(reports.groups.mask)) for reports in self.every]
        is_shared = self.every[0].outline.aggregations.get(name) is Aggregation.SHARED
        if is_shared or max(map(len, places)) > 1:
            return jnp.stack([reports.groups.total(run[name], is_shared) for reports in self.every])
        return _rows(run[name].reshape(len(run[name]), -1).T, np.concatenate(places))

    def _settings(self, params: Params) -> Params:
        """Each set's own numbers for its noise, such as how many were tested."""
        first = self.every[0]
        names = [name for name, setting in first.noise.settings.items() if not isinstance(setting, str)]
        every = [reports.noise.resolved(params) for reports in self.every]
        return {
            name: np.stack([np.broadcast_to(values[name], first.times.shape) for values in every]) for name in names
        }

    def _own(self, params: Params) -> Params:
        """Each set's element of the parameters that have one for each."""
        names = [name for name in self.every[0].parameters_by_group if np.ndim(params[name])]
        elements = np.array([reports.groups.element for reports in self.every]).T
        return {
            name: _rows(jnp.ravel(params[name]), np.ravel_multi_index(tuple(elements), np.shape(params[name])))
            for name in names
        }


def in_batches(every: Sequence[Reports]) -> list[Columns]:
    """The sets, in order."""

    def kind(reports: Reports) -> tuple[object, ...]:
        is_alone = reports.groups.mask is None
        return id(reports if is_alone else reports.origin), reports.times.tobytes(), reports.groups.elements

    return [Columns(list(batch)) for _, batch in itertools.groupby(every, kind)]


def _rows(array: Array, places: np.ndarray | np.integer) -> Array:
    return array if np.array_equal(places, np.arange(len(array))) else array[places]
