"""Where chunks' results go: into reducers, or into memory.

A sink's `add` returns a new state, and what else it writes it can write twice. So a sweep that is interrupted at any
moment still holds a state that matches its count of chunks.
"""

import abc
import html
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ..support.errors import unknown_name
from .job import Job

if TYPE_CHECKING:
    import xarray as xr

State = dict[str, Any]


class Sink(abc.ABC):
    destination: ClassVar[str]  # Checkpoints store it.

    def __init__(self, job: Job) -> None:
        self.job = job

    def resume(self, state: State | None) -> None:  # noqa: B027 (most sinks need not)
        """Get ready to go on from a checkpoint's state, or to begin if there is none."""

    @abc.abstractmethod
    def add(self, state: State | None, chunk: State, rows: slice) -> State:
        """Take the next chunk, whose points are `rows` in the order of the tiling."""

    @abc.abstractmethod
    def result(self, state: State, failed: int) -> Any: ...


class Reductions(dict[str, Any]):
    """Each reducer's result by name. `points` counts the grid, and `failed` those of its points that failed."""

    points: int
    failed: int

    def _headline(self) -> str:
        return f"Sweep of {self.points:,} points, {self.failed:,} failed"

    def __repr__(self) -> str:
        parts = [f"{name}: " + repr(result).replace("\n", "\n  ") for name, result in self.items()]
        return "\n".join([self._headline(), *parts])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:  # IPython would print a dict's items.
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        parts = [f"<h4>{html.escape(str(name))}</h4>{result._repr_html_()}" for name, result in self.items()]
        return "".join([f"<p>{self._headline()}</p>", *parts])


class ReducedSink(Sink):
    destination = "reducers"

    def __init__(self, job: Job, order: list[str]) -> None:
        super().__init__(job)
        self.reducers = {name: (job.reducers or {})[name] for name in order}

    def add(self, state: State | None, chunk: State, rows: slice) -> State:
        if state is None:
            return chunk["reduced"]
        return {name: reducer.merge(state[name], chunk["reduced"][name]) for name, reducer in self.reducers.items()}

    def result(self, state: State, failed: int) -> Reductions:
        results = Reductions(
            {name: reducer.result(state[name], self.job.grid) for name, reducer in self.reducers.items()}
        )
        results.points, results.failed = self.job.grid.size, failed
        return results


class LabelledSink(Sink):
    """A sink that keeps every output, as a Dataset."""

    def __init__(self, job: Job, table_index: pd.Index | None, dims: Mapping[str, Any]) -> None:
        super().__init__(job)
        grid = job.grid
        if clashes := job.outputs.keys() & {*grid.names, *grid.dimensions}:
            raise ValueError(f"fn's output {clashes.pop()!r} has the name of an axis. Rename one of them.")
        self.own_axes = {name: [f"{name}_dim_{axis}" for axis in range(out.ndim)] for name, out in job.outputs.items()}
        self.coords: dict[str, Any] = {
            name: (grid.dimensions[grid.dimension_of(name)], grid.labels(name)) for name in grid.names
        }
        for name, axes in dims.items():
            self._name_axes(name, axes)
        self.order = (*job.tiling.unshared, *job.tiling.shared)
        self.tiled_shape = tuple(grid.shape[dimension] for dimension in self.order)
        if table_index is not None and table_index.nlevels == 1 and "point" not in grid.names:
            self.coords["point"] = table_index.to_numpy()

    def _name_axes(self, output: str, axes: Any) -> None:
        if output not in self.job.outputs:
            raise unknown_name("output in dims", output, self.job.outputs)
        shape, self.own_axes[output] = self.job.outputs[output].shape, [axes] if isinstance(axes, str) else list(axes)
        if len(set(self.own_axes[output]) - set(self.job.grid.dimensions)) != len(shape):
            raise ValueError(f"dims[{output!r}] must give a new name to each axis of shape {shape}.")
        if isinstance(axes, Mapping):
            if (counts := tuple(map(len, axes.values()))) != shape:
                raise ValueError(f"dims[{output!r}] has {counts} labels for an output of shape {shape}.")
            self.coords |= {axis: np.asarray(list(labels)) for axis, labels in axes.items()}

    def dimensions_of(self, output: str) -> tuple[str, ...]:
        return (*self.job.grid.dimensions, *self.own_axes[output])

    def in_grid_order(self, values: np.ndarray) -> np.ndarray:
        """An array whose leading axes are in the order of the tiling, with them in the order of the grid."""
        return np.moveaxis(values, range(len(self.order)), self.order)


class MemorySink(LabelledSink):
    destination = "memory"

    def __init__(self, job: Job, table_index: pd.Index | None, dims: Mapping[str, Any]) -> None:
        super().__init__(job, table_index, dims)
        size = job.grid.size * sum(output.size * output.dtype.itemsize for output in job.outputs.values())
        if size > (allowed := _physical_memory() / 4):
            raise ValueError(
                f"The outputs of {job.grid.size:,} points take {size / 1e9:,.1f} GB, more than a quarter of this "
                f"machine's memory ({allowed / 1e9:.1f} GB). Stream them with reduce={{'best': ej.Best(...)}}, "
                "or write them to disk with store='outputs.zarr'."
            )
        self.arrays = {name: np.empty((job.grid.size, *out.shape), out.dtype) for name, out in job.outputs.items()}

    def resume(self, state: State | None) -> None:
        for name, done in (state or {}).items():
            self.arrays[name][: len(done)] = done

    def add(self, state: State | None, chunk: State, rows: slice) -> State:
        for name, array in self.arrays.items():
            array[rows] = chunk["outputs"][name][: rows.stop - rows.start]
        return {name: array[: rows.stop] for name, array in self.arrays.items()}

    def result(self, state: State, failed: int) -> "xr.Dataset":
        import xarray as xr

        variables = {
            name: (self.dimensions_of(name), self.in_grid_order(array.reshape(*self.tiled_shape, *array.shape[1:])))
            for name, array in self.arrays.items()
        }
        return xr.Dataset(variables, self.coords, attrs={"failed": failed})


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows.
        return 16e9
