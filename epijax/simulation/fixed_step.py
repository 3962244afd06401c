"""Integration in fixed steps: a scan over Runge-Kutta steps, or those of a diffrax solver."""

import functools
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models import Model
from ..models.dynamics import Dynamics
from ..tracing import as_one_kernel, is_traced
from .jumps import Events, cut_at_events, events_on, repeated, steps_in
from .rk4 import rk4_step
from .status import Status, first_failure

if TYPE_CHECKING:
    import diffrax

_MOST_STEPS = 10_000_000
_MANY_INTERVALS = 25


class FixedStep(eqx.Module):
    """A plan of steps: time is cut at `knots`, and each interval takes `substeps` equal steps.

    Every output time is a knot. Jumps that are not known to lie on one are cut in as the plan is run.
    Without a `solver` the steps are RK4's, and diffrax, which is slow to import, is not needed.
    """

    solver: "diffrax.AbstractSolver | None"
    knots: np.ndarray
    saved: tuple[int, ...] = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    jumps_on_knots: bool = eqx.field(static=True)
    begins_idle: bool = eqx.field(static=True)
    horizon: float | None = eqx.field(static=True)

    @classmethod
    def plan(
        cls, model: Model, times: np.ndarray, dt: float, solver: "diffrax.AbstractSolver | None", horizon: float | None
    ) -> "FixedStep":
        ends = np.unique(np.append(times, 0.0))
        steps = np.ceil(np.diff(ends) / dt * (1 - 1e-9))
        if steps.sum() > _MOST_STEPS:
            raise ValueError(f"dt={dt} takes {steps.sum():.3g} steps to reach day {ends[-1]:g}. Use a larger dt.")
        substeps = max(1, int(np.gcd.reduce(steps.astype(int))))
        if steps_in(model) or model._pulses:  # Intervals of about a day, so that a jump splits no long one.
            substeps = math.gcd(substeps, max(1, round(1 / dt)))
        # Few intervals of many steps: only the intervals' ends are stored.
        end_knots = np.append(0, np.cumsum(steps.astype(int) // substeps))
        knots = np.interp(np.arange(end_knots[-1] + 1), end_knots, ends)
        jumps = [repeated(step, horizon) for step in steps_in(model)]
        on_knots = (
            not model._pulses
            and not is_traced(jumps)
            and all(np.isin(np.clip(np.asarray(t), 0, ends[-1]), knots).all() for t in jumps)
        )
        saved = tuple(end_knots[np.searchsorted(ends, times)].tolist())
        # A first interval of no length yields the start, which is cheaper than joining that to many rows.
        begins_idle = solver is None and on_knots and knots.size > _MANY_INTERVALS
        if begins_idle:
            knots = np.append(0.0, knots)
        return cls(solver, knots.astype(jnp.result_type(float)), saved, substeps, on_knots, begins_idle, horizon)

    def __call__(self, dynamics: Dynamics, model: Model) -> tuple[dict[str, Array], Array]:
        knots, saved, events = self._cut_at_events(model)
        start = dynamics.start(model)
        through = functools.partial(self._through, dynamics)
        (final, load, shortfalls), states = as_one_kernel(through, model, start, knots, events)
        if not self.begins_idle:
            states = {name: jnp.concatenate([start[name][None], rest]) for name, rest in states.items()}
        states = {name: rows[saved] for name, rows in states.items()}

        counts = [final[key] for key in dynamics.stages.keys]
        return states, first_failure(
            (~jnp.any(load > self._stable_load() * (1 + _rounding())), Status.STEP_TOO_LARGE),
            *((~is_short, Status.PULSE_TOO_LARGE) for is_short in shortfalls),
            (jnp.all(jnp.isfinite(sum(counts))), Status.NOT_FINITE),
            (~jnp.any(_is_negative(counts, model)), Status.STEP_TOO_LARGE),
        )

    def _through(self, dynamics: Dynamics, model: Model, start: Any, knots: Array, events: Events) -> Any:
        """The last state with `_step`'s load and whether a pulse fell short, and each interval's end state."""
        # With fixed rates a small load keeps every count positive. Other rates can overdraw one and then refill it.
        can_overdraw = any(link.reads for link in dynamics.diagram.links)

        def interval(carry: Any, bounds: Any) -> Any:
            state, load, shortfalls = carry
            number, t0, t1 = bounds
            step = functools.partial(self._step, dynamics, events.during(model, number))
            h = (t1 - t0) / self.substeps

            def substep(k: Any, carry: Any) -> Any:
                return step(t0 + k * h, t0 + (k + 1) * h, *carry)

            if self.substeps == 1:
                state, load = step(t0, t1, state, load)
            else:
                state, load = lax.fori_loop(0, self.substeps, substep, (state, load))
            if can_overdraw:
                load = jnp.where(_is_negative([state[key] for key in dynamics.stages.keys], model), jnp.inf, load)
            if shortfalls:
                state, is_short = events.ending(dynamics, model, number, t1, state)
                shortfalls = [shortfalls[0] | is_short]
            return (state, load, shortfalls), state

        bounds = (jnp.arange(knots.size - 1), knots[:-1], knots[1:])
        shortfalls = [jnp.array(False)] if events.pulses else []  # A loop without pulses carries nothing for them.
        return lax.scan(interval, (start, jnp.zeros(model.population.shape), shortfalls), bounds)

    def _step(
        self, dynamics: Dynamics, model: Model, t0: Array, t1: Array, state: Any, load: Array
    ) -> tuple[Any, Array]:
        """One step, and the largest share of a compartment that any step so far has set out to move."""

        def field(t: Any, state: Any, _: Any = None) -> Any:
            return dynamics.field(model.at(t), state)

        transitions = dynamics.transitions(model.at(t0), state)
        fastest = functools.reduce(_larger, map(abs, dynamics.exits(transitions) or [0.0]))
        load = _larger(load, lax.stop_gradient(fastest * (t1 - t0)))
        if self.solver is None:
            return rk4_step(field, t0, t1, state, dynamics.change(transitions, state)), load
        import diffrax

        term = diffrax.ODETerm(field)
        memory = self.solver.init(term, t0, t1, state, None)
        state, _, _, _, result = self.solver.step(term, t0, t1, state, None, memory, True)
        if isinstance(self.solver, diffrax.AbstractImplicitSolver):
            load = jnp.where(result == diffrax.RESULTS.successful, 0.0, jnp.full_like(load, jnp.inf))
        return state, load

    def _stable_load(self) -> float:
        """Past 1, Euler's method turns a compartment negative. Past 2, higher orders are at or near instability."""
        if self.solver is None:
            return 2.0
        import diffrax

        return 1.0 if isinstance(self.solver, diffrax.Euler) else 2.0

    def _cut_at_events(self, model: Model) -> tuple[Array, Any, Events]:
        """The knots with the events among them, the outputs' places in those, and the events."""
        knots, saved = jnp.asarray(self.knots), np.array(self.saved)
        if self.jumps_on_knots:
            whole = np.array_equal(saved, np.arange(saved[0], saved[0] + saved.size))
            rows = slice(saved[0], saved[-1] + 1) if whole else saved
            return knots, rows, events_on(knots, model, self.horizon)
        merged, places, events = cut_at_events(knots, model, self.horizon)
        return merged, places[saved], events


def _is_negative(counts: list[Array], model: Model) -> Array:
    return functools.reduce(jnp.minimum, counts) < -_rounding() * model.population


def _rounding() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5


def _larger(a: Any, b: Any) -> Array:
    """One instruction, where `jnp.maximum` takes several to pass NaN on. NaN is caught in the state."""
    return jnp.where(b > a, b, a)
