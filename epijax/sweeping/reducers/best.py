"""Reducers that look for the lowest value. Ties go to the lowest index, so blocks and workers cannot change them."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from ...support.display import Tabulated
from ...support.errors import require_count, unknown_name
from ...support.limits import MOST_DRAWS
from ..grid import ParameterGrid, Tiling, fits_floats
from .base import NO_INDEX, Block, Reducer, State

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False)
class BestPoints(Tabulated):
    """The best point's axis values, outputs and flat index. With `k`, each is an array, best first.

    If no point qualified, they are NaN and the index is -1, or with `k` they are empty.
    """

    params: dict[str, Any]
    outputs: dict[str, Any]
    index: Any

    def to_pandas(self) -> pd.DataFrame:
        """A row for each point."""
        columns = self.params | self.outputs
        rows = {name: list(value) if np.ndim(self.index) else [value] for name, value in columns.items()}
        return pd.DataFrame(rows, index=pd.Index(np.atleast_1d(self.index), name="index"))

    def _headline(self) -> str:
        return f"The best {self.index.size} points" if np.ndim(self.index) else "The best point"

    def _table(self) -> pd.DataFrame:
        return self.to_pandas()


class Best(Reducer):
    """The point with the lowest `output`, or the `k` lowest. Its result has `params`, `outputs` and `index`.

    Example:
        `ej.sweep(score, grid, reduce={"best": ej.Best("error")})["best"].params`

    Attributes:
        output: the output's name.
        k: how many points to keep. With it the result holds arrays.
        maximize: look for the highest instead.
        where: keeps only the points for which it is true. It gets a dict of one point's outputs and axis values.
    """

    k: int | None = eqx.field(default=None, static=True)
    maximize: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.k is not None:
            require_count("k", self.k)

    def start(self, grid: ParameterGrid, tiling: Tiling, outputs: dict[str, Any]) -> State:
        k = require_count("k", min(self.k or 1, grid.size), most=MOST_DRAWS)
        empty = {name: jnp.full((*output.shape, k), jnp.nan) for name, output in outputs.items()}
        return {"score": jnp.full(k, jnp.inf), "index": jnp.full(k, NO_INDEX), "outputs": empty}

    def update(self, state: State, block: Block, keep: Array, grid: ParameterGrid) -> State:
        score = _scores(block.outputs[self.output], keep, self.maximize)

        def admit() -> State:
            entrants = {"score": score, "index": jnp.where(keep, block.index(), NO_INDEX), "outputs": block.outputs}
            both = jax.tree.map(lambda old, new: jnp.append(old, new.reshape(*old.shape[:-1], -1), -1), state, entrants)
            if state["score"].size == 1:  # Far quicker than a sort.
                winners = jnp.argmin(jnp.where(both["score"] == both["score"].min(), both["index"], NO_INDEX))[None]
            else:
                winners = jnp.lexsort((both["index"], both["score"]))[: state["score"].size]
            return jax.tree.map(lambda values: values[..., winners], both)

        return lax.cond(jnp.any(keep & (score <= state["score"][-1])), admit, lambda: state)

    def merge(self, earlier: State, later: State) -> State:
        both = jax.tree.map(lambda *values: np.concatenate(values, -1), earlier, later)
        winners = np.lexsort((both["index"], both["score"]))[: earlier["score"].size]
        return jax.tree.map(lambda values: values[..., winners], both)

    def result(self, state: State, grid: ParameterGrid) -> BestPoints:
        found = state["index"] != NO_INDEX
        if not found.any():
            warnings.warn(f"Best({self.output!r}) found no point: all failed or were filtered out.", stacklevel=4)
        outputs = {name: np.moveaxis(values, -1, 0) for name, values in state["outputs"].items()}
        if self.k is not None:
            index = state["index"][found]
            return BestPoints(grid.at(index), {name: values[found] for name, values in outputs.items()}, index)
        index = int(state["index"][0]) if found[0] else -1
        params = grid.at(index) if found[0] else dict.fromkeys(grid.names, np.float64("nan"))
        return BestPoints(_plain(params), _plain({name: values[0] for name, values in outputs.items()}), index)


class Profile(Reducer):
    """The lowest `output` at each value of the axis `along`.

    Its result is an `xarray.Dataset` along that axis, with the output and the other axes' values where it is reached.
    `maximize` and `where` are as for `Best`.
    """

    along: str = eqx.field(default="", static=True)
    maximize: bool = eqx.field(default=False, static=True, kw_only=True)

    def prepare(self, grid: ParameterGrid, point: dict[str, Any], outputs: dict[str, Any]) -> Self:
        if grid.is_table:
            raise ValueError("Profile needs a grid with axes. For a table of points, group its full outputs in pandas.")
        if self.along not in grid.names:
            raise unknown_name("axis for Profile's along=", self.along, grid.names)
        return super().prepare(grid, point, outputs)

    def start(self, grid: ParameterGrid, tiling: Tiling, outputs: dict[str, Any]) -> State:
        size = grid.shape[grid.dimension_of(self.along)]
        return {"score": jnp.full(size, jnp.inf), "index": jnp.full(size, NO_INDEX)}

    def update(self, state: State, block: Block, keep: Array, grid: ParameterGrid) -> State:
        score = _scores(block.outputs[self.output], keep, self.maximize)
        place = block.place(grid.dimension_of(self.along))
        lowest = state["score"].at[place].min(score)
        holders = jnp.where(state["score"] == lowest, state["index"], NO_INDEX)
        challengers = jnp.where(keep & (score == lowest[place]), block.index(), NO_INDEX)
        return {"score": lowest, "index": holders.at[place].min(challengers)}

    def merge(self, earlier: State, later: State) -> State:
        tied = later["score"] == earlier["score"]
        wins = np.where(tied, later["index"] < earlier["index"], later["score"] < earlier["score"])
        return jax.tree.map(lambda old, new: np.where(wins, new, old), earlier, later)

    def result(self, state: State, grid: ParameterGrid) -> "xr.Dataset":
        import xarray as xr

        found = state["index"] != NO_INDEX
        others = grid.at(np.where(found, state["index"], 0))
        columns = {self.output: -state["score"] if self.maximize else state["score"]}
        columns |= {name: values for name, values in others.items() if name != self.along and values.ndim == 1}
        variables = {name: (self.along, _masked(values, found)) for name, values in columns.items()}
        return xr.Dataset(variables, {self.along: grid.labels(self.along)}, attrs={"profile_of": self.output})


def _scores(values: Array, keep: Array, maximize: bool) -> Array:
    return jnp.where(keep, -values if maximize else values, jnp.inf)


def _masked(values: np.ndarray, found: np.ndarray) -> np.ndarray:
    """NaN where nothing was found. Whole numbers that floats would round stay whole."""
    if values.dtype.kind in "iu" and not fits_floats(values, float):
        return values if found.all() else np.where(found, values.astype(object), np.nan)
    return np.where(found, values, np.nan)


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value.item() if value.ndim == 0 else value for name, value in values.items()}
