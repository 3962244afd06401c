"""What a problem computes: its expected reports and its loss."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models import Model
from ...optimization.priors import is_prior, log_prior, log_spread, parents_of
from ...optimization.space import Space
from ...simulation import Trajectory, simulate
from ...support.errors import keywords_of
from .reports import Reports
from .settings import Params

LOSSES = ("likelihood", "rmse", "relative")


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A checked `Problem`, as fits, posteriors and forecasts use it.

    Without `dt` its steps are adaptive, or if it `is_stochastic` its events are exact.
    """

    build: Callable[..., Model]
    parameters: Mapping[str, Any]
    space: Space
    groups: tuple[str | int, ...] | None
    reports: Sequence[Reports]
    kind: str
    dt: float | None
    is_stochastic: bool = False

    @property
    def is_likelihood(self) -> bool:
        return self.kind == "likelihood"

    @property
    def last_day(self) -> float:
        return max(reports.times[-1] for reports in self.reports)

    @property
    def times(self) -> np.ndarray:
        """The times at which the reports need the model."""
        return np.unique(np.concatenate([reports.needed_times() for reports in self.reports]))

    @property
    def fingerprint(self) -> str:
        """A hash of the data, which is the same on any machine. Stored results keep it, so it must never change."""
        rows = [
            (each.label, each.times[each.present].tolist(), each.values[each.present].tolist()) for each in self.reports
        ]
        return hashlib.sha256(json.dumps([str(self.reports[0].start), sorted(rows)]).encode()).hexdigest()

    def with_step(self, dt: float | None) -> "Objective":
        """A stochastic problem keeps its own, which is part of its model."""
        return self if self.is_stochastic else dataclasses.replace(self, dt=dt or None)

    def model(self, params: Params) -> Model:
        return built(self.build, params)

    def run(self, params: Params) -> Trajectory:
        if self.is_stochastic:
            raise ValueError(
                "A stochastic problem has no one trajectory, and no exact or differentiable loss. For its likelihood "
                "use ej.particle_filter(problem, params), and for intervals ej.infer."
            )
        return simulate(self.model(params), self.times, dt=self.dt, throw=False)

    def expected(self, params: Params) -> list[Array]:
        """The mean of each report."""
        run, times = self.run(params), self.times
        return [reports.expected(run, times, params) for reports in self.reports]

    def log_likelihoods(self, means: Sequence[Array], params: Params) -> list[Any]:
        return [reports.log_likelihood(mean, params) for reports, mean in zip(self.reports, means, strict=True)]

    def loss(self, params: Params) -> Array:
        means = self.expected(params)
        if self.is_likelihood:
            priors = [log_prior(spec, params[name], params) for name, spec in self.parameters.items() if is_prior(spec)]
            return -jnp.asarray(sum(terms.sum() for terms in (*self.log_likelihoods(means, params), *priors)))
        mean = jnp.concatenate(means)
        values = np.concatenate([np.nan_to_num(reports.values) for reports in self.reports])
        weights = np.concatenate([reports.weights * reports.present for reports in self.reports])
        if self.kind == "rmse":
            days = np.unique(np.concatenate([reports.times[reports.present] for reports in self.reports])).size
            return jnp.sqrt(jnp.sum(weights / days * (mean - values) ** 2))
        return jnp.sum(weights / weights.sum() * jnp.abs(1 - values / jnp.where(weights > 0, mean, 1)))

    @property
    def is_hierarchical(self) -> bool:
        return any(map(parents_of, self.parameters.values()))

    def uncentred_loss(self, params: Params) -> Array:
        """The loss with each dependent parameter measured in its prior's spread.

        The plain loss falls without end as such a spread shrinks to nothing, so its minimum is no start for chains.
        """
        return self.loss(params) - sum(
            log_spread(spec, params) for spec in self.parameters.values() if parents_of(spec)
        )

    def require_likelihood(self) -> None:
        if not self.is_likelihood:
            raise ValueError(f"loss={self.kind!r} is not a likelihood. Leave it out, and give the observations noise=.")


def built(build: Callable[..., Model], params: Params) -> Model:
    """The model from those parameters that `build` takes."""
    taken, _ = keywords_of(build)
    model = build(**{name: value for name, value in params.items() if taken is None or name in taken})
    if not isinstance(model, Model):
        raise ValueError(f"build must return an epijax model, not {model!r}.")
    return model
