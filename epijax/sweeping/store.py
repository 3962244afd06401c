"""Streaming full outputs to a Zarr store."""

import math
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..support.errors import require_extra
from ..support.files import PathLike
from .job import Job
from .sinks import LabelledSink, State

if TYPE_CHECKING:
    import xarray as xr

_VALUES_PER_SLAB = 2**20


class ZarrSink(LabelledSink):
    """Writes slabs: boxes of the grid that are contiguous in the order of the tiling. Each is one Zarr chunk.

    Its state holds the rows that do not yet fill a slab, and a token that ties a checkpoint to this very store.
    """

    destination = "store"

    def __init__(
        self, job: Job, table_index: pd.Index | None, dims: Mapping[str, Any], path: PathLike, resumable: bool
    ) -> None:
        super().__init__(job, table_index, dims)
        self.zarr = require_extra("zarr", "store=")
        self.path, self.resumable = Path(path), resumable
        self.identity = {part: job.fingerprints()[part] for part in ("grid", "function", "data")}
        room = max(1, _VALUES_PER_SLAB // max(max(1, output.size) for output in job.outputs.values()))
        self.slab = tuple(
            max(1, min(size, room // math.prod(self.tiled_shape[axis + 1 :])))
            for axis, size in enumerate(self.tiled_shape)
        )

    def resume(self, state: State | None) -> None:
        held = dict(self.zarr.open_group(self.path, mode="r").attrs) if (self.path / ".zattrs").is_file() else {}
        if state is not None and held.get("epijax_token") != str(state["token"]):
            raise ValueError(f"The checkpoint belongs to another store than {self.path}. Delete it to start again.")
        if state is None:
            is_ours = self.resumable and held.get("epijax_sweep") == self.identity
            if self.path.exists() and not is_ours and (self.path.is_file() or any(self.path.iterdir())):
                raise ValueError(f"store {self.path} exists already. Delete it, or choose another path.")
            self._create()
        self.group = self.zarr.open_group(self.path, mode="r+")

    def add(self, state: State | None, chunk: State, rows: slice) -> State:
        pending = {name: values[: rows.stop - rows.start] for name, values in chunk["outputs"].items()}
        if state is not None:
            pending = {name: np.concatenate([state["pending"][name], values]) for name, values in pending.items()}
        written = rows.stop - len(next(iter(pending.values())))
        while written < rows.stop:
            corner = np.unravel_index(written, self.tiled_shape)
            box = [
                min(side, size - start) for side, size, start in zip(self.slab, self.tiled_shape, corner, strict=True)
            ]
            if written + (count := math.prod(box)) > rows.stop:
                break
            region = self._by_dimension([slice(start, start + side) for start, side in zip(corner, box, strict=True)])
            for name, values in pending.items():
                self.group[name][region] = self.in_grid_order(values[:count].reshape(*box, *values.shape[1:]))
            pending, written = {name: values[count:] for name, values in pending.items()}, written + count
        return {"pending": pending, "token": np.array(self.group.attrs["epijax_token"])}

    def result(self, state: State, failed: int) -> "xr.Dataset":
        import xarray as xr

        self.group.attrs.update({"failed": failed, "complete": True})
        return xr.open_zarr(self.path, chunks=None, consolidated=False)

    def _by_dimension(self, tiled: Any) -> tuple[Any, ...]:
        return tuple(tiled[self.order.index(dimension)] for dimension in range(len(self.order)))

    def _create(self) -> None:
        import xarray as xr

        # Zarr's format 2 has a fixed specification for all that xarray writes, and every reader takes it.
        attrs = {"epijax_sweep": self.identity, "epijax_token": secrets.token_hex(8), "complete": False}
        xr.Dataset(coords=self.coords, attrs=attrs).to_zarr(self.path, mode="w", zarr_format=2, consolidated=False)
        group = self.zarr.open_group(self.path, mode="r+")
        for name, output in self.job.outputs.items():
            group.create_array(
                name,
                shape=(*self.job.grid.shape, *output.shape),
                chunks=(*self._by_dimension(self.slab), *output.shape),
                dtype=output.dtype,
                fill_value=np.nan,
                attributes={"_ARRAY_DIMENSIONS": self.dimensions_of(name)},
            )
