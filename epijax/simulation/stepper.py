"""The user's solver as a model needs it, wrapped in a diffrax solver of our own."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.arrays import rounding_margin
from ..support.types import PyTree
from ..tracing import capture
from .solvers import (
    ClassicalRK,
    Field,
    IntervalTerm,
    for_fixed_steps,
    is_explicit_rk,
    tableau_step,
    terms_for,
    with_backward_solve,
    with_root_tolerance,
    with_stage_loop,
)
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
        rtol: that of an implicit solver's iterations, unless they have their own.
        least: the count below which an implicit solver's iterations need not be accurate.
        trickle: added to whatever falls, so that nothing underflows to zero.
        state_events, t0, days: None if the model has no switch.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    solver: diffrax.AbstractSolver
    rtol: float | None = eqx.field(static=True)
    least: Array
    trickle: Array | float = 0.0
    state_events: StateEvents[Array] | None = None
    t0: Any = None
    days: Any = None

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms_for(self.solver, terms))

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> PyTree:
        if tableau := self._tableau():
            is_reused = tableau.fsal and self.state_events is None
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

    def _tableau(self) -> diffrax.ButcherTableau | None:
        return getattr(self.solver, "tableau", None) if is_explicit_rk(self.solver) else None

    def _smooth_step(self, terms: Any, t0: Array, t1: Array, y0: Array, memory: PyTree) -> tuple[Array, Array, PyTree]:
        solver: Any = with_root_tolerance(self.solver, self.rtol, y0, self.least, t1 - t0)
        if tableau := self._tableau():
            y1, error, last = tableau_step(tableau, lambda t, y: terms.vf(t, y, None), t0, t1, y0, memory)
            return y1, error, None if memory is None else last
        y1, error, _, memory, result = solver.step(terms_for(solver, terms), t0, t1, y0, None, memory, False)
        error = jnp.zeros_like(y1) if error is None else error
        return *(jnp.where(result == diffrax.RESULTS.successful, each, jnp.inf) for each in (y1, error)), memory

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

        is_due = jnp.any(state_events.margins(day_at(1.0), whole.state) >= 0) & jnp.isfinite(whole.error.sum())
        y1, reached, triggers = lax.cond(is_due, cut_short, lambda: (whole.state, whole.reached, whole.triggers))
        return y1, whole._replace(reached=reached, triggers=triggers)


def solve_in_fixed_steps(
    solver: diffrax.AbstractSolver | None,
    adjoint: diffrax.AbstractAdjoint | None,
    change: Field,
    t0: Array,
    h: Array,
    steps: int,
    state: Array,
    memory: PyTree = None,
    interval: Array | int = 0,
) -> tuple[Array, PyTree]:
    """The state after so many steps of `h` days, not finite if the solver failed; and its memory, if it had one."""
    adjoint = adjoint or diffrax.DirectAdjoint()  # It has every mode, and these loops are short.
    solver, rtol = for_fixed_steps(with_stage_loop(solver or ClassicalRK(), adjoint))
    first = 0.0 if memory is None else jnp.asarray(interval * steps, float)  # A memory needs a clock that runs on.
    solution: Any = diffrax.diffeqsolve(
        IntervalTerm(capture(change, t0, state), t0 - first * h, h, state.size),
        Stepper(solver, rtol, least=lax.stop_gradient(1e-6 * state.max() + rounding_margin())),
        first,
        first + steps,
        None,
        state,
        saveat=diffrax.SaveAt(t1=True, solver_state=memory is not None),
        stepsize_controller=diffrax.StepTo(first + np.arange(steps + 1.0)),
        adjoint=with_backward_solve(adjoint, solver, rounding_margin(), 0.0),
        max_steps=steps,
        solver_state=memory,
        throw=False,
    )
    return solution.ys[0], solution.solver_state
