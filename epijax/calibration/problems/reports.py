"""An observation made concrete: checked values of one group, at times in days."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from ...errors import unknown_name
from ...simulation import Trajectory
from .observation import Observation
from .reporting import delay_shares, longest_delay, weekday_factors
from .settings import Params, resolve

ALL_GROUPS = "all"


@dataclasses.dataclass(frozen=True, eq=False)
class Reports:
    """Values at `times`. An increment is the change since the matching time in `since`."""

    source: Observation
    group: str
    column: int | None
    start: pd.Timestamp | None
    times: np.ndarray
    since: np.ndarray | None
    values: np.ndarray
    weights: np.ndarray

    @property
    def target(self) -> str:
        return self.source.name or self.source.series

    @property
    def label(self) -> str:
        return self.target if self.column is None else f"{self.target}[{self.group}]"

    @property
    def index(self) -> pd.Index:
        """The times as the user thinks of them: dates, or days."""
        if self.start is None:
            return pd.Index(self.times, name="time")
        return pd.DatetimeIndex(self.start + pd.to_timedelta(self.times, unit="D"), name="date")

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def parameters_by_group(self) -> set[str]:
        """The parameters that may have an element for each group."""
        return {name for name in (self.source.fraction, *vars(self.source.noise).values()) if isinstance(name, str)}

    def needed_times(self) -> np.ndarray:
        ends = self.times if self.since is None else np.append(self.times, self.since)
        return self._lagged(ends).ravel()

    def expected(self, run: Trajectory, run_times: np.ndarray, params: Params) -> Array:
        """The mean of each report, from a run at times that include `needed_times`."""
        source, series = self.source, run[self.source.series]
        if series.ndim == 2:
            series = series.sum(axis=1) if self.column is None else series[:, self.column]

        def reported(times: np.ndarray) -> Array:
            lagged = series[np.searchsorted(run_times, self._lagged(times))]
            return lagged[:, 0] if source.delay is None else lagged @ delay_shares(source.delay, params)

        mean = reported(self.times) if self.since is None else reported(self.times) - reported(self.since)
        if source.weekday is not None:
            days = np.floor(self.times).astype(int) + (0 if self.start is None else self.start.day_of_week)
            mean *= weekday_factors(source.weekday, params)[days % 7]
        return mean * resolve(source.fraction, self.own(params))

    def own(self, params: Params) -> Params:
        """The parameters, with this group's element of a fraction or a noise level that has one for each group."""
        settings = self.parameters_by_group
        if self.column is None:
            return params
        return {
            name: value[self.column] if name in settings and np.ndim(value) else value for name, value in params.items()
        }

    def continued(self, until: float) -> "Reports":
        """The reports still to come, at the usual spacing and with the last one's noise."""
        spacing = float(np.median(np.diff(self.times))) if self.times.size > 1 else 1.0
        spacing = max(1.0, round(spacing)) if np.all(self.times % 1 == 0) else spacing
        times = self.times[-1] + spacing * np.arange(1, int((until - self.times[-1]) / spacing + 1e-9) + 1)
        since = None if self.since is None else times - spacing
        source = dataclasses.replace(self.source, noise=self.source.noise.for_rows(-1))
        return dataclasses.replace(
            self, source=source, times=times, since=since, values=times * np.nan, weights=np.ones_like(times)
        )

    def _lagged(self, times: np.ndarray) -> np.ndarray:
        # Before t = 0 a series is taken to stand still.
        return np.maximum(times[:, None] - np.arange(longest_delay(self.source.delay) + 1), 0).round(9)


