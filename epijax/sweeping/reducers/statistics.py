"""Reducers that describe the distribution of an output.

`Summary` streams the mean m and the sum of squared deviations M. Welford's update for the nth point, with δ = x − m, is
m += δ / n and M += δ² (n − 1) / n. Chan's formula merges two sets: M = M₁ + M₂ + (m₂ − m₁)² n₁ n₂ / (n₁ + n₂).

References:
    Wikipedia, "Algorithms for calculating variance", on the online and parallel algorithms.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from ...support.display import Tabulated
from ...support.inputs import copied
from ..grid import ParameterGrid, Tiling
from .base import Block, Reducer, State


@dataclasses.dataclass(frozen=True, repr=False)
class Statistics(Tabulated):
    """An output over the points that were kept. `std` divides by `count`. With no points, all but `count` are NaN."""

    output: str
    count: int
    min: Any
    max: Any
    mean: Any
    std: Any

    def _headline(self) -> str:
        return f"{self.output!r} over {self.count:,} points"

    def _table(self) -> pd.DataFrame:
        figures = {name: np.ravel(getattr(self, name)) for name in ("min", "max", "mean", "std")}
        return pd.DataFrame(figures, index=[str(list(element) or "") for element in np.ndindex(np.shape(self.mean))])


class Summary(Reducer):
    """The `count`, `min`, `max`, `mean` and `std` of `output`, which may be an array at each point.

    Example:
        `ej.Summary("deaths", where=lambda point: point["error"] < 0.3)`

    Attributes:
        output: the output's name.
        where: keeps only the points for which it is true. It gets a dict of one point's outputs and axis values.
    """

    needs_scalar = False

    def start(self, grid: ParameterGrid, tiling: Tiling, outputs: dict[str, Any]) -> State:
        # Each lane keeps statistics of its own, so that a block costs only elementwise operations.
        lanes = (tiling.width, tiling.lanes)
        zero = jnp.zeros((*outputs[self.output].shape, *lanes))
        return {"count": jnp.zeros(lanes), "mean": zero, "squares": zero, "min": zero + jnp.inf, "max": zero - jnp.inf}

    def update(self, state: State, block: Block, keep: Array, grid: ParameterGrid) -> State:
        x = block.outputs[self.output]
        keep_x = jnp.broadcast_to(keep, x.shape)
        before = jnp.broadcast_to(state["count"], x.shape)
        deviation = jnp.where(keep_x, x - state["mean"], 0)
        shift = deviation / (before + 1)  # Welford's update.
        return {
            "count": jnp.where(keep, state["count"] + 1, state["count"]),
            "mean": state["mean"] + shift,
            "squares": state["squares"] + deviation * shift * before,
            "min": jnp.where(keep_x & (x < state["min"]), x, state["min"]),
            "max": jnp.where(keep_x & (x > state["max"]), x, state["max"]),
        }

    def finish(self, state: State) -> State:
        lanes = (-2, -1)
        count = state["count"].sum()
        weights = jnp.broadcast_to(state["count"], state["mean"].shape)
        mean = jnp.sum(weights * state["mean"], lanes, keepdims=True) / jnp.maximum(count, 1)
        return {
            "count": count.astype(jnp.int64),
            "mean": mean[..., 0, 0],
            "squares": jnp.sum(state["squares"] + weights * (state["mean"] - mean) ** 2, lanes),
            "min": state["min"].min(lanes),
            "max": state["max"].max(lanes),
        }

    def merge(self, earlier: State, later: State) -> State:
        count = earlier["count"] + later["count"]
        gap = later["mean"] - earlier["mean"]
        share = later["count"] / max(count, 1)
        return {
            "count": count,
            "mean": earlier["mean"] + gap * share,
            "squares": earlier["squares"] + later["squares"] + gap**2 * share * earlier["count"],
            "min": np.minimum(earlier["min"], later["min"]),
            "max": np.maximum(earlier["max"], later["max"]),
        }

    def result(self, state: State, grid: ParameterGrid) -> Statistics:
        count = int(state["count"])
        figures = [state["min"], state["max"], state["mean"], np.sqrt(state["squares"] / max(count, 1))]
        figures = [np.where(count > 0, figure, np.nan) for figure in figures]
        return Statistics(self.output, count, *(figure.item() if figure.ndim == 0 else figure for figure in figures))


@dataclasses.dataclass(frozen=True, repr=False)
class HistogramCounts(Tabulated):
    """`counts` between consecutive `edges`, as in `numpy.histogram`, and how many fell `below` and `above` them."""

    output: str
    edges: np.ndarray
    counts: np.ndarray
    below: int
    above: int

    def quantile(self, q: ArrayLike) -> np.ndarray | float:
        """Quantiles of all kept points, right to within a bin. One that lies outside the bins is an error."""
        q = np.asarray(q, dtype=float)
        running = self.below + np.append(0, np.cumsum(self.counts))
        rank = q * (running[-1] + self.above)
        if not (self.counts.any() and np.all((running[0] <= rank) & (rank <= running[-1]))):
            raise ValueError(
                f"Quantile {q} must be between 0 and 1 and lie inside the bins: {self._headline()}. Widen them."
            )
        holder = np.maximum(np.searchsorted(running[1:], rank), np.argmax(self.counts > 0))
        return self.edges[holder] + np.diff(self.edges)[holder] * (rank - running[holder]) / self.counts[holder]

    def _headline(self) -> str:
        bins = f"{self.counts.size} bins from {self.edges[0]:g} to {self.edges[-1]:g}"
        return f"{self.output!r}: {self.counts.sum():,} in {bins}, {self.below:,} below, {self.above:,} above"


def _as_edges(bins: ArrayLike) -> np.ndarray:
    edges = np.asarray(copied("bins", bins), dtype=float)
    if edges.ndim != 1 or edges.size < 2 or not np.all(np.diff(edges) > 0):
        raise ValueError(f"bins must be increasing edges, such as np.linspace(0, 1, 101), not {bins!r}.")
    return edges


class Histogram(Reducer):
    """Counts of `output` between the edges `bins`. Its result has `counts`, `below`, `above` and `quantile(q)`.

    The edges must be given, since a stream's range is not known in advance. `where` is as for `Summary`.
    """

    bins: Any = eqx.field(default=None, converter=_as_edges)

    def start(self, grid: ParameterGrid, tiling: Tiling, outputs: dict[str, Any]) -> State:
        return {"counts": jnp.zeros(self.bins.size + 1, jnp.int64)}

    def update(self, state: State, block: Block, keep: Array, grid: ParameterGrid) -> State:
        x = block.outputs[self.output]
        slot = jnp.searchsorted(self.bins, x, side="right", method="scan_unrolled") - (x == self.bins[-1])
        return {"counts": state["counts"].at[slot].add(keep.astype(jnp.int64))}

    def merge(self, earlier: State, later: State) -> State:
        return {"counts": earlier["counts"] + later["counts"]}

    def result(self, state: State, grid: ParameterGrid) -> HistogramCounts:
        counts = state["counts"]
        return HistogramCounts(self.output, self.bins, counts[1:-1], int(counts[0]), int(counts[-1]))
