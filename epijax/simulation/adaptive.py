"""Integration with error control, by `diffrax.diffeqsolve`."""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..models import Model
from ..models.dynamics import start_state, vector_field
from ..tracing.forward import jvp_by_jacobian
from ..tracing.small_loops import as_one_kernel
from ..tracing.streamline import streamlined
from .jumps import during, jump_times, merge_jumps
from .status import Status, first_failure

_FIRST_STEP = 0.01
_MOST_FORWARD_INPUTS = 64


class Adaptive(eqx.Module):
    """One solve for each interval between jumps."""

    solver: diffrax.AbstractSolver
    rtol: float
    atol: float
    max_steps: int

    def __call__(self, model: Model, times: Array) -> tuple[dict[str, Array], Array]:
        return _integrate((model, times), self)

    def forward(self, problem: tuple[Model, Array]) -> tuple[dict[str, Array], Array]:
        """The solve, with derivatives in forward mode only."""
        return as_one_kernel(lambda model, times: self.through_jumps(model, times, diffrax.ForwardMode()), *problem)

    def through_jumps(self, model: Model, times: Array, adjoint: Any) -> tuple[dict[str, Array], Array]:
        knots, places = merge_jumps(jnp.array([0.0, times[-1]]), jump_times(model))
        start = start_state(model)
        names = sorted(start)

        def interval(carry: Any, bounds: Any) -> Any:
            (state, saved, status), (number, t0, t1) = carry, bounds
            held = during(model, number, places[2:])
            states, failure = streamlined(functools.partial(self._solve, names, adjoint), held, state, t0, t1, times)
            inside = ((times > t0) & (times <= t1)).reshape(-1, *[1] * state.ndim)
            status = first_failure((status == Status.OK.value, status), (False, failure))
            return (states[-1], jnp.where(inside, states[:-1], saved), status), None

        state = jnp.stack([start[name] for name in names])
        carry = (state, jnp.broadcast_to(state, (times.size, *state.shape)), jnp.int32(Status.OK.value))
        (_, saved, status), _ = lax.scan(interval, carry, (jnp.arange(knots.size - 1), knots[:-1], knots[1:]))
        return {name: saved[:, row] for row, name in enumerate(names)}, status

    def _solve(
        self, names: list[str], adjoint: Any, model: Model, state: Array, t0: Array, t1: Array, times: Array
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
            ((solution.result == diffrax.RESULTS.successful) & jnp.all(jnp.isfinite(states[-1])), Status.NOT_FINITE),
        )


@eqx.filter_custom_jvp
def _integrate(problem: tuple[Model, Array], method: Adaptive) -> tuple[dict[str, Array], Array]:
    return method.forward(problem)


@_integrate.def_jvp
def _integrate_jvp(primals: Any, tangents: Any) -> Any:
    (problem, method), tangent = primals, tangents[0]
    if 0 < sum(leaf.size for leaf in jax.tree.leaves(tangent)) <= _MOST_FORWARD_INPUTS:
        return jvp_by_jacobian(method.forward, problem, tangent)
    # Of diffrax's adjoints only this one has both modes to any order. It takes several times as long to compile.
    return eqx.filter_jvp(
        lambda problem: method.through_jumps(*problem, diffrax.DirectAdjoint()), (problem,), (tangent,)
    )
