"""The classical Runge-Kutta method as a diffrax solver."""

from typing import Any, ClassVar

import diffrax
import jax


class RK4(diffrax.AbstractSolver):
    """Fourth order, with no error estimate.

    Its stages are written out. On small systems that is several times faster under `grad` than diffrax's own
    Runge-Kutta solvers, which loop over theirs.
    """

    term_structure: ClassVar = diffrax.AbstractTerm  # pyright: ignore[reportIncompatibleVariableOverride]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # pyright: ignore[reportIncompatibleVariableOverride]

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        h = t1 - t0

        def slope(fraction: float, previous: Any) -> Any:
            return terms.vf(t0 + fraction * h, jax.tree.map(lambda y, k: y + fraction * h * k, y0, previous), args)

        k1 = terms.vf(t0, y0, args)
        k2 = slope(0.5, k1)
        k3 = slope(0.5, k2)
        k4 = slope(1.0, k3)
        y1 = jax.tree.map(lambda y, a, b, c, d: y + h / 6 * (a + 2 * (b + c) + d), y0, k1, k2, k3, k4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)
