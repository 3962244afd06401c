"""A deterministic problem's expected reports and its loss."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....optimization.priors import log_spread, parents_of
from ....simulation import Trajectory, simulate
from ....support.types import SomeArray
from ...observation import Params
from ...observation.columns import in_batches
from ...observation.function import SeriesInTime
from ...specification import Specification

_COST_OF_IMPLICIT_STEP = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Objective(Specification):
    def with_step(self, dt: float | None) -> "Objective":
        return dataclasses.replace(self, dt=dt or None)

    @property
    def is_implicit(self) -> bool:
        if self.solver is None:
            return False
        from ....simulation.solvers import is_implicit

        return is_implicit(self.solver)

    @property
    def cost_of_solver(self) -> int:
        """About how many Runge-Kutta steps one of its steps is worth."""
        return _COST_OF_IMPLICIT_STEP if self.is_implicit else 1

    def run(self, params: Params) -> Trajectory:
        return simulate(self.model(params), self.times, dt=self.dt, solver=self.solver, throw=False)

    def means(self, params: Params) -> Array:
        """The mean of every report, set after set."""
        return self.means_given(self.run(params), params)

    def means_given(self, run: SeriesInTime, params: Params) -> Array:
        times = self.times
        return jnp.concatenate([batch.expected(run, times, params).ravel() for batch in in_batches(self.reports)])

    def by_set(self, values: SomeArray) -> list[SomeArray]:
        """A value for every report, split into their sets."""
        ends = np.cumsum([0, *(reports.times.size for reports in self.reports)])
        return [values[..., start:end] for start, end in itertools.pairwise(ends)]

    def expected(self, params: Params) -> list[Array]:
        return self.by_set(self.means(params))

    def log_likelihoods(self, means: Array, params: Params) -> Array:
        """The weighted term of every report."""
        terms = []
        for batch in in_batches(self.reports):
            own, means = jnp.split(means, [len(batch.every) * batch.every[0].times.size])
            terms.append(batch.log_likelihood(own.reshape(len(batch.every), -1), params).ravel())
        return jnp.concatenate(terms)

    def loss(self, params: Params) -> Array:
        return self.loss_given(self.means(params), params)

    def loss_given(self, mean: Array, params: Params) -> Array:
        """The cheap part of the loss, which needs no solve."""
        if self.is_likelihood:
            terms = (self.log_likelihoods(mean, params), *self.log_priors(params))
            return -jnp.asarray(sum(each.sum() for each in terms))
        values = np.concatenate([np.nan_to_num(reports.values) for reports in self.reports])
        weights = np.concatenate([reports.weights * reports.present for reports in self.reports])
        if self.loss_name == "rmse":
            days = np.unique(np.concatenate([reports.times[reports.present] for reports in self.reports])).size
            return jnp.sqrt(jnp.sum(weights / days * (mean - values) ** 2))
        return jnp.sum(weights / weights.sum() * jnp.abs(1 - values / jnp.where(weights > 0, mean, 1)))

    def non_centred_loss_given(self, mean: Array, params: Params) -> Array:
        """The loss in the non-centred parameterisation: each dependent parameter is measured in its prior's scale.

        The centred loss falls without end as such a scale shrinks to nothing, so its minimum is no start for chains.
        """
        log_scales = [log_spread(spec, params) for spec in self.parameters.values() if parents_of(spec)]
        return self.loss_given(mean, params) - sum(log_scales)

    def log_likelihood_drop(self, loss: np.ndarray | float, lowest: float) -> np.ndarray:
        """How much less likely a loss is than the lowest.

        The papers' losses are read as independent normal or Laplace errors of unknown size.
        """
        if self.is_likelihood:
            return np.asarray(loss - lowest)
        count = sum(np.count_nonzero(reports.present * reports.weights) for reports in self.reports)
        return count * np.log(loss / max(lowest, np.finfo(float).tiny))
