"""A model as a random process, which one run at a time is advanced through."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...models import Model
from ...models.arrays import all_hold
from ...models.flows import arrow
from ...models.merged_steps import with_merged_steps
from ...models.validity import is_valid
from ...support.errors import require_positive
from ...support.types import AnyArray, PyTree
from ...tracing import is_traced
from ..layouts import Separate, Stacked, StateLayout
from ..resuming import Origin
from ..simulate import time_conditions
from ..state_events import StateEvents
from ..status import Status, first_failure
from ..step_grid import StepGrid
from ..system import System
from ..time_events import TimeEvents, cut_at_events, horizon_of, steps_in
from .counting import counts_in, is_whole, most_people
from .euler_multinomial import euler_multinomial_step
from .expected_events import expected_events
from .generator import Key, RandomStream
from .gillespie import gillespie
from .pulses import pulsed

_MOST_EVENTS_IN_A_RUN = 1e9
_MOST_EVENTS_IN_ALL = 1e10
_SAMPLED_TIMES = 64  # At which a function of time is checked.
_FOR_DYNAMICS = 1
_FOR_PULSES = 2


class TimeGrid(eqx.Module):
    """Time cut into intervals: the steps, or for exact events the stretches between outputs.

    Attributes:
        knots: the intervals' ends.
        saved: the place of each output time among them.
        origin: where to start, if not from the model's own initial state.
    """

    knots: AnyArray
    saved: np.ndarray
    is_exact: bool = eqx.field(static=True)
    horizon: float | None = eqx.field(static=True)
    origin: Origin | None = None

    @classmethod
    def plan(cls, model: Model, times: AnyArray, dt: float | None, origin: Origin | None = None) -> "TimeGrid":
        horizon = horizon_of(model, times)
        start = np.zeros((), times.dtype) if origin is None else origin.time
        if dt is None:
            xp = jnp if is_traced((times, start)) else np
            return cls(xp.append(start, times), np.arange(1, times.size + 1), True, horizon, origin)
        if is_traced((times, dt, start)):
            raise ValueError(
                "With dt, the number of steps must be known when tracing, but times or dt is traced. "
                "Pass plain numbers or a NumPy array (np.arange, not jnp.arange)."
            )
        times = np.asarray(times, dtype=float)
        knots, saved = StepGrid.of(times, float(start), require_positive("dt", dt), slack=1e-6).knots(times)
        knots = knots if knots.size > 1 else np.full(2, start)
        return cls(knots.astype(jnp.result_type(float)), saved, False, horizon, origin)

    def for_run(self, number: Array) -> "TimeGrid":
        """With just that run's origin, if each has its own."""
        if self.origin is None or not self.origin.is_by_run:
            return self
        rows = jnp.asarray(self.origin.rows)[number]
        return dataclasses.replace(self, origin=dataclasses.replace(self.origin, rows=rows))


class Run(NamedTuple):
    """Where one run stands. Its state is in the process's layout."""

    state: PyTree
    status: Array


