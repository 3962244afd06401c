"""Local descents from many starts, as one compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..support.running import on_threads, progress_bar
from ..tracing import (
    CALLS_IN_A_SEARCH,
    Captured,
    Compiling,
    capture,
    compiling,
    device_of,
    expecting_calls,
    is_accelerator,
    quickly_differentiable,
)
from .space import Space

_MEMORY = 20
_FIRST_STEP, _LONGEST_STEP = 0.05, 1.0
_ARMIJO, _CURVATURE, _MOST_TRIALS = 1e-4, 0.9, 30
_PATIENCE = 4


class Point(NamedTuple):
    """Coordinates, with the loss and its gradient there. The loss is infinite where either is not finite."""

    u: Any
    value: Any
    gradient: Any


class Landscape(eqx.Module):
    """A loss over a space. One compiled program serves to screen, descend, polish, profile and find curvature."""

    loss: Captured
    space: Space

    @classmethod
    def of(cls, loss: Callable[[dict[str, Any]], Any], space: Space) -> "Landscape":
        def scalar(flat: Array) -> Array:
            value = loss(space.names.unpack(flat))
            if not isinstance(value, Array | np.ndarray | float | int) or np.ndim(value):
                raise ValueError(f"The function to minimise must return one number, not {value!r}.")
            return jnp.asarray(value, dtype=float)

        with expecting_calls(CALLS_IN_A_SEARCH):
            return cls(capture(scalar, jax.ShapeDtypeStruct(space.lower.shape, jnp.result_type(float))), space)

    def at(self, u: Array, free: Array) -> Point:
        value, gradient = jax.value_and_grad(lambda u: quickly_differentiable(self.loss, self.space.values(u)))(u)
        gradient = jnp.where(free, gradient, 0)
        usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        return Point(u, jnp.where(usable, value, jnp.inf), jnp.where(usable, gradient, 0))

    def evaluate(self, u: np.ndarray, counted: str | None = None) -> Point:
        """The points at each row of `u`."""
        return self.descend(u, evaluations=1, counted=counted)[0]

    def descend(
        self, starts: np.ndarray, evaluations: int, free: Any = True, optimizer: Any = None, counted: str | None = None
    ) -> tuple[Point, np.ndarray]:
        """Where each start leads with only its `free` coordinates moving, and whether it stopped of its own accord.

        `counted` is what a progress bar calls the starts. Without it there is no bar.
        """
        device = device_of(self)
        on_cpu = not is_accelerator(device)
        size = _batch_size(device)
        # A CPU runs a batch's rows one after another, so long descents go singly, to share the cores out.
        rows = 1 if on_cpu and evaluations > size else size
        dtype, free = jnp.result_type(float), np.broadcast_to(free, starts.shape)

        def batch(first: int) -> tuple[Any, ...]:
            chosen = np.minimum(first + np.arange(size), len(starts) - 1)
            budgets = np.where(np.arange(size) < rows, evaluations, 0).astype(np.int32)
            return landscape, _Method(optimizer), starts[chosen].astype(dtype), free[chosen], budgets

        landscape = jax.device_put(self, device)
        kernel = self._compiling(optimizer).result()

        def run(first: int) -> tuple[Point, np.ndarray]:
            wanted = min(rows, len(starts) - first)
            return jax.tree.map(lambda part: np.asarray(part)[:wanted], kernel(*batch(first)))

        batches = []
        with progress_bar(len(starts), counted or "", shown=counted is not None) as bar:
            for ends, stopped in on_threads(run, range(0, len(starts), rows)):
                batches.append((ends, stopped))
                bar.update(len(stopped))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)

    def prepare(self) -> None:
        """Start compiling, so that the caller can do something else meanwhile."""
        self._compiling(None)

    def _compiling(self, optimizer: Any) -> Compiling:
        device = device_of(self)
        shape = (_batch_size(device), self.space.lower.size)
        rows = (np.zeros(shape, jnp.result_type(float)), np.zeros(shape, bool), np.zeros(shape[0], np.int32))
        return compiling(descend_batch, jax.device_put(self, device), _Method(optimizer), *rows)


def _batch_size(device: Any) -> int:
    return 256 if is_accelerator(device) else 16


class _Method(eqx.Module):
    optimizer: Any = eqx.field(static=True)


def descend_batch(
    landscape: Landscape, method: _Method, starts: Array, free: Array, budgets: Array
) -> tuple[Point, Array]:
    def descend(row: tuple[Array, Array, Array]) -> tuple[Point, Array]:
        start, free, budget = row
        if method.optimizer is None:
            return _lbfgs(lambda u: landscape.at(u, free), start, budget)
        return _follow(method.optimizer, landscape, start, free, budget), jnp.array(False)

    rows = (starts, free, budgets)
    return jax.vmap(descend)(rows) if is_accelerator() else lax.map(descend, rows)


def _lbfgs(at: Callable[[Array], Point], start: Array, budget: Array) -> tuple[Point, Array]:
    """optax's L-BFGS directions, with a weak Wolfe line search.

    The first search has no direction and only evaluates the start, so the loss is compiled just once.
    """
    import optax

    directions, eps = optax.scale_by_lbfgs(memory_size=_MEMORY), jnp.finfo(start.dtype).eps

    def iterate(carry: Any) -> Any:
        here, direction, memory, spent, idle = carry
        there, trials = _line_search(at, here, direction)
        has_moved = there.value < here.value
        has_gained = here.value - there.value > 100 * eps * abs(there.value)
        idle = jnp.where(has_moved, jnp.where(has_gained, 0, idle + 1), _PATIENCE)
        ascent, memory = directions.update(there.gradient, memory, there.u)
        ascent = jnp.asarray(ascent)
        length = jnp.linalg.norm(ascent)
        wanted = jnp.where(spent == 0, _FIRST_STEP, jnp.minimum(length, _LONGEST_STEP))
        direction = -ascent * jnp.where(length > 0, wanted / length, 0)
        return there, direction, memory, spent + trials, jnp.where(length > 0, idle, _PATIENCE)

    carry = (_unevaluated(start), jnp.zeros_like(start), directions.init(start), jnp.int32(0), jnp.int32(0))
    end, *_, idle = lax.while_loop(lambda carry: (carry[3] < budget) & (carry[4] < _PATIENCE), iterate, carry)
    return end, (idle >= _PATIENCE) & jnp.isfinite(end.value)


def _line_search(at: Callable[[Array], Point], here: Point, direction: Array) -> tuple[Point, Array]:
    """Bracketing for the weak Wolfe conditions (Lewis and Overton), which can be met at a kink, unlike the strong."""
    slope = jnp.sum(here.gradient * direction)

    def attempt(carry: Any) -> Any:
        best, step, short, long, trials, _ = carry
        trial = at(here.u + step * direction)
        is_lower = (trial.value < here.value) & (trial.value <= here.value + _ARMIJO * step * slope)
        is_flatter = jnp.sum(trial.gradient * direction) >= _CURVATURE * slope
        best = jax.tree.map(lambda new, old: jnp.where(is_lower, new, old), trial, best)
        short, long = jnp.where(is_lower, step, short), jnp.where(is_lower, long, step)
        step = jnp.where(jnp.isinf(long), 3 * step, jnp.where(short > 0, (short + long) / 2, long / 4))
        is_futile = ~(-step * slope > jnp.finfo(step.dtype).eps * abs(here.value))
        return best, step, short, long, trials + 1, (is_lower & is_flatter) | is_futile

    one = jnp.ones((), here.u.dtype)
    carry = (here, one, 0 * one, jnp.inf * one, jnp.int32(0), jnp.array(False))
    best, *_, trials, _ = lax.while_loop(lambda carry: ~carry[5] & (carry[4] < _MOST_TRIALS), attempt, carry)
    return best, trials


def _follow(optimizer: Any, landscape: Landscape, start: Array, free: Array, budget: Array) -> Point:
    """The best point on the path of a user's optimiser."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def step(_: Any, carry: Any) -> Any:
        u, state, best = carry
        here = landscape.at(u, free)
        extras = {
            "value": here.value,
            "grad": here.gradient,
            "value_fn": lambda u: landscape.loss(landscape.space.values(u)),
        }
        update, state = optimizer.update(here.gradient, state, u, **extras)
        best = jax.tree.map(lambda new, old: jnp.where(here.value < best.value, new, old), here, best)
        return jnp.where(jnp.isfinite(here.value), u + update, (u + best.u) / 2), state, best

    return lax.fori_loop(0, budget, step, (start, optimizer.init(start), _unevaluated(start)))[2]


def _unevaluated(u: Array) -> Point:
    return Point(u, jnp.array(jnp.inf, u.dtype), jnp.zeros_like(u))
