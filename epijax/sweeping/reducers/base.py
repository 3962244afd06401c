"""What every reducer does."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...support.errors import unknown_name
from ..grid import ParameterGrid, Tiling
from ..whole_numbers import captured_with_whole_numbers

State = dict[str, Any]
NO_INDEX = np.iinfo(np.int64).max


@dataclasses.dataclass(frozen=True)
class Block:
    """One block's outputs, in 64 bits, each of shape (*its own, width, lanes)."""

    outputs: dict[str, Array]
    tiling: Tiling
    places: list[Array]

    def place(self, dimension: int) -> Array:
        """Each point's place along one dimension of the grid."""
        place = self.places[dimension].astype(jnp.int64)
        place = place[:, None] if dimension in self.tiling.shared else place[None, :]
        return jnp.broadcast_to(place, (self.tiling.width, self.tiling.lanes))

    def index(self) -> Array:
        """Each point's index in the grid."""
        shape = self.tiling.shape
        return jnp.asarray(sum(self.place(d) * math.prod(shape[d + 1 :]) for d in range(len(shape))))


class Reducer(eqx.Module):
    """Folds blocks into a small state on the device. The states of chunks are then merged, in order, on the host."""

    needs_scalar: ClassVar[bool] = True

    output: str = eqx.field(default="value", static=True)
    where: Callable[[Any], Any] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def start(self, grid: ParameterGrid, tiling: Tiling, outputs: dict[str, Any]) -> State:
        """The state before any point, given the outputs' shapes at one point."""

    @abc.abstractmethod
    def update(self, state: State, block: Block, keep: Array, grid: ParameterGrid) -> State:
        """The state after the points of a block for which `keep` holds."""

    def finish(self, state: State) -> State:
        """What leaves the device at the end of a chunk."""
        return state

    @abc.abstractmethod
    def merge(self, earlier: State, later: State) -> State: ...

    @abc.abstractmethod
    def result(self, state: State, grid: ParameterGrid) -> Any: ...

    def prepare(self, grid: ParameterGrid, point: dict[str, Any], outputs: dict[str, Any]) -> Self:
        """Check the reducer against a function's outputs, and trace its filter."""
        kind = type(self).__name__
        where = self.where
        if self.output not in outputs:
            raise unknown_name(f"output for {kind}", self.output, outputs)
        if self.needs_scalar and outputs[self.output].shape:
            raise ValueError(
                f"{kind} needs one number a point, but {self.output!r} has shape {outputs[self.output].shape}."
            )
        if where is None:
            return self
        if not callable(where):
            raise ValueError(
                f"where must be a function, such as lambda outputs: outputs['error'] < 0.3, not {where!r}."
            )
        axes = {name: values for name, values in grid.values.items() if name not in outputs}
        traced = captured_with_whole_numbers(lambda values: jnp.asarray(where(_ByName(values))), point | outputs, axes)
        if (kept := traced.program.outputs).shape or kept.dtype != bool:
            raise ValueError(f"where must give one True or False a point, not {kept.dtype} of shape {kept.shape}.")
        return eqx.tree_at(lambda reducer: reducer.where, self, traced)

    def signature(self) -> str:
        """Its settings, but for the filter, as text."""
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        settings["where"] = self.where is not None
        return f"{type(self).__name__}{ {name: np.asarray(value).tolist() for name, value in settings.items()} }"


class _ByName(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("output or axis in where", name, self)
