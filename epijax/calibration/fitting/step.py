"""Choosing a problem's fixed step, and checking it against the adaptive solver."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...support.running import in_background
from ...tracing import Captured, capture, compiled
from ..problems.objective import Objective
from ..problems.reports import Reports

_RELATIVE_ERROR = 1e-3
_RELATIVE_ERROR_WITHOUT_NOISE = 1e-4
_ERROR_IN_STANDARD_ERRORS = 0.05
_WORST_MEDIAN_SQUARE = 4.0  # Residuals three times as wide as normal ones.


def first_step(objective: Objective) -> float:
    """A guess that seldom needs refining: short series tend to come from fast epidemics."""
    return objective.dt or (0.25 if objective.last_day <= 21 else 0.5 if objective.last_day <= 200 else 1.0)


def refined(dt: float, excess: float) -> float:
    """The step that should bring a fourth-order error within tolerance, by at most three halvings."""
    return dt / 2 ** int(np.clip(np.ceil(np.log2(2 * excess) / 4), 1, 3))


class StepCheck:
    """Compares a problem's expected reports with the adaptive solver's. Both compile in the background meanwhile."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.names = objective, objective.space.names
        flat = jax.ShapeDtypeStruct(objective.space.lower.shape, jnp.result_type(float))

        def prepare() -> Callable[[np.ndarray], Any]:
            steps = (objective, objective.with_step(None))
            both = capture(lambda x: [each.expected(self.names.unpack(x)) for each in steps], flat)
            kernel = compiled(Captured.__call__, both, flat)
            return lambda x: kernel(both, x.astype(flat.dtype))

        self._solver = in_background(prepare)

    def excess(self, x: np.ndarray) -> float:
        """The step's error at a point, as a multiple of what is tolerated."""
        params, relative, squares = self.names.unpack(x), 0.0, 0.0
        for reports, stepped, exact in self._means(x):
            error = np.abs(stepped - exact) * reports.present
            if not np.isfinite(error).all():
                return np.inf
            relative = max(relative, np.max(error / (np.abs(exact) + 0.01 * np.abs(exact).max() + 1e-9)))
            # No parameter is biased by more standard errors than the length of the whitened error.
            squares += np.sum(reports.weights * error**2 / reports.variance(exact, params))
        if not self.objective.is_likelihood:
            return float(relative / _RELATIVE_ERROR_WITHOUT_NOISE)
        # Noise-free data can drive a fitted sd to zero, where no step is fine enough.
        in_noise = np.sqrt(squares) / _ERROR_IN_STANDARD_ERRORS if relative > 1e-6 else 0.0
        return float(max(relative / _RELATIVE_ERROR, in_noise))

    def misfits(self, x: np.ndarray) -> list[str]:
        """The observations whose residuals are far larger than their noise allows."""
        params = self.names.unpack(x)
        return [
            reports.label
            for reports, mean, _ in (self._means(x) if self.objective.is_likelihood else ())
            if np.nanmedian((reports.values - mean) ** 2 / reports.variance(mean, params)) > _WORST_MEDIAN_SQUARE
        ]

    def _means(self, x: np.ndarray) -> Iterator[tuple[Reports, np.ndarray, np.ndarray]]:
        """Each set of reports, with its means by fixed and by adaptive steps."""
        return zip(self.objective.reports, *jax.tree.map(np.asarray, self._solver.result()(x)), strict=True)
