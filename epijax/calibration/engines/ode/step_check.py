"""Checking a problem's fixed step against the adaptive solver."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....simulation import Status
from ....support.errors import SolveError
from ....tracing import Captured, capture, compiled, expected_calls, expecting_calls
from .expected import Expected
from .objective import Objective

_RELATIVE_ERROR = 1e-3
_RELATIVE_ERROR_WITHOUT_NOISE = 1e-4
_ERROR_IN_STANDARD_ERRORS = 0.05
SLACK_AWAY_FROM_MODE = 4  # Draws and a profile's limits lie further out than the mode, and need less accuracy.
_MOST_STEPS = 200_000  # In one run. A search takes some ten thousand runs, with their gradients.
_LEAST_GAIN = 2  # What two refinements must divide the error by. Where they work, each divides it by 16 or more.


def refined(dt: float, excess: float) -> float:
    """The step that should bring a fourth-order error within tolerance, by at most three halvings."""
    return dt / 2 ** int(np.clip(np.ceil(np.log2(2 * excess) / 4), 1, 3))


class StepCheck:
    """Compares a problem's expected reports with the adaptive solver's. Each step is compiled once."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.names = objective.space.names
        self._kernels: dict[float | None, Expected] = {}

    def prepare(self, dt: float | None) -> None:
        """Start compiling what a check of this step needs."""
        self.program(None)
        self.program(dt)

    def program(self, dt: float | None) -> Expected:
        if dt not in self._kernels:
            with expecting_calls(max(2, expected_calls())):  # Several points are always checked.
                self._kernels[dt] = Expected(self.objective.with_step(dt))
        return self._kernels[dt]

    def expected(self, x: np.ndarray, dt: float | None) -> list[np.ndarray]:
        """The mean of each report at a point."""
        return self.program(dt)(x)

    def excess(self, x: np.ndarray, dt: float) -> float:
        """A step's error at a point, as a multiple of what is tolerated."""
        return self._excess(self.expected(x, dt), self.expected(x, None), x)

    def step_that_agrees(self, x: np.ndarray, dt: float) -> float:
        """A finer step that is good enough at one point. Trying there costs a run, where a refit costs thousands."""
        self.require_exact(x)
        excesses = {dt: self.excess(x, dt)}
        while excesses[dt] > 1:
            dt = refined(dt, excesses[dt])
            if self.objective.last_day / dt > _MOST_STEPS or _has_stalled(list(excesses.values())):
                raise _no_agreement(excesses, self.names.plain(x))
            excesses[dt] = self.excess(x, dt)
        return dt

    def require_exact(self, x: np.ndarray) -> None:
        if not _is_solved(self.expected(x, None)):
            reason = self.objective.with_step(None).run(self.names.plain(x)).message
            raise SolveError(
                f"The adaptive solver fails at the best fit, {self.names.plain(x)}, so the fit cannot be checked. "
                + reason
            )

    def cut_off(self, points: np.ndarray, dt: float, ceiling: float) -> np.ndarray | None:
        """The best of the points at which this step fails, though the model is valid, if its loss is below `ceiling`.

        One that is too stiff for adaptive steps too has no known loss, and is below only an infinite ceiling.
        """
        losses = np.full(len(points), np.inf)
        for row, x in enumerate(points):
            if self.program(dt).solved(x).status == Status.OK:
                continue
            exact = self.program(None).solved(x)
            if exact.status == Status.OK:
                losses[row] = self._loss(exact.means, x)
            elif exact.status == Status.TOO_MANY_STEPS:
                losses[row] = np.finfo(float).max
        return points[np.nanargmin(losses)] if np.any(losses < ceiling) else None

    def step_that_holds(self, x: np.ndarray, dt: float) -> float | None:
        """A finer step that does not fail at a point, or None if it would take too many."""
        if not _is_solved(self.expected(x, None)):
            return None
        while not _is_solved(self.expected(x, dt)):
            dt /= 2
            if self.objective.last_day / dt > _MOST_STEPS:
                return None
        return dt

    @functools.cached_property
    def _loss(self) -> Callable[[np.ndarray, np.ndarray], Array]:
        """From the means and the point."""
        dtype = jnp.result_type(float)
        example = (self.program(None).blank().means, np.zeros(len(self.names.labels), dtype))
        loss = capture(lambda means, x: self.objective.loss_given(means, self.names.unpack(x)), *example)
        kernel = compiled(Captured.__call__, loss, *example)
        return lambda means, x: kernel(loss, means, x.astype(dtype))

    def _excess(self, all_stepped: list[np.ndarray], all_exact: list[np.ndarray], x: np.ndarray) -> float:
        params = self.names.unpack(x)
        relative = squares = 0.0
        for reports, stepped, exact in zip(self.objective.reports, all_stepped, all_exact, strict=True):
            error = np.where(reports.present, np.abs(stepped - exact), 0)
            exact = np.where(reports.present, exact, reports.filled)
            if not np.isfinite(error).all():
                return np.inf
            relative = max(
                relative, np.max(error / (np.abs(exact) + 0.01 * np.abs(exact[reports.present]).max() + 1e-9))
            )
            # No parameter is biased by more standard errors than the length of the whitened error.
            squares += np.sum(reports.weights * error**2 / reports.variance(exact, params))
        if not self.objective.is_likelihood:
            return float(relative / _RELATIVE_ERROR_WITHOUT_NOISE)
        # Noise-free data can drive a fitted sd to zero, where no step is fine enough.
        in_noise = np.sqrt(squares) / _ERROR_IN_STANDARD_ERRORS if relative > 1e-6 else 0.0
        return float(max(relative / _RELATIVE_ERROR, in_noise))


def _is_solved(means: list[np.ndarray]) -> bool:
    return bool(np.isfinite(np.concatenate(means)).any())


def _has_stalled(excesses: list[float]) -> bool:
    return len(excesses) > 2 and np.isfinite(excesses[-3]) and excesses[-1] * _LEAST_GAIN > excesses[-3]


def _no_agreement(excesses: dict[float, float], params: dict[str, Any]) -> SolveError:
    tried = ", ".join(f"{excess:.3g} at dt={dt:.3g}" for dt, excess in excesses.items())
    return SolveError(
        f"Refining the step does not bring it to agree with the adaptive solver at the best fit, {params}. Its error, "
        f"as a multiple of what is tolerated, is {tried}. Declare any jump in time with ej.Step. If some rates are far "
        "faster than the rest, give the problem solver=diffrax.Kvaerno5(). "
        "If the model is chaotic, no step will do: fit a shorter stretch of the data."
    )
