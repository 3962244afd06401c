"""Going on from the end of an earlier run."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models import Model
from ..models.dynamics import Dynamics
from ..models.flows import arrow
from ..models.model import group_labels
from ..models.stages import keys_among
from ..models.switches import numbered
from ..support.types import AnyArray
from ..tracing import is_traced
from .time_events import repeated
from .trajectory import LAST_STATE, SeriesByName


class Origin(eqx.Module):
    """Where a run ended.

    Attributes:
        rows: its state, with a row for each of `keys`.
        pulsed: for each of its pulses, 1 if that acted at `time`.
        is_by_run: whether those two have a first axis for the runs of an ensemble.
    """

    time: AnyArray
    rows: Array
    status: Array
    pulsed: dict[str, Array]
    keys: tuple[str, ...] = eqx.field(static=True)
    is_by_run: bool = eqx.field(default=False, static=True)

    @classmethod
    def of(cls, run: object, model: Model, kind: type[SeriesByName]) -> "Origin":
        """`kind` is the class of result that can be resumed."""
        if not isinstance(run, kind):
            remedy = " An equilibrium goes in the model's initial=." if hasattr(run, "stable") else ""
            raise ValueError(f"resume must be an earlier {kind.__name__}, not {type(run).__name__}.{remedy}")
        if run.status.ndim:
            raise ValueError("resume is a batch of runs. Resume each inside the function that jax.vmap is given.")
        if run.groups != group_labels(model):
            raise ValueError(f"resume has the groups {run.groups}, but this model has {group_labels(model)}.")
        if set(run.compartments) != set(model.compartments):
            raise ValueError(
                f"resume has the compartments {run.compartments}, but this model has {model.compartments}."
            )
        times = getattr(run, "times")  # noqa: B009
        time = times[-1] if is_traced(times) else np.asarray(times)[-1:].reshape(())
        pulsed = {name: value for name, value in run._series.items() if name.startswith("(pulse")}
        rows = run._series[LAST_STATE]
        return cls(time, rows, run.status, pulsed, run._keys, rows.ndim > 1 + model.population.ndim)

    def state(self, dynamics: Dynamics) -> dict[str, Array]:
        """Running totals and switches that the earlier model lacked start from zero."""
        if missing := [name for name, keys in dynamics.stages.of.items() if keys_among(name, self.keys) != keys]:
            raise ValueError(
                f"resume has another number of stages in {missing[0]!r}. Give both models the same stages."
            )
        known = dict(zip(self.keys, jnp.unstack(self.rows), strict=True))
        return {key: known.get(key, jnp.zeros(dynamics.shape)) for key in dynamics.keys}

    def have_acted(self, model: Model) -> list[Any]:
        """For each of a model's pulses, whether the earlier run's like of it acted at its end."""
        return [self.pulsed.get(key, 0.0) > 0 for key in _pulse_keys(model)]


def pulses_at(model: Model, time: Array, horizon: float | None) -> dict[str, Array]:
    """What a run keeps so that, when it is resumed, a pulse at its last time does not act twice."""
    pulses = zip(_pulse_keys(model), model._pulses or (), strict=True)
    return {key: jnp.any(repeated(pulse, horizon) == time).astype(float) for key, pulse in pulses}


def _pulse_keys(model: Model) -> list[str]:
    return numbered([f"pulse {arrow(pulse)} {pulse.name}" for pulse in model._pulses or ()])
