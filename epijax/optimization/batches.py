"""A function of one row, for many rows, from one compiled program."""

import time
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..support.running import core_count, on_threads
from ..tracing import Captured, capture, compiling, device_of, is_accelerator, map_lanes

_WORTH_THREADS = 1.5e-3  # Seconds.
_ACCELERATOR_BLOCK = 256


def vectors(*sizes: int) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((size,), jnp.result_type(float)) for size in sizes]


class Rowwise:
    """Rows go through a function in blocks, on every core. It compiles in the background until it is called.

    The function takes vectors of the given `sizes`, and then so many `shared` numbers. It returns a tuple of arrays.
    With `in_lanes` a block is the last axis of every value, which suits a loop over a small state.
    """

    def __init__(
        self, function: Captured, sizes: Sequence[int], block: int, in_lanes: bool = False, shared: int = 0
    ) -> None:
        device = device_of(function)
        self.block = _ACCELERATOR_BLOCK if is_accelerator(device) and block > 1 else block
        self._dtype = jnp.result_type(float)
        self._function = jax.device_put(function, device)
        self._seconds = np.inf  # For a block.
        rows = [np.zeros((self.block, size), self._dtype) for size in sizes]
        numbers = [np.zeros((), self._dtype)] * shared
        self._kernel = compiling(_in_lanes if in_lanes else _in_rows, self._function, rows, numbers)

    def __call__(self, *arrays: np.ndarray, shared: Sequence[float] = ()) -> list[np.ndarray]:
        """Each result, with a row for each of the arguments'. One row stands for all."""
        count = max(map(len, arrays))
        kernel = self._kernel.result()
        numbers = [np.asarray(each, self._dtype) for each in shared]

        def run(firsts: np.ndarray) -> list[list[np.ndarray]]:
            began = time.perf_counter()
            blocks = []
            for first in firsts:
                places = np.arange(first, first + self.block)
                rows = [each.take(places, axis=0, mode="clip").astype(self._dtype, copy=False) for each in arrays]
                blocks.append(list(map(np.asarray, kernel(self._function, rows, numbers))))
            self._seconds = (time.perf_counter() - began) / len(firsts)
            return blocks

        firsts = np.arange(0, count, self.block)
        is_shared_out = len(firsts) > 1 and len(firsts) * self._seconds > _WORTH_THREADS
        shares = np.array_split(firsts, min(core_count(), len(firsts)) if is_shared_out else 1)
        blocks = [block for share in (on_threads if is_shared_out else map)(run, shares) for block in share]
        return [np.concatenate(parts, dtype=float)[:count] for parts in zip(*blocks, strict=True)]


def _in_rows(function: Captured, rows: list[Array], shared: list[Array]) -> Sequence[Array]:
    return jax.vmap(lambda rows: function(*rows, *shared))(rows)


def _in_lanes(function: Captured, rows: list[Array], shared: list[Array]) -> Sequence[Array]:
    batch = ((True,) * len(rows) + (False,) * len(shared), len(rows[0]))
    return [jnp.moveaxis(each, -1, 0) for each in map_lanes(function, batch)(*(each.T for each in rows), *shared)]


class Batches:
    """The outputs of `function(point, draw)`, which are a vector, and the gradient of their weighted sum."""

    def __init__(self, function: Captured, point_size: int, draw_size: int) -> None:
        self.outputs = function.program.outputs.size
        sizes = (point_size, draw_size, self.outputs, self.outputs)

        def pull_back(point: Array, draw: Array, weights: Array, penalties: Array) -> tuple[Array, Array]:
            outputs, pull = jax.vjp(lambda point: function(point, draw), point)
            return outputs, pull(weights + penalties * jnp.maximum(outputs, 0))[0]

        self._rows = Rowwise(capture(pull_back, *vectors(*sizes)), sizes, block=16, in_lanes=True)

    def __call__(
        self, points: np.ndarray, draws: np.ndarray, weights: np.ndarray, penalties: float | np.ndarray = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's outputs y, and its gradient of Σ weights y + penalties max(y, 0)² / 2. One row stands for all."""
        outputs, gradients = self._rows(points, draws, weights, np.full((1, self.outputs), penalties))
        return outputs, gradients

    def means(
        self, points: np.ndarray, draws: np.ndarray, weights: np.ndarray, penalties: float | np.ndarray = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """That sum and its gradient at each point, averaged over the draws. It is infinite where it is unusable."""
        pairs = np.repeat(points, len(draws), axis=0), np.tile(draws, (len(points), 1))
        outputs, gradients = self(*pairs, weights[None], penalties)
        with np.errstate(all="ignore"):
            sums = np.sum(weights * outputs + penalties * np.maximum(outputs, 0) ** 2 / 2, axis=1)
            values = sums.reshape(len(points), -1).mean(axis=1)
            gradients = gradients.reshape(len(points), len(draws), -1).mean(axis=1)
        usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        return np.where(usable, values, np.inf), np.where(usable[:, None], gradients, 0)
