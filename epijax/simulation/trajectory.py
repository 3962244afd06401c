"""The result of a simulation."""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import pandas as pd
from jax import Array

from ..models.labels import group_position
from ..support.display import Tabulated
from ..support.errors import unknown_name
from ..support.messages import abridged
from ..tracing import is_traced
from .status import Solved

if TYPE_CHECKING:
    import xarray as xr


class SeriesByName(Tabulated, Solved):
    """A solve's series, looked up as `result["I"]`, or for one group as `result["I", "Manhattan"]`."""

    names: tuple[str, ...] = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str | int, ...] | None = eqx.field(static=True)

    def __getitem__(self, key: str | tuple[str, str | int]) -> Array:
        if isinstance(key, tuple):
            return self[key[0]][..., group_position(key[1], self.groups)]
        if key not in self.names:
            raise unknown_name("series", key, self.names)
        return self._series[key]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    @abc.abstractmethod
    def _overview(self) -> pd.DataFrame: ...

    def _size(self) -> list[str]:
        return []

    def _headline(self) -> str:
        groups = [f"groups: {abridged(map(str, self.groups))}"] if self.groups else []
        batch = [f"batch {self.status.shape}"] if self.status.ndim else []
        parts = [*batch, *self._size(), *groups, f"series: {', '.join(self.names)}"]
        failure = "" if is_traced(self.status) or np.all(self.ok) else f" Failed: {self.message}"
        return f"{type(self).__name__}({'; '.join(parts)}){failure}"

    def _table(self) -> pd.DataFrame | None:
        return None if is_traced(self) or self.status.ndim or not self.ok else self._overview()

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
        """A Dataset over "time" and "group". With `start`, the date of t = 0, it is over "date" instead."""
        rows = np.asarray(self.times).reshape(-1, self.times.shape[-1])
        if (rows != rows[0]).any():
            raise ValueError("The runs of this batch have different times, so they share no axis. Use run.times.")
        if start is None:
            return self._dataset({"time": rows[0]})
        return self._dataset({"date": pd.Timestamp(start) + pd.to_timedelta(rows[0], unit="D")})

    def to_pandas(self, start: Any = None) -> pd.DataFrame:
        """A DataFrame with a column for each series, indexed by time or date and, if there are groups, by group."""
        dataset = self.to_xarray(start)
        return dataset.to_dataframe(dim_order=dataset[self.names[0]].dims)

    def _size(self) -> list[str]:
        return [f"{self.times.shape[-1]} times"]

    def _overview(self) -> pd.DataFrame:
        totals = {name: np.asarray(self[name]).reshape(self.times.size, -1).sum(axis=1) for name in self.names}
        table = pd.DataFrame(totals, np.asarray(self.times))
        columns = {"first": table.iloc[0], "highest": table.max(), "on day": table.idxmax(), "last": table.iloc[-1]}
        return pd.DataFrame(columns).round(2).rename_axis(columns="all groups" if self.groups else None)
