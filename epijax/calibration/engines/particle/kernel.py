"""A random function of a problem's parameters, compiled once and called many times."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ....optimization.names import Names
from ....simulation.stochastic.generator import Key
from ....support.running import on_threads
from ....support.types import PyTree
from ....tracing import Captured, capture, compiled
from ...observation import Params


class Kernel:
    """`fn(params, key)`. Its results come back as NumPy arrays."""

    def __init__(self, fn: Callable[[Params, Key], PyTree], names: Names) -> None:
        self._dtype = jnp.result_type(float)
        example = (np.zeros(len(names.labels), self._dtype), np.zeros(2, np.uint32))
        captured = capture(lambda flat, words: fn(names.unpack(flat), Key(*words)), *example)
        self._compiled = compiled(Captured.__call__, captured, *example)
        self._captured = jax.device_put(captured)

    def __call__(self, flat: np.ndarray, words: np.ndarray) -> PyTree:
        return jax.tree.map(np.asarray, self._compiled(self._captured, flat.astype(self._dtype), words))

    def over(self, rows: np.ndarray, rng: np.random.Generator) -> list[PyTree]:
        """At each row of parameters with a key of its own, on all cores."""
        return list(on_threads(lambda pair: self(*pair), zip(rows, random_keys(rng, len(rows)), strict=True)))


def random_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)
