"""`Problem`: what `fit` and `infer` both take."""

import contextlib
import copy
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...errors import keywords_of, require_positive, unknown_name
from ...models import Model
from ...models.dynamics import series_names
from ...models.model import group_labels
from ...simulation import simulate
from ...tracing.dependence import dependent_outputs
from ...tracing.jaxprs import trace
from ..space import Space, is_prior
from .observation import Observation, parameters_named_by
from .reports import Reports, reports_of
from .settings import Params

_TOTALS = ("cases", "infections", "deaths", "recoveries", "D")
_LOSSES = ("likelihood", "rmse", "relative")


class Problem:
    """A family of models, the range of each parameter, and the data.

    Example:
        ```python
        ej.Problem(
            lambda beta, gamma: ej.SIR(population=763, beta=beta, gamma=gamma, initial={"I": 1}),
            parameters={"beta": (0, 5), "gamma": dist.LogNormal(-1, 1), "k": dist.Exponential(5)},
            observations=[ej.Observation("I", in_bed, noise=ej.NegativeBinomial("k"))],
        )
        ```

    Args:
        build: makes a model from the parameters that it takes by keyword. Tie parameters together here.
        parameters: for each name, (lower, upper) or a numpyro prior. Either may be of arrays.
        observations: the data.
        start: the date of t = 0, if data are indexed by dates.
        loss: "likelihood": minus the log-likelihood and the log of the priors. "rmse": the root of the mean, over the
            observed times, of the weighted squared errors (Melo and Santos). "relative": the weighted mean of
            |1 - data / model| (Aleja et al.). The last two ignore the noise.
        dt: a fixed step for `loss` and `numpyro_model`, which are otherwise adaptive and slower. `fit` and `infer`
            start from it, or choose their own, and refine it if it is too coarse.
    """

    def __init__(
        self,
        build: Callable[..., Model],
        parameters: Mapping[str, Any],
        observations: Observation | Sequence[Observation],
        *,
        start: Any = None,
        loss: str = "likelihood",
        dt: float | None = None,
    ) -> None:
        self._space = Space.of(parameters, "parameters")
        self.build, self.parameters = build, dict(parameters)
        self.observations = (observations,) if isinstance(observations, Observation) else tuple(observations)
        self.start = None if start is None else _date(start)
        self.dt = None if dt is None else require_positive("dt", dt)
        self._loss = loss
        if loss not in _LOSSES:
            raise unknown_name("loss", loss, _LOSSES)
        if loss != "likelihood" and any(map(is_prior, parameters.values())):
            raise ValueError(f"loss={loss!r} is not a likelihood, so it cannot be combined with priors. Give bounds.")
        if not self.observations or not all(isinstance(each, Observation) for each in self.observations):
            raise ValueError(
                f"There is no data to fit: observations must list ej.Observation, but is {observations!r}."
            )

        self._groups, names = self._check_build()
        for observation in self.observations:
            if observation.series not in names:
                raise unknown_name("series", observation.series, names)
        self._reports = [
            reports
            for each in self.observations
            for reports in reports_of(each, self._groups, self.start, loss == "likelihood")
        ]
        self._check_reports()

    def model(self, **params: Any) -> Model:
        """The model at some parameters. Those that `build` does not take are ignored."""
        taken, _ = keywords_of(self.build)
        return self.build(**{name: value for name, value in params.items() if taken is None or name in taken})

    def loss(self, **params: Any) -> Array:
        """The loss at some parameters, or NaN if the solve fails. It can be swept: `ej.sweep(problem.loss, grid)`."""
        for name in params.keys() - self.parameters.keys():
            raise unknown_name("parameter", name, self.parameters)
        if missing := [name for name in self.parameters if name not in params]:
            raise ValueError(f"The loss needs {', '.join(map(repr, missing))}, which nothing supplies.")
        params = {name: jnp.asarray(value, dtype=float) for name, value in params.items()}
        means = self._expected(params)
        if self._loss == "likelihood":
            priors = [spec.log_prob(params[name]).sum() for name, spec in self.parameters.items() if is_prior(spec)]
            return -jnp.asarray(sum(terms.sum() for terms in self._log_likelihoods(means, params)) + sum(priors))
        mean = jnp.concatenate(means)
        values = np.concatenate([np.nan_to_num(reports.values) for reports in self._reports])
        weights = np.concatenate([reports.weights * reports.present for reports in self._reports])
        if self._loss == "rmse":
            days = np.unique(np.concatenate([reports.times[reports.present] for reports in self._reports])).size
            return jnp.sqrt(jnp.sum(weights / days * (mean - values) ** 2))
        return jnp.sum(weights / weights.sum() * jnp.abs(1 - values / jnp.where(weights > 0, mean, 1)))

    def numpyro_model(self, observed: bool = True) -> None:
        """The problem as a numpyro model: a site for each parameter and each observation. Bounds are uniform priors.

        With `observed=False` the observations are sampled, as `numpyro.infer.Predictive` needs.
        """
        import numpyro

        params = {name: numpyro.sample(name, prior) for name, prior in self._priors().items()}
        means = self._expected(params)
        solved = jnp.all(jnp.isfinite(jnp.concatenate(means)))
        numpyro.factor("solved", jnp.where(solved, 0.0, -jnp.inf))
        for reports, mean in zip(self._reports, means, strict=True):
            mean = jnp.where(solved, mean, 1.0) if observed else mean
            noise = reports.source.noise.distribution(mean, reports.own(params)).mask(
                reports.present & (reports.weights > 0)
            )
            with numpyro.handlers.scale(scale=np.where(reports.weights > 0, reports.weights, 1.0)):
                numpyro.sample(reports.label, noise, obs=np.nan_to_num(reports.values) if observed else None)

    def __repr__(self) -> str:
        parts = [
            f"Problem of {self._space.lower.size} parameters: {', '.join(self.parameters)}",
            *map(repr, self.observations),
        ]
        return "\n  ".join(parts)

    def _with_step(self, dt: float | None) -> Self:
        problem = copy.copy(self)
        problem.dt = dt
        return problem

    def _expected(
        self, params: Params, reports: Sequence[Reports] | None = None, model: Model | None = None
    ) -> list[Array]:
        """The mean of each of the problem's reports, or of others."""
        reports = self._reports if reports is None else reports
        times = np.unique(np.concatenate([each.needed_times() for each in reports]))
        run = simulate(self.model(**params) if model is None else model, times, dt=self.dt, throw=False)
        return [each.expected(run, times, params) for each in reports]

    def _log_likelihoods(self, means: Sequence[Array], params: Params) -> list[Any]:
        """The weighted term of each report, zero where it is missing."""
        return [
            each.weights
            * each.present
            * each.source.noise.log_likelihood(np.nan_to_num(each.values), mean, each.own(params))
            for each, mean in zip(self._reports, means, strict=True)
        ]

    def _require_likelihood(self) -> None:
        if self._loss != "likelihood":
            raise ValueError(
                f"loss={self._loss!r} is not a likelihood. Leave it out, and give the observations noise=."
            )

    def _priors(self) -> dict[str, Any]:
        import numpyro.distributions as dist

        self._require_likelihood()
        lower, upper = (self._space.names.unpack(bound) for bound in (self._space.lower, self._space.upper))
        return {
            name: spec if is_prior(spec) else dist.Uniform(lower[name], upper[name])
            for name, spec in self.parameters.items()
        }

    def _check_reports(self) -> None:
        shapes = dict(self._space.names.shapes)
        for reports in self._reports:
            allowed = [()] if reports.column is None else [(), (len(self._groups or ()),)]
            for name in reports.parameters_by_group:
                if shapes[name] not in allowed:
                    raise ValueError(
                        f"The parameter {name!r} has shape {shapes[name]}, but for {reports.label!r} it must be one "
                        "number, or have an element for each of the model's groups if the data are by group."
                    )
            falls = np.diff(reports.values[reports.present]) < 0
            if (
                reports.source.series in _TOTALS
                and reports.since is None
                and reports.source.noise.is_count
                and falls.sum() > 2 + falls.size / 4
            ):
                message = f"{reports.label!r} is a running total, but its data often fall. Is increments=True missing?"
                warnings.warn(message, stacklevel=3)
        labels = [reports.label for reports in self._reports]
        if repeated := {label for label in labels if labels.count(label) > 1}:
            raise ValueError(f"Two observations are both labelled {repeated.pop()!r}. Give one a name=.")

    def _check_build(self) -> tuple[tuple[str | int, ...] | None, tuple[str, ...]]:
        """Refuse parameters that are missing or idle. Returns the model's groups and series."""
        named = [name for observation in self.observations for name in parameters_named_by(observation)]
        if missing := [name for name in (*keywords_of(self.build)[1], *named) if name not in self.parameters]:
            raise ValueError(
                f"Nothing supplies the parameter {missing[0]!r}. Add it to parameters: {', '.join(self.parameters)}."
            )
        found = []

        def leaves(params: Params) -> list[Any]:
            if not isinstance(model := self.model(**params), Model):
                raise ValueError(f"build must return an epijax model, not {model!r}.")
            found.extend([group_labels(model), series_names(model)])
            return jax.tree.leaves(model)

        shapes = {name: jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for name, shape in self._space.names.shapes}
        jaxpr, _ = trace(leaves, shapes)
        for name in self.parameters:
            if name not in named and not any(dependent_outputs(jaxpr, [other == name for other in sorted(shapes)])):
                raise ValueError(
                    f"Nothing uses the parameter {name!r}. Use it in build, name it in an observation, or remove it."
                )
        return found[0], found[1]


def _date(start: Any) -> pd.Timestamp:
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(start, numbers.Number) and pd.notna(date := pd.Timestamp(start)):
            return date.tz_localize(None)
    raise ValueError(f"start must be a date, such as '2020-03-01', not {start!r}.")
