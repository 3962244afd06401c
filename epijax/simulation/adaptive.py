"""Integration with error control, by `diffrax.diffeqsolve`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models import Model
from ..models.dynamics import Dynamics
from ..models.schedules import Function, schedules_in
from ..support.errors import require_count, require_positive
from ..tracing import as_one_kernel, is_tuning_on, jvp_by_jacobian, streamlined
from .control import RelativeControl, Scales, Watch
from .implicit import RelativeIterations
from .jumps import Events, bend_times, cut_at_events
from .status import Status, first_failure

_FIRST_STEP = 0.01
_SHORTEST_EVENT = 1.0  # Days. No step is longer if a rate is a function of time, whose changes are not declared.
_OUTPUTS_PER_BLOCK = 256
_MOST_FORWARD_INPUTS = 64
_MOST_BUDGETS = 16  # Reverse mode needs a bound on the steps, and each factor of 16 lengthens its compilation.


class Adaptive(eqx.Module):
    """One solve for each interval between the schedules' knots. `atol` is zero unless the user gave one."""

    solver: diffrax.AbstractSolver
    rtol: float
    atol: float
    max_steps: int
    horizon: float | None

    @classmethod
    def of(
        cls,
        solver: diffrax.AbstractSolver | None,
        rtol: float | None,
        atol: float | None,
        max_steps: int,
        horizon: float | None,
    ) -> "Adaptive":
        """From `simulate`'s arguments."""
        solver = solver or diffrax.Tsit5()
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(f"{type(solver).__name__} has no error estimate, so it needs a fixed step: pass dt=.")
        default_rtol = 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-5
        rtol = default_rtol if rtol is None else require_positive("rtol", rtol)
        atol = 0.0 if atol is None else require_positive("atol", atol)
        return cls(solver, rtol, atol, require_count("max_steps", max_steps), horizon)

    def __call__(self, dynamics: Dynamics, model: Model, times: Array) -> tuple[dict[str, Array], Array]:
        return _integrate((model, times), self, dynamics)


class _Progress(NamedTuple):
    """The state, with a row for each series; the outputs so far, as (block, time, ...); and how it has gone."""

    state: Array
    saved: Array
    watch: Watch