def reports_of(
    source: Observation, groups: Sequence[str | int] | None, start: pd.Timestamp | None, counts_only: bool
) -> Iterator[Reports]:
    """An observation's reports, a set for each of its groups."""
    days = _days(source, start)
    order = np.argsort(days, kind="stable")
    times, dates = days[order], source.data.index[order]
    if (repeated := np.diff(times) == 0).any():
        raise ValueError(
            f"data for {source.series!r} has several rows for {_listed(dates[1:][repeated])}. Sum or drop them."
        )
    since = _interval_starts(times) if source.increments else None
    if source.weekday is not None and (since is None or np.any(np.diff(times) != 1)):
        raise ValueError("weekday needs increments=True and a row for every day. Fill the gaps with data.asfreq('D').")
    weights = np.broadcast_to(np.asarray(source.weight, dtype=float), days.shape)[order]

    source = dataclasses.replace(source, noise=source.noise.for_rows(order))

    columns = source.data.items() if isinstance(source.data, pd.DataFrame) else [(source.group, source.data)]
    for group, data in columns:
        values = _values(source, data.iloc[order], times, counts_only and source.noise.is_count)
        column = _column(group, groups)
        label = ALL_GROUPS if column is None or groups is None else str(groups[column])
        yield Reports(source, label, column, start, times, since, values, weights)


def _days(source: Observation, start: pd.Timestamp | None) -> np.ndarray:
    index, name = source.data.index, source.series
    if index.inferred_type in ("date", "datetime", "datetime64"):
        if start is None:
            raise ValueError(f"data for {name!r} is indexed by dates, so the problem needs start=, the date of t = 0.")
        index = (pd.DatetimeIndex(index).tz_localize(None) - start) / pd.Timedelta(days=1)
    if not pd.api.types.is_numeric_dtype(index) or not np.isfinite(index.to_numpy(dtype=float)).all():
        raise ValueError(
            f"data for {name!r} must be indexed by days or dates, none missing, not "
            f"{list(index[:3])}. See pd.to_datetime, or for periods .to_timestamp(how='end').normalize()."
        )
    days = index.to_numpy(dtype=float)
    if (days < 0).any():
        raise ValueError(
            f"data for {name!r} has rows before the start ({start.date() if start else 'day 0'}): "
            f"{_listed(source.data.index[days < 0])}. Drop them, or start earlier."
        )
    return days


def _interval_starts(times: np.ndarray) -> np.ndarray:
    gaps = np.diff(times)
    first = times[0] - gaps[0] if gaps.size and times[0] > gaps.max() else 0.0
    return np.append(first, times[:-1])


def _values(source: Observation, data: pd.Series, times: np.ndarray, are_counts: bool) -> np.ndarray:
    name = source.series
    try:
        values = np.array(data.to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"data for {name!r} must be numbers: {error}.") from None
    if np.isinf(values).any():
        raise ValueError(
            f"data for {name!r} is infinite on {_listed(data.index[np.isinf(values)])}. Use NaN for missing."
        )
    if source.increments and times[0] == 0:
        if abs(values[0]) > 0:
            raise ValueError(
                f"The increment of {name!r} on {_listed(data.index[:1])} covers time before the start. "
                "The index counts days, and each row ends its interval. Start one interval earlier, or drop that row."
            )
        values[0] = np.nan
    if np.isnan(values).all():
        raise ValueError(f"All values of {name!r} are missing.")
    if are_counts and (values < 0).any():
        raise ValueError(
            f"{name!r} has negative counts on {_listed(data.index[values < 0])}, which "
            f"{type(source.noise).__name__} noise "
            "cannot give. Mark such corrections missing with data.where(data >= 0), or use ej.Gaussian noise."
        )
    return values


def _column(group: Any, groups: Sequence[str | int] | None) -> int | None:
    if group is None:
        return None
    if groups is None:
        raise ValueError(f"Unknown group {group!r}: the model has no groups. Give data as a Series, and no group=.")
    if str(group) in (names := list(map(str, groups))):
        return names.index(str(group))
    if isinstance(group, int | np.integer) and 0 <= group < len(groups):
        return int(group)
    raise unknown_name("group", group, groups)


def _listed(index: pd.Index) -> str:
    shown = [str(when).removesuffix(" 00:00:00") if hasattr(when, "year") else f"day {when:g}" for when in index[:8]]
    return ", ".join(shown) + (f" and {len(index) - 8} more" if len(index) > 8 else "")
