"""One attempted adaptive step, as a diffrax solver that wraps the user's."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..support.types import PyTree
from .solvers import is_explicit_rk, tableau_step, terms_for, with_root_tolerance
from .state_events import StateEvents, locate_event


class Attempt(NamedTuple):
    """What the controller gets as a step's error.

    Attributes:
        state, error: those at the whole step's end, as if nothing had switched in it.
        reached: the time at which the step ends after all.
        triggers: 1 if a trigger's switch ends it, and otherwise 0.
    """

    state: Array
    error: Array
    reached: Array
    triggers: Array


class Stepper(diffrax.AbstractAdaptiveSolver):
    """Its clock runs from 0 to 1, over so many `days` from `t0`. A step ends at the first switch in it.

    Attributes:
        least: the count below which an implicit solver's iterations need not be accurate.
        trickle: added to whatever falls, so that nothing underflows to zero.
        state_events, t0, days: None if the model has no switch.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    solver: diffrax.AbstractSolver
    rtol: float = eqx.field(static=True)
    least: Array
    trickle: Array
    state_events: StateEvents[Array] | None
    t0: Any
    days: Any

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms_for(self.solver, terms))

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> PyTree:
        if is_explicit_rk(self.solver):
            is_reused = getattr(self.solver, "tableau").fsal and self.state_events is None  # noqa: B009
            return terms.vf(t0, y0, args) if is_reused else None
        solver = with_root_tolerance(self.solver, self.rtol, y0, self.least, t1 - t0)
        return solver.init(terms_for(solver, terms), t0, t1, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        if self.state_events is not None:
            y0 = self.state_events.allowed(self.t0 + t0 * self.days, y0)
            solver_state = self.init(terms, t0, t1, y0, args)
        y1, error, memory = self._smooth_step(terms, t0, t1, y0, solver_state)
        y1 += jnp.where(y1 < y0, self.trickle, 0)
        attempt = Attempt(y1, error, t1, jnp.zeros_like(t1))
        if self.state_events is not None:
            y1, attempt = self._up_to_a_switch(self.state_events, terms, t0, y0, solver_state, attempt)
        return y1, attempt, {"y0": y0, "y1": y1}, memory, diffrax.RESULTS.successful

    def _smooth_step(self, terms: Any, t0: Array, t1: Array, y0: Array, memory: PyTree) -> tuple[Array, Array, PyTree]:
        solver: Any = with_root_tolerance(self.solver, self.rtol, y0, self.least, t1 - t0)
        if is_explicit_rk(solver):
            y1, error, last = tableau_step(solver.tableau, lambda t, y: terms.vf(t, y, None), t0, t1, y0, memory)
            return y1, error, None if memory is None else last
        y1, error, _, memory, result = solver.step(terms_for(solver, terms), t0, t1, y0, None, memory, False)
        return y1, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf), memory

    def _up_to_a_switch(
        self, state_events: StateEvents[Array], terms: Any, t0: Array, y0: Array, memory: PyTree, whole: Attempt
    ) -> tuple[Array, Attempt]:
        width = whole.reached - t0

        def day_at(share: Array | float) -> Array:
            return self.t0 + (t0 + share * width) * self.days

        def cut_short() -> tuple[Array, Array, Array]:
            crossing = locate_event(
                lambda share: self._smooth_step(terms, t0, t0 + share * width, y0, memory)[0],
                lambda share, state: width * terms.vf(t0 + share * width, state, None),
                lambda share, state: state_events.margins(day_at(share), state),
                y0,
                whole.state,
            )
            day = day_at(crossing.share)
            state = state_events.allowed(day, state_events.triggered(day, crossing.state, crossing.is_chosen))
            is_trigger = jnp.any(crossing.is_chosen[: state_events.trigger_count])
            return state, t0 + crossing.share * width, is_trigger.astype(width.dtype)

        is_due = jnp.any(state_events.margins(day_at(1.0), whole.state) >= 0)
        y1, reached, triggers = lax.cond(is_due, cut_short, lambda: (whole.state, whole.reached, whole.triggers))
        return y1, whole._replace(reached=reached, triggers=triggers)