class _Integration:
    """A run. Outputs are taken a block at a time, so that a long run with many jumps costs only their sum."""

    def __init__(
        self, method: Adaptive, dynamics: Dynamics, adjoint: Any, is_differentiated: bool, model: Model, times: Array
    ) -> None:
        self.method, self.adjoint, self.is_differentiated = method, adjoint, is_differentiated
        self.dynamics, self.model, self.times = dynamics, model, times
        start = dynamics.start(model)
        self.names = list(start)
        self.start = jnp.stack(list(start.values()))
        self.scales = Scales.of(self.start, [pulse.size for pulse in model.at(0.0)._pulses or ()])
        width = min(times.size, _OUTPUTS_PER_BLOCK)
        self.blocks = jnp.concatenate([times, jnp.full(-times.size % width, times[-1])]).reshape(-1, width)

    def run(self) -> tuple[dict[str, Array], Array]:
        ends = jnp.append(0.0, self.blocks[:, -1])
        knots, places, events = cut_at_events(ends, self.model, self.method.horizon, bend_times(self.model))
        first_of_block = jnp.append(0, places[1:-1])

        def interval(progress: _Progress, bounds: tuple[Array, Array, Array]) -> tuple[_Progress, None]:
            number, t0, t1 = bounds
            block = 0 if len(self.blocks) == 1 else jnp.sum(number >= first_of_block) - 1
            times, held = self.blocks[block], events.during(self.model, number)
            states, watch = streamlined(self._solve, held, progress.state, progress.watch, t0, t1, times)
            if events.pulses:  # An output at a pulse's time is written again by the interval that follows it.
                is_due = (times >= t0) & (times <= t1) & (number < places[-1])
                state, watch = self._pulsed(events, number, t1, states[-1], watch)
            else:
                is_due = ((times > t0) | (number == first_of_block[block])) & (times <= t1)
                state = states[-1]
            outputs = jnp.where(is_due.reshape(-1, *[1] * self.start.ndim), states[:-1], progress.saved[block])
            saved = lax.dynamic_update_index_in_dim(progress.saved, outputs, block, 0)
            return _Progress(state, saved, watch), None

        blank = jnp.zeros((*self.blocks.shape, *self.start.shape))
        start = _Progress(self.start, blank, Watch.at_start(self.start, self.scales))
        end, _ = lax.scan(interval, start, (jnp.arange(knots.size - 1), knots[:-1], knots[1:]))
        saved = lax.collapse(end.saved, 0, 2)[: self.times.size]
        saved = jnp.where((saved < 0) & (saved > -self.scales.faint), -saved, saved)  # Only its size means anything.
        return {name: saved[:, row] for row, name in enumerate(self.names)}, end.watch.status

    def _pulsed(self, events: Events, number: Array, t: Array, before: Array, watch: Watch) -> tuple[Array, Watch]:
        state, is_short = events.ending(
            self.dynamics, self.model, number, t, dict(zip(self.names, before, strict=True))
        )
        after = jnp.stack([state[name] for name in self.names])
        status = first_failure((watch.status == Status.OK.value, watch.status), (~is_short, Status.PULSE_TOO_LARGE))
        return after, watch.after_jump(before, after, self.scales)._replace(status=status)

    def _solve(
        self, model: Model, state: Array, watch: Watch, t0: Array, t1: Array, times: Array
    ) -> tuple[Array, Watch]:
        """The state at each of `times` that lies in the interval, and at its end.

        The interval is mapped onto [0, 1], so that one of no length is no special case.
        """
        length = t1 - t0

        def change(t: Any, state: Array) -> Array:
            rates = self.dynamics.field(model.at(t), dict(zip(self.names, state, strict=True)))
            return jnp.stack([rates[name] for name in self.names])

        def field(fraction: Any, state: Array, _: Any) -> Array:
            rates = change(t0 + fraction * length, state)
            return length * (rates + jnp.where(rates < 0, self.scales.trickle, 0))

        fractions = (times - t0) / jnp.where(length > 0, length, 1)
        if model._pulses:  # Outputs at the interval's start, or in one of no length, then need their derivatives too.
            fractions = jnp.where(times < t0, 0, jnp.where((times <= t1) & (length > 0), fractions, 1))
        else:
            fractions = jnp.where(fractions > 0, jnp.where(times <= t1, fractions, 1), 0)
        control = self._control(t0, t1, self._longest_step(functools.partial(change, t0), state))
        is_bounded = isinstance(self.adjoint, diffrax.DirectAdjoint)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            self._solver(),
            t0=0.0,
            t1=1.0,
            dt0=jnp.fmin(_FIRST_STEP / control.length, 1),
            y0=state,
            saveat=diffrax.SaveAt(ts=jnp.append(fractions, 1.0), controller_state=True),
            stepsize_controller=control,
            controller_state=watch._replace(steps=jnp.int32(0)),
            max_steps=_MOST_BUDGETS * self.method.max_steps if is_bounded else None,
            adjoint=self.adjoint,
            throw=False,
        )
        states: Any = solution.ys
        later: Any = solution.controller_state
        status = first_failure(
            (watch.status == Status.OK.value, watch.status),
            (later.status == Status.OK.value, later.status),
            (solution.result != diffrax.RESULTS.max_steps_reached, Status.TOO_MANY_STEPS),
            ((solution.result == diffrax.RESULTS.successful) & jnp.all(jnp.isfinite(states[-1])), Status.NOT_FINITE),
        )
        return states, later._replace(status=status)

    def _solver(self) -> diffrax.AbstractSolver:
        solver, rtol = self.method.solver, self.method.rtol
        if not isinstance(solver, diffrax.AbstractImplicitSolver):
            return solver
        return RelativeIterations(solver, rtol, self.scales.faint + self.method.atol / rtol)

    def _control(self, t0: Array, t1: Array, longest: Array) -> RelativeControl:
        method = self.method
        t0, t1 = lax.stop_gradient((t0, t1))
        return RelativeControl(
            rtol=method.rtol,
            atol=method.atol,
            max_steps=method.max_steps,
            compartments=len(self.dynamics.stages.keys),
            scales=self.scales,
            length=t1 - t0,
            shortest=jnp.maximum(method.rtol / 10, 8 * float(jnp.finfo(t1.dtype).eps) * t1),
            longest=longest,
        )

    def _longest_step(self, change: Callable[[Array], Array], state: Array) -> Array:
        """A bound on the step, for what the error estimate cannot see."""
        has_function = any(isinstance(schedule, Function) for schedule in schedules_in(self.model))
        longest = jnp.asarray(_SHORTEST_EVENT if has_function else np.inf, dtype=state.dtype)
        if not self.is_differentiated:
            return longest
        # Where nobody is infected nothing moves, but the derivative in a seed grows as an epidemic would.
        state, is_infected = (
            lax.stop_gradient(state),
            np.isin(self.names, self.dynamics.stages.among(self.dynamics.diagram.infected)),
        )
        seeds = jnp.broadcast_to(is_infected.reshape(-1, *[1] * (state.ndim - 1)), state.shape)
        rates, response = lax.stop_gradient(jax.jvp(change, (state,), (seeds.astype(state.dtype),)))
        is_idle = jnp.any(jnp.all(~seeds | ((state == 0) & (rates == 0)), axis=0))
        return jnp.where(is_idle, jnp.fmin(longest, 0.2 / jnp.abs(response).max()), longest)


def _forward(
    method: Adaptive, dynamics: Dynamics, is_differentiated: bool, problem: tuple[Model, Array]
) -> tuple[dict[str, Array], Array]:
    """The solve, with derivatives in forward mode only."""

    def solve(model: Model, times: Array) -> tuple[dict[str, Array], Array]:
        return _Integration(method, dynamics, diffrax.ForwardMode(), is_differentiated, model, times).run()

    return as_one_kernel(solve, *problem)


@eqx.filter_custom_jvp
def _integrate(problem: tuple[Model, Array], method: Adaptive, dynamics: Dynamics) -> tuple[dict[str, Array], Array]:
    return _forward(method, dynamics, False, problem)


@_integrate.def_jvp
def _integrate_jvp(primals: Any, tangents: Any) -> Any:
    (problem, method, dynamics), tangent = primals, tangents[0]
    moving = sum(leaf.size for leaf in jax.tree.leaves(tangent))
    if is_tuning_on() and 0 < moving <= _MOST_FORWARD_INPUTS:
        return jvp_by_jacobian(functools.partial(_forward, method, dynamics, True), problem, tangent)

    # Of diffrax's adjoints only this one has both modes to any order. It takes several times as long to compile.
    def reversible(problem: tuple[Model, Array]) -> tuple[dict[str, Array], Array]:
        return _Integration(method, dynamics, diffrax.DirectAdjoint(), True, *problem).run()

    return eqx.filter_jvp(reversible, (problem,), (tangent,))
