"""The final-size theory of Melo and Santos, in their coordinates: the susceptibles that remain."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models import Model
from ..models.arrays import as_array, reciprocal
from ..models.model import denominator_of
from ..models.schedules import schedules_in
from ..models.types import Numbers
from ..simulation import Trajectory
from ..simulation.system import System, lower
from ..support.errors import require_count
from ..support.limits import MOST_STEPS
from ..tracing import is_traced, quick_jit
from .final_size import final_size
from .final_size_conditions import require_equation
from .final_size_equation import equation_of
from .final_size_solver import HazardEquation
from .infected_subsystem import InfectedSubsystem
from .nonnegative_matrices import perron_projector, spectral_radius


class FinalSizeMap(eqx.Module):
    """The map T whose fixed point is S(∞), for any model with constant rates and one kind of infection.

    Call it on a value for each group. To get S(∞) itself, `final_size` is quicker and more accurate.
    Iterates are arrays (iteration, group) that begin with the start.

    Example:
        `lower, upper = ej.theory.FinalSizeMap(model).bracket(50)`

    Args:
        model: the model whose map it is.
    """

    _system: System
    _equation: HazardEquation

    def __init__(self, model: Model) -> None:
        self._system = lower(model)
        if schedules_in(model):
            raise ValueError("The map T needs constant rates, but the model has a schedule. Use model.at(t).")
        self._equation = _equation_at_start(self._system)
        susceptibility = self._equation.susceptibility
        if len(susceptibility) > 1 or (not is_traced(susceptibility) and np.any(np.asarray(susceptibility) != 1)):
            raise ValueError("The map T needs one kind of infection, of susceptibility 1. Use ej.final_size.")

    def __call__(self, susceptible: Numbers) -> Array:
        infections = self._start - as_array("susceptible", susceptible)
        return self._start * jnp.exp(-self._equation.spread(self._equation.pressure([infections])))

    @eqx.filter_jit
    def bracket(self, iterations: int) -> tuple[Array, Array]:
        """T's iterates from 0, which rise, and from S(0), which fall. S(∞) lies between them and is the upper limit.

        The two limits differ only in groups that the infection never reaches.

        Args:
            iterations: how many.
        """
        return _iterate(self, 0 * self._start, iterations), _iterate(self, self._start, iterations)

    @eqx.filter_jit
    def newton(self, iterations: int) -> Array:
        """The iterates of Newton's method for T(X) = X, from 0.

        Args:
            iterations: how many.
        """

        def step(x: Array) -> Array:
            return x - jnp.linalg.solve(jax.jacfwd(self)(x) - jnp.eye(x.size), self(x) - x)

        return _iterate(step, 0 * self._start, iterations)

    @eqx.filter_jit
    def conserved(self, run: Trajectory) -> Array:
        """The first integral along a run, (time, group), scaled to equal ln S(0).

        Up to a constant it is ln F of Theorem 3.2 for mixing="alive", and -F of the SEIRD paper's (7) otherwise.

        Args:
            run: the model's, from `simulate`.
        """
        infection = self._course.infections[0]
        equation = self._equation

        def at(state: dict[str, Array]) -> Array:
            spent = equation.seeded_days - self._course.infectious_days(state)
            spent += equation.days_each[0] * (self._start - state[infection.source])
            return jnp.log(state[infection.source]) + equation.spread(equation.weighted(spent))

        return jax.vmap(at)({name: run[name] for name in run.compartments})

    @eqx.filter_jit
    def hypotheses(self) -> dict[str, Array]:
        """Which of H2a to H2d hold. Each was shown to make the fixed point unique; none is needed for it."""
        matrix = self._equation.matrix
        attrition = self._equation.attrition
        if attrition is None:
            raise ValueError(f"H2a to H2d are about mixing='alive', but the model has {self._model.mixing!r}.")
        exponents = jnp.where(matrix > 0, matrix / attrition[None, :], 0)  # beta / mu.
        return {
            "H2a": jnp.all(exponents >= 1),
            "H2b": jnp.all(exponents.sum(axis=1) < 1),
            "H2c": jnp.all(self._start * self._steepest().sum(axis=1) < 1),
            "H2d": self.contraction() < 1,
        }

    @eqx.filter_jit
    def contraction(self) -> Array:
        """Λ of Proposition 3.2: a Lipschitz constant of T in logarithmic coordinates. H2d says that it is below 1."""
        return jnp.max(self._steepest() @ self._start)

    @eqx.filter_jit
    def error_bounds(self, iterations: int) -> tuple[Array, Array]:
        """Bounds on |Tⁿ(0) - S(∞)| by Proposition 3.2: (i), which uses S(∞), and (ii), which does not.

        They are infinite where the proposition is silent: before n = 1 and n = 2, and throughout unless H2d holds.

        Args:
            iterations: the highest n.
        """
        rate = self.contraction()
        iterates = self.bracket(iterations)[0]
        n = jnp.arange(iterations + 1)

        def log_distance(a: Array, b: Array) -> Array:
            return jnp.abs(jnp.log(jnp.where(self._start > 0, a * reciprocal(b), 1))).max()

        def bound(distance: Array, first: int) -> Array:
            return jnp.where(((n >= first) & (rate < 1))[:, None], jnp.expm1(distance)[:, None] * iterates, jnp.inf)

        before = rate ** (n - 1.0) * log_distance(iterates[1], self._limit())
        after = rate / (1 - rate) * jax.vmap(log_distance)(iterates, jnp.roll(iterates, 1, axis=0))
        return bound(before, 1), bound(after, 2)

    @eqx.filter_jit
    def r0_identity(self) -> tuple[Array, Array]:
        """The two sides of Theorem 4.1, which ties R0 to S(∞). The left eigenvector is scaled to sum to 1."""
        equation = self._equation
        limit = self._limit()
        state = self._model.initial_state()
        counted = [state[name] for name in denominator_of(self._model)] or [self._model.population]
        scale = equation.days_each[0] * self._course.by_group(sum(counted))
        generations = equation.matrix * scale[None, :]
        weights = perron_projector(generations).sum(axis=0)
        weights /= weights.sum()
        right = spectral_radius(generations) * weights @ (equation.pressure([self._start - limit]) * reciprocal(scale))
        return weights @ jnp.log(jnp.where(self._start > 0, self._start / limit, 1)), right

    @property
    def _model(self) -> Model:
        return self._system.model

    @property
    def _course(self) -> InfectedSubsystem:
        return InfectedSubsystem(self._model, self._model.initial_state(), self._system.dynamics)

    @property
    def _start(self) -> Array:
        return self._equation.susceptible[0]

    def _limit(self) -> Array:
        return self._course.by_group(final_size(self._model)[self._course.infections[0].source])

    def _steepest(self) -> Array:
        """∂ ln T_i / ∂x_j at 0, where it is largest: beta_ij / ((gamma_j + mu_j) Z_j)."""
        return jax.jacfwd(lambda x: -self._equation.spread(self._equation.pressure([self._start - x])))(0 * self._start)


@quick_jit
def _equation_at_start(system: System) -> HazardEquation:
    model = system.model
    subsystem = InfectedSubsystem(model, model.initial_state(), system.dynamics)
    require_equation(subsystem)
    if not subsystem.is_simple or model._stages or model._pulses:
        raise ValueError("The map T needs one route and dense matrices, without stages or pulses. Use ej.final_size.")
    return equation_of(subsystem, model.initial_state())


def _iterate(step: Callable[[Array], Array], start: Array, iterations: int) -> Array:
    length = require_count("iterations", iterations, most=MOST_STEPS) + 1
    return lax.scan(lambda x, _: (step(x), x), start, length=length)[1]