class Process:
    """What all runs share.

    Attributes:
        times: the output times.
        status: why no run can be made, if none can.
    """

    def __init__(self, system: System, grid: TimeGrid, runs: ArrayLike) -> None:
        self._given = system.model
        self.model = model = with_merged_steps(system.model)
        self.dynamics = system.dynamics
        self.layout: StateLayout[Any] = (Separate if grid.is_exact else Stacked)(self.dynamics)
        self._is_exact = grid.is_exact
        self._origin = origin = grid.origin
        knots = jnp.asarray(grid.knots, dtype=float)
        saved = jnp.asarray(grid.saved)
        self.times = knots[saved]
        self._events = TimeEvents([], [])
        if steps_in(model) or model._pulses:
            knots, places, self._events = cut_at_events(knots, model, grid.horizon, (), origin and origin.have_acted)
            saved = places[saved]
        self._knots = knots
        # Empty intervals are not numbered, so that a jump changes no draw of the steps that it leaves whole.
        self._numbers = jnp.cumsum(jnp.diff(knots) > 0) if steps_in(model) or model._pulses else None
        self.status = self._initial_status(runs)
        self._ends = jnp.where(self.status == Status.OK.value, jnp.append(0, saved), 0).astype(jnp.int32)

    def start(self) -> Run:
        if self._origin is None:
            state = jax.tree.map(jnp.round, self.layout.start(self.model))
        else:
            rows = self._origin.state(self.dynamics)
            state = self.layout.packed(
                rows | {key: jnp.round(rows[key]) for key in rows if key not in self.dynamics.amounts}
            )
        return Run(StateEvents(self.layout, self.model).triggered(self._knots[0], state), self.status)

    def advanced(self, run: Run, key: Key, output: int | Array) -> Run:
        """A run at the output time of that number, from the one before."""
        through = functools.partial(self._through, key.child(0, _FOR_DYNAMICS), key.child(0, _FOR_PULSES))
        state, status = lax.fori_loop(self._ends[output], self._ends[output + 1], through, run)
        return Run(state, status)

    def status_of(self, run: Run) -> Array:
        """Its status, with what only its counts show."""
        counts = self.layout.counts(run.state)
        return first_failure(
            (run.status == Status.OK.value, run.status),
            (jnp.all(jnp.isfinite(sum(counts))), Status.INVALID_RATE),
            (jnp.all(functools.reduce(jnp.maximum, self._people(run.state)) < most_people()), Status.TOO_MANY_PEOPLE),
        )

    def series(self, run: Run, output: int | Array) -> dict[str, Array]:
        totals = self.layout.totals(run.state)
        return self.dynamics.shown(self.dynamics.at(self.model, self.times[output], totals), totals)

    def _people(self, state: PyTree) -> list[Array]:
        """The rows that must be whole."""
        if not (others := {*self.dynamics.amounts, *self.dynamics.switches.keys}):
            return jax.tree.leaves(state)
        return [row for key, row in self.layout.unpacked(state).items() if key not in others]

    def _through(self, key: Key, pulse_key: Key, interval: Array, run: Run) -> Run:
        t0 = lax.dynamic_index_in_dim(self._knots, interval, keepdims=False)
        t1 = lax.dynamic_index_in_dim(self._knots, interval + 1, keepdims=False)
        held = self._events.during(self.model, interval)
        state_events = StateEvents(self.layout, held)
        number = interval + 1 if self._numbers is None else self._numbers[interval]
        if isinstance(self.layout, Stacked):
            state = euler_multinomial_step(
                self.layout, held, t0, state_events.allowed(t0, run.state, t1 - t0), t1 - t0, RandomStream(key, number)
            )
            run = Run(state_events.triggered(t1, state), run.status)
        else:
            run = self._noted(run, *gillespie(self.dynamics, held, run.state, t0, t1, key.child(number)))
        for place, intervals in enumerate(self._events.pulses):
            pulse = functools.partial(self._pulse, place, t1, pulse_key, interval)
            # A loop of one turn or none. Unlike a branch, it is still skipped when runs are batched.
            run = lax.fori_loop(0, jnp.any(intervals == interval).astype(jnp.int32), pulse, run)
        return run

    def _pulse(self, place: int, t: Array, key: Key, interval: Array, _turn: Array, run: Run) -> Run:
        state = self.layout.unpacked(run.state)
        now = self.dynamics.at(self.model, t, state)
        run = self._noted(run, *pulsed(self.dynamics, now, now._pulses[place], state, RandomStream(key, interval)))
        return run._replace(state=StateEvents(self.layout, self.model).triggered(t, run.state))

    def _noted(self, run: Run, state: dict[str, Array], status: Array) -> Run:
        return Run(self.layout.packed(state), jnp.where(run.status == Status.OK.value, status, run.status))

    def _initial_status(self, runs: ArrayLike) -> Array:
        model = self.model
        origin = self._origin
        start = 0.0 if origin is None else origin.time
        sampled = jnp.linspace(start, self.times[-1], _SAMPLED_TIMES)
        are_whole = jnp.array([jnp.all(is_whole(count)) for _, count in counts_in(model)])
        status = first_failure(
            *([] if origin is None else [(origin.status == Status.OK.value, origin.status)]),
            (
                is_valid(self.dynamics, self._given, sampled) & all_hold(time_conditions(self.times, origin)),
                Status.INVALID_INPUT,
            ),
            (jnp.all(are_whole), Status.FRACTIONAL_PEOPLE),
            (jnp.all(model.population < most_people()), Status.TOO_MANY_PEOPLE),
        )
        if not self._is_exact:
            return status
        for flow in self.dynamics.flows.example:
            if flow.noise is not None:
                raise ValueError(f"The flow {arrow(flow)} has noise in its rate, which needs steps. Give dt=.")
        is_sound = status == Status.OK.value
        state = self.dynamics.start(model) if origin is None else origin.state(self.dynamics)
        events = expected_events(self.dynamics, model, state, jnp.where(is_sound, self._knots, 0), self._events)
        is_too_long = events > jnp.minimum(_MOST_EVENTS_IN_A_RUN, _MOST_EVENTS_IN_ALL / runs)
        return first_failure((is_sound, status), (~is_too_long, Status.TOO_MANY_EVENTS))
