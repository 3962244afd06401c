"""What an allocation is judged by, and how that is computed for a model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..analysis import final_size
from ..analysis.final_size_conditions import NoEquation
from ..models import Model
from ..models.aggregation import Aggregation
from ..models.rates import as_rate
from ..models.schedules import schedules_in
from ..simulation import simulate
from ..simulation.system import System
from ..simulation.trajectory import require_series
from ..tracing import trace
from .vaccination import Vaccine, twin_of

ByGroup = ArrayLike | Mapping[Any, Any]
"""A number, or one for each group, in their order or by label."""

_USUAL_DAYS = 365.0
_STEPS = (1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
_STEP_ERROR = 1e-4


@dataclasses.dataclass(frozen=True)
class VaccinationObjective:
    """A weighted sum of series, at the epidemic's end or on the day `days`. Without `dt` the steps are adaptive."""

    vaccine: Vaccine
    weights: Mapping[str, np.ndarray]
    days: float | None
    dt: float | None

    def __call__(self, model: Model, doses: Array, throw: bool = False) -> Array:
        vaccinated = self.vaccine.given(model, doses)
        if self.days is None:
            result = final_size(vaccinated, dt=self.dt if self.integrates(model) else None, throw=throw)
        else:
            result = simulate(vaccinated, [self.days], dt=self.dt, throw=throw)
        total = jnp.zeros(())
        for name, weight in self.weights.items():
            require_series(
                name, tuple(each for each in result.names if twin_of("") not in each), result._why_uncountable
            )
            series = result[name] + result[twin_of(name)] if twin_of(name) in result else result[name]
            series = series if self.days is None else series[0]
            is_plain_sum = np.ptp(weight) == 0 and not np.isclose(np.sum(weight), 1)
            if is_plain_sum and result._aggregation(name) is not Aggregation.SUM:
                if result._aggregation(name) is Aggregation.RATIO:
                    raise ValueError(
                        f"{name!r} is a ratio in each group, so its sum means nothing. Weigh the groups apart, as "
                        f"in series={{{name!r}: population / population.sum()}}, or choose a count."
                    )
                total += jnp.ravel(series)[0] * np.ravel(weight)[0]
                continue
            total += jnp.sum(series * jnp.asarray(weight))
        return total

    @property
    def exact(self) -> "VaccinationObjective":
        return dataclasses.replace(self, dt=None)

    def suited_to(self, model: Model) -> "VaccinationObjective":
        """With a last day if the model has no final size, and with a step if it must be integrated."""
        System(model)  # A fault in the model is reported in the user's own names.
        outcome = self
        nobody = jnp.zeros(model.population.shape)
        if self.days is None:
            try:
                trace(lambda doses: self(model, doses), nobody)
            except NoEquation:
                outcome = dataclasses.replace(self, days=_USUAL_DAYS)
        if self.dt is not None or not outcome.integrates(model):
            return outcome
        exact = float(outcome(model, nobody, throw=True))
        for dt in _STEPS:
            stepped = dataclasses.replace(outcome, dt=dt)
            if abs(float(stepped(model, nobody)) - exact) <= _STEP_ERROR * abs(exact):
                return stepped
        return outcome

    def integrates(self, model: Model) -> bool:
        return self.days is not None or bool(schedules_in(model) or model._pulses)


def by_group(name: str, value: ByGroup, model: Model, default: float | None = None) -> np.ndarray:
    """A number, or one for each group, as an array shaped like the population."""
    rate = as_rate(name, value, model.groups, default=default)
    shape = model.population.shape
    if callable(rate) or (np.ndim(rate) and not _broadcasts(rate, shape)):
        raise ValueError(f"{name} must be one number, or one for each group: the population has shape {shape}.")
    if not np.isfinite(rate).all():
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return np.broadcast_to(np.asarray(rate, dtype=float), shape)


def _broadcasts(rate: ArrayLike, shape: tuple[int, ...]) -> bool:
    return np.ndim(rate) == len(shape) and all(
        own in (1, size) for own, size in zip(np.shape(rate), shape, strict=True)
    )
