"""The result of a stochastic simulation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jax import Array

from ...models.types import Date
from ..trajectory import SeriesByName

if TYPE_CHECKING:
    import xarray as xr


class Ensemble(SeriesByName):
    """Many runs of a model. `runs["I"]` is an array (run, time, group), or (run, time) if there are no groups.

    The series are those of a `Trajectory`. If any run fails, all do. `vmap` adds its axes in front.

    Attributes:
        times: the days of its rows.
    """

    times: Array

    def to_xarray(self, start: Date | None = None) -> "xr.Dataset":
        """A Dataset over "run", "time" and the groups. `start`, the date of t = 0, makes "time" "date"."""
        rows = np.asarray(self.times).reshape(-1, self.times.shape[-1])
        if (rows != rows[0]).any():
            raise ValueError("The ensembles of this batch have different times, so they share no axis. Use .times.")
        runs = {"run": np.arange(self._runs)}
        if start is None:
            return self._dataset(runs | {"time": rows[0]})
        return self._dataset(runs | {"date": pd.Timestamp(start) + pd.to_timedelta(rows[0], unit="D")})

    def to_pandas(self, start: Date | None = None) -> pd.DataFrame:
        """A DataFrame with a column for each series, indexed by run, by time or date, and by group if there are any.

        Args:
            start: the date of t = 0, for dates in place of days.
        """
        dataset = self.to_xarray(start)
        return dataset.to_dataframe(dim_order=dataset[self.names[0]].dims)

    def quantile(
        self, q: float | Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975), start: Date | None = None
    ) -> "xr.Dataset":
        """Quantiles over the runs at each time, as `to_xarray` with "quantile" in place of "run".

        Args:
            q: the quantiles, from 0 to 1.
            start: the date of t = 0, for dates in place of days.
        """
        if not all(0 <= level <= 1 for level in np.atleast_1d(q)):
            raise ValueError(f"q must hold quantiles between 0 and 1, not {q!r}.")
        return self.to_xarray(start).quantile(np.asarray(q), "run", skipna=False)

    @property
    def _runs(self) -> int:
        return self[self.names[0]].shape[self.status.ndim]

    def _size(self) -> list[str]:
        return [f"{self._runs:,} runs", f"{self.times.shape[-1]} times"]

    def _overview(self) -> pd.DataFrame:
        last = {label: values[:, -1] for label, values in self._all_over_groups().items()}
        table = pd.DataFrame(last)
        columns = {"mean": table.mean()} | {f"{level:.0%}": table.quantile(level) for level in (0.05, 0.5, 0.95)}
        title = f"day {self.times[-1]:g}" + ", all groups" * bool(self.groups)
        return pd.DataFrame(columns).round(2).rename_axis(columns=title)
