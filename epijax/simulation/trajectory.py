"""The result of a simulation."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from ..errors import unknown_name
from ..tracing.jaxprs import is_traced
from .status import Solved

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class SeriesByName(Solved):
    """A solve's series, looked up as `result["I"]`."""

    _series: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str | int, ...] | None = eqx.field(static=True)

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise unknown_name("series", name, self.names)
        return self._series[name]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def _dataset(self, coords: dict[str, Any]) -> "xr.Dataset":
        import xarray as xr

        batch = ["batch" if self.status.ndim == 1 else f"batch_{axis}" for axis in range(self.status.ndim)]
        coords = coords | ({"group": list(self.groups)} if self.groups else {})
        variables = {name: ([*batch, *coords], np.asarray(self[name])) for name in self.names}
        status = {"status": (batch, np.asarray(self.status))} if batch else {}
        return xr.Dataset(variables, coords | status, attrs={"message": self.message})


class Trajectory(SeriesByName):
    """A model's series in time. `run["I"]` is an array (time, group), or (time,) if there are no groups.

    The series are the compartments; "infections", new since t = 0; "cases", all who have become infectious, those who
    already had at t = 0 included; and the running total of each named flow. `vmap` adds its axes in front.
    """

    times: Array

    def to_xarray(self, start: Any = None) -> "xr.Dataset":
        """A Dataset over "time" and "group". With `start`, the date of t = 0, times are dates."""
        import pandas as pd

        rows = np.asarray(self.times).reshape(-1, self.times.shape[-1])
        if (rows != rows[0]).any():
            raise ValueError("The runs of this batch have different times, so they share no axis. Use run.times.")
        time = rows[0] if start is None else pd.Timestamp(start) + pd.to_timedelta(rows[0], unit="D")
        return self._dataset({"time": time})

    def to_pandas(self, start: Any = None) -> "pd.DataFrame":
        """A DataFrame with a column for each series, indexed by time and, if there are groups, by group."""
        dataset = self.to_xarray(start)
        return dataset.to_dataframe(dim_order=dataset[self.names[0]].dims)

    def __repr__(self) -> str:
        groups = f", groups: {', '.join(map(str, self.groups))}" if self.groups else ""
        shape = f"{self.times.shape[-1]} times" + (f", batch {self.status.shape}" if self.status.ndim else "")
        failure = "" if is_traced(self.status) or np.all(self.ok) else f"\nFailed: {self.message}"
        return f"Trajectory({shape}{groups}; series: {', '.join(self.names)}){failure}"
