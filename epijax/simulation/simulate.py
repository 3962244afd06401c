"""`simulate`: choosing an integrator, and turning its output into a labelled result."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models import Model
from ..models.arrays import Condition, all_hold, as_array, ascending, enforce, non_negative
from ..models.declaration import model_jit
from ..models.dynamics import Dynamics
from ..models.merging import with_merged_steps
from ..models.model import require_model
from ..support.errors import require_positive
from ..tracing import is_traced
from .fixed_step import FixedStep
from .jumps import horizon_of
from .status import Status, first_failure, reported
from .trajectory import LAST_STATE, Trajectory, structure_of

if TYPE_CHECKING:  # diffrax is slow to import, and fixed steps do without it.
    import diffrax

    from .adaptive import Adaptive

_FEWEST_SAMPLES = 64  # The times at which a function of time is checked.


def simulate(
    model: Model,
    times: Any,
    *,
    dt: float | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 4096,
    throw: bool = True,
) -> Trajectory:
    """Integrate a model from t = 0.

    It works under `jit`, `vmap` and derivatives of any order: in every rate,
    the initial state, and the times of a `Step` or a pulse.
    A function of time is looked at every day. The derivative in the time of a jump inside one is zero: use `Step`.

    Example:
        `ej.simulate(model, 200)["I"]`

    Args:
        model: the model.
        times: a last day, for days 0, 1, ... up to it, or a sorted array of times.
        dt: the longest step, for fixed steps. They are many times faster in sweeps and gradients, but their error is
            not controlled. They also end on each output time and each jump. Without `dt` the steps are adaptive.
        solver: a diffrax solver. The default is Tsit5, or with `dt` the classical Runge-Kutta method.
        rtol: the relative tolerance of adaptive steps: 1e-8, or 1e-5 in float32.
        atol: an absolute tolerance, in people. By default there is none, since an epidemic grows back from any size.
        max_steps: the most adaptive steps between two jumps. Each 100 days that are covered earn as many again.
        throw: whether to raise `SolveError` if the solve fails. Under `jit` and `vmap` nothing can be raised. There,
            and with `throw=False`, the result's `status` says why and its values are NaN.
    """
    require_model(model)
    if solver is not None:
        _require_solver(solver)
    times = _as_times(times)
    horizon = horizon_of(model, times)
    if dt is None:
        from .adaptive import Adaptive

        method = Adaptive.of(solver, rtol, atol, max_steps, horizon)
    elif rtol is not None or atol is not None:
        raise ValueError(f"rtol and atol control adaptive steps, and dt={dt} fixes the steps. Give one or the other.")
    elif is_traced((times, dt)):
        raise ValueError(
            "With dt, the number of steps must be known when tracing, but times or dt is traced. "
            "Pass plain numbers or a NumPy array (np.arange, not jnp.arange), or leave dt out."
        )
    else:
        method = FixedStep.plan(model, np.asarray(times, dtype=float), require_positive("dt", dt), solver, horizon)
    return reported(_run(method, model, times), throw)


@model_jit
def _run(method: "Adaptive | FixedStep", model: Model, times: Array) -> Trajectory:
    dynamics = Dynamics(model)
    sampled = times if times.size >= _FEWEST_SAMPLES else jnp.linspace(0, times[-1], _FEWEST_SAMPLES)
    valid = dynamics.is_valid(model, sampled)
    model = with_merged_steps(model)
    if isinstance(method, FixedStep):  # Its times could be seen, and have been checked.
        solution = method(dynamics, model)
    else:
        valid &= all_hold(_time_conditions(times))
        # Unsorted or NaN times would have the loop use up all its steps.
        solution = method(dynamics, model, jnp.where(valid, times, 0))
    status = first_failure((valid, Status.INVALID_INPUT), (False, solution.status))
    names: list[str] = []

    def series_at(t: Array, totals: dict[str, Array]) -> dict[str, Array]:
        series = dynamics.shown(model.at(t), totals)
        names.extend(series)  # JAX sorts the keys of what it returns.
        return series

    series = jax.vmap(series_at)(times, solution.totals)
    stored = series | {LAST_STATE: solution.last}
    return Trajectory(status, stored, tuple(names), times=times, **structure_of(model, dynamics))


def _require_solver(solver: Any) -> None:
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(f"solver must be a diffrax solver, such as diffrax.Tsit5(), not {solver!r}.")


def _as_times(times: Any) -> Array:
    times = as_array("times", times)
    if times.ndim == 0 and is_traced(times):
        raise ValueError("times is a traced last day, which would make the result's length unknown. Pass [times].")
    if times.ndim == 0:
        enforce([non_negative("times", times)])
        last = float(np.asarray(times))
        times = as_array("times", np.append(np.arange(last), last))
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"times must be a last day or a list of at least one time, but has shape {times.shape}.")
    enforce(_time_conditions(times))
    return times


def _time_conditions(times: Array) -> list[Condition]:
    return [non_negative("times", times), ascending("times", times)]
