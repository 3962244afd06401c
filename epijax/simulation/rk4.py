"""The classical Runge-Kutta method.

Its stages are written out. On small systems that is several times faster under `grad` than diffrax's Runge-Kutta
solvers, which loop over theirs.
"""

from collections.abc import Callable

from jax import Array

State = dict[str, Array]


def rk4_step(field: Callable[[Array, State], State], t0: Array, t1: Array, state: State, k1: State) -> State:
    """`k1` is the field at the start."""
    h = t1 - t0
    half = h / 2
    sixth = h / 6

    def ahead(by: Array, slope: State) -> State:
        return field(t0 + by, {name: value + by * slope[name] for name, value in state.items()})

    k2 = ahead(half, k1)
    k3 = ahead(half, k2)
    k4 = ahead(h, k3)
    return {name: value + sixth * (k1[name] + 2 * (k2[name] + k3[name]) + k4[name]) for name, value in state.items()}
