"""Giving an implicit solver's iterations a tolerance that follows each count's size."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax


class RelativeIterations(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """An implicit solver whose slopes must settle to `rtol` of what would double each count within the step.

    One absolute tolerance cannot serve: it is either below the rounding of the large counts, or above the small ones.
    """

    solver: Any
    rtol: float
    least: Array

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> Any:
        """Where `diffeqsolve` puts the controller's tolerances."""
        return self.solver.root_finder

    @property
    def scan_kind(self) -> Any:
        """Where an adjoint says how to loop over the stages."""
        return self.solver.scan_kind

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        atol = lax.stop_gradient(self.rtol * (jnp.abs(y0) + self.least) / (t1 - t0))
        solver = eqx.tree_at(lambda solver: solver.root_finder.atol, self.solver, atol)
        return solver.step(terms, t0, t1, y0, args, solver_state, made_jump)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)
