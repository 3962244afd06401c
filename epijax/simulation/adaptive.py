"""Integration with error control, by `diffrax.diffeqsolve`."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..models import Model
from ..models.dynamics import start_state, vector_field
from .jumps import during, jump_times, merge_jumps
from .status import Status, first_failure


class Adaptive(eqx.Module):
    """One solve for each interval between jumps."""

    solver: diffrax.AbstractSolver
    rtol: float
    atol: float
    max_steps: int

    def __call__(self, model: Model, times: Array) -> tuple[dict[str, Array], Array]:
        return _integrate((model, times), self)

    def through_jumps(self, model: Model, times: Array, adjoint: Any) -> tuple[dict[str, Array], Array]:
        knots, places = merge_jumps(jnp.array([0.0, times[-1]]), jump_times(model))
        start = start_state(model)
        names = sorted(start)

        def interval(carry: Any, bounds: Any) -> Any:
            (state, saved, status), (number, t0, t1) = carry, bounds
            held = during(model, number, places[2:])
            states, failure = self._solve(held, names, state, t0, t1, times, adjoint)
            inside = ((times > t0) & (times <= t1)).reshape(-1, *[1] * state.ndim)
            status = first_failure((status == Status.OK.value, status), (False, failure))
            return (states[-1], jnp.where(inside, states[:-1], saved), status), None

        state = jnp.stack([start[name] for name in names])
        carry = (state, jnp.broadcast_to(state, (times.size, *state.shape)), jnp.int32(Status.OK.value))
        (_, saved, status), _ = lax.scan(interval, carry, (jnp.arange(knots.size - 1), knots[:-1], knots[1:]))
        return {name: saved[:, row] for row, name in enumerate(names)}, status

    def _solve(
        self, model: Model, names: list[str], state: Array, t0: Array, t1: Array, times: Array, adjoint: Any
    ) -> tuple[Array, Array]:
        """The state at each of `times` that lies in the interval, and at its end.

        The interval is mapped onto [0, 1], so that one of no length is no special case.
        """
        length = t1 - t0

        def field(fraction: Any, state: Array, _: Any) -> Array:
            change = vector_field(model.at(t0 + fraction * length), dict(zip(names, state, strict=True)))
            return length * jnp.stack([change[name] for name in names])

        fractions = (times - t0) / jnp.where(length > 0, length, 1)
        fractions = jnp.where(fractions > 0, jnp.where(times <= t1, fractions, 1), 0)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            self.solver,
            t0=0.0,
            t1=1.0,
            dt0=lax.stop_gradient(_FIRST_STEP / jnp.fmax(length, _FIRST_STEP)),
            y0=state,
            saveat=diffrax.SaveAt(ts=jnp.append(fractions, 1.0)),
            stepsize_controller=diffrax.PIDController(self.rtol, self.atol),
            max_steps=self.max_steps,
            adjoint=adjoint,
            throw=False,
        )
        states: Any = solution.ys
        return states, first_failure(
            (solution.result != diffrax.RESULTS.max_steps_reached, Status.TOO_MANY_STEPS),
            ((solution.result == diffrax.RESULTS.successful) & jnp.all(jnp.isfinite(states)), Status.NOT_FINITE),
        )


_FIRST_STEP = 0.01


@eqx.filter_custom_jvp
def _integrate(problem: tuple[Model, Array], method: Adaptive) -> tuple[dict[str, Array], Array]:
    return method.through_jumps(*problem, diffrax.ForwardMode())


@_integrate.def_jvp
def _integrate_jvp(primals: Any, tangents: Any) -> Any:
    # Only DirectAdjoint allows forward and reverse mode to any order. It is slow to compile, so plain calls avoid it.
    problem, method = primals
    return eqx.filter_jvp(
        lambda problem: method.through_jumps(*problem, diffrax.DirectAdjoint()), (problem,), tangents[:1]
    )
