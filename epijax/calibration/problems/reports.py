"""An observation made concrete: checked values of some groups, at times in days."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...data.spacing import dates_from, monthly_step, usual_spacing
from ...simulation import Trajectory
from .coverage import Coverage
from .observation import Observation
from .reporting import delay_shares, longest_delay, weekday_factors
from .settings import Params, resolve
from .surveys import Binomial


@dataclasses.dataclass(frozen=True, eq=False)
class Reports:
    """Values at `times`. An increment is the change since the matching time in `since`. A survey samples `whole`.

    `is_total` says that the values are a running total. `fractions` weigh the groups before they are summed.
    """

    source: Observation
    coverage: Coverage
    whole: tuple[str, ...]
    start: pd.Timestamp | None
    times: np.ndarray
    since: np.ndarray | None
    values: np.ndarray
    weights: np.ndarray
    is_total: bool = False
    fractions: np.ndarray | None = None

    @property
    def target(self) -> str:
        return self.source.name or self.source.series

    @property
    def group(self) -> str:
        return self.coverage.label

    @property
    def label(self) -> str:
        return self.target if self.coverage.mask is None else f"{self.target}[{self.group}]"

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
    def filled(self) -> np.ndarray:
        """The values, with the largest standing in for those that are missing, since the noise can give that."""
        return np.where(self.present, self.values, np.nanmax(self.values))

    @property
    def parameters_by_group(self) -> set[str]:
        """The parameters that may have an element for each group."""
        return {name for name in (self.source.fraction, *self.source.noise.settings.values()) if isinstance(name, str)}

    def needed_times(self) -> np.ndarray:
        ends = self.times if self.since is None else np.append(self.times, self.since)
        return self._lagged(ends).ravel()

    def expected(self, run: Trajectory, run_times: np.ndarray, params: Params) -> Array:
        """The mean of each report, from a run at times that include `needed_times`."""
        source = self.source
        series = run[source.series]
        series = self.coverage.total(series if self.fractions is None else series * self.fractions[None])

        def reported(times: np.ndarray) -> Array:
            lagged = series[np.searchsorted(run_times, self._lagged(times))]
            return lagged[:, 0] if source.delay is None else lagged @ delay_shares(source.delay, params)

        mean = reported(self.times) if self.since is None else reported(self.times) - reported(self.since)
        if source.weekday is not None:
            days = np.floor(self.times).astype(int) + (0 if self.start is None else self.start.day_of_week)
            mean *= weekday_factors(source.weekday, params)[days % 7]
        mean *= resolve(source.fraction, self.own(params))
        if not isinstance(source.noise, Binomial):
            return mean
        rows = np.searchsorted(run_times, self._lagged(self.times)[:, 0])
        whole: Any = sum(self.coverage.total(run[name])[rows] for name in self.whole) if self.whole else source.noise.of
        return source.noise.positives(mean / whole, self.own(params))

    def log_likelihood(self, mean: Array, params: Params) -> Any:
        """The weighted term of each report, zero where it is missing."""
        # Where a report is missing, the mean may be one that the noise cannot take.
        mean = jnp.where(self.present, mean, self.filled)
        terms = self.source.noise.log_likelihood(self.filled, mean, self.own(params))
        return self.weights * self.present * terms

    def variance(self, mean: np.ndarray, params: Params) -> np.ndarray:
        return self.source.noise.variance(mean, self.own(params))

    def own(self, params: Params) -> Params:
        """The parameters, with this group's element of a fraction or a noise level that has one for each group."""
        element = self.coverage.element
        settings = set() if element is None else self.parameters_by_group
        return {
            name: value[element] if name in settings and np.ndim(value) else value for name, value in params.items()
        }

    def continued(self, until: float) -> "Reports":
        """The reports still to come, at the usual spacing and with the last one's noise."""
        dates = self.index
        if isinstance(dates, pd.DatetimeIndex) and (step := monthly_step(dates)):
            last = dates.max()
            due = dates_from(last, step, last + pd.Timedelta(days=until - self.times[-1]))
            times = self.times[-1] + np.asarray((due - last) / pd.Timedelta(days=1))
            return self.at(times[1:], np.diff(times))
        spacing = usual_spacing(self.times)
        times = self.times[-1] + spacing * np.arange(1, int((until - self.times[-1]) / spacing + 1e-9) + 1)
        return self.at(times, spacing)

    def at(self, times: np.ndarray, window: float | np.ndarray) -> "Reports":
        """Reports that are not there, with the last one's noise. An increment covers `window` days."""
        last = np.flatnonzero(self.present)[-1] if isinstance(self.source.noise, Binomial) else -1
        source = dataclasses.replace(self.source, noise=self.source.noise.for_rows(last))
        since = None if self.since is None else times - window
        return dataclasses.replace(
            self, source=source, times=times, since=since, values=times * np.nan, weights=np.ones_like(times)
        )

    def _lagged(self, times: np.ndarray) -> np.ndarray:
        # Before t = 0 a series is taken to stand still.
        return np.maximum(times[:, None] - np.arange(longest_delay(self.source.delay) + 1), 0).round(9)
