"""Choosing a problem's fixed step, and checking it against the adaptive solver."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...tracing.capture import Captured, capture
from ...tracing.compilation import compiled
from ..problems import Problem

_RELATIVE_ERROR = 1e-3
_RELATIVE_ERROR_WITHOUT_NOISE = 1e-4
_ERROR_IN_STANDARD_ERRORS = 0.05
_WORST_MEDIAN_SQUARE = 4.0  # Residuals three times as wide as normal ones.


def first_step(problem: Problem) -> float:
    """A guess that seldom needs refining: short series tend to come from fast epidemics."""
    last = max(reports.times[-1] for reports in problem._reports)
    return problem.dt or (0.25 if last <= 21 else 0.5 if last <= 200 else 1.0)


def refined(dt: float, excess: float) -> float:
    """The step that should bring a fourth-order error within tolerance, by at most three halvings."""
    return dt / 2 ** int(np.clip(np.ceil(np.log2(2 * excess) / 4), 1, 3))


class StepCheck:
    """Compares a problem's expected reports with the adaptive solver's. Both compile in the background meanwhile."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        flat = jax.ShapeDtypeStruct(problem._space.lower.shape, jnp.result_type(float))
        names, exact = problem._space.names, problem._with_step(None)

        def prepare() -> Callable[[np.ndarray], Any]:
            both = capture(lambda x: [each._expected(names.unpack(x)) for each in (problem, exact)], flat)
            kernel = compiled(Captured.__call__, both, flat)
            return lambda x: jax.tree.map(np.asarray, kernel(both, x.astype(flat.dtype)))

        pool = ThreadPoolExecutor(1)
        self._solver = pool.submit(prepare)
        pool.shutdown(wait=False)

    def excess(self, x: np.ndarray) -> float:
        """The step's error at a point, as a multiple of what is tolerated."""
        problem, has_noise = self.problem, self.problem._loss == "likelihood"
        params, relative, squares = problem._space.names.unpack(x), 0.0, 0.0
        for reports, stepped, exact in zip(problem._reports, *self._solver.result()(x), strict=True):
            error = np.abs(stepped - exact) * reports.present
            if not np.isfinite(error).all():
                return np.inf
            relative = max(relative, np.max(error / (np.abs(exact) + 0.01 * np.abs(exact).max() + 1e-9)))
            # No parameter is biased by more standard errors than the length of the whitened error.
            squares += np.sum(reports.weights * error**2 / reports.source.noise.variance(exact, reports.own(params)))
        if not has_noise:
            return float(relative / _RELATIVE_ERROR_WITHOUT_NOISE)
        # Noise-free data can drive a fitted sd to zero, where no step is fine enough.
        in_noise = np.sqrt(squares) / _ERROR_IN_STANDARD_ERRORS if relative > 1e-6 else 0.0
        return float(max(relative / _RELATIVE_ERROR, in_noise))

    def misfits(self, x: np.ndarray) -> list[str]:
        """The observations whose residuals are far larger than their noise allows."""
        params, found = self.problem._space.names.unpack(x), []
        for reports, mean in zip(self.problem._reports, self._solver.result()(x)[0], strict=True):
            squares = (reports.values - mean) ** 2 / reports.source.noise.variance(mean, reports.own(params))
            if self.problem._loss == "likelihood" and np.nanmedian(squares) > _WORST_MEDIAN_SQUARE:
                found.append(reports.label)
        return found
