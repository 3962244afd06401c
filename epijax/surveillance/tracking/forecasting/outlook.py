"""A forecast of all the tracked places, on the dates of their reports to come."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....data.spacing import monthly_step
from ....models import Model
from ....support.errors import SolveError
from ....support.running import on_threads
from ..place import PlaceEstimate, Setting
from .ahead import Forecaster
from .law import Law
from .learning import learnt_law
from .origins import Past, pasts_of
from .scenario import course_under

_RECENT_GAPS = 3


def dates_due(past: pd.DatetimeIndex, step: int, horizon: float) -> pd.DatetimeIndex:
    """At the data's usual spacing, or at their latest if they have settled on another that fits the horizon."""
    gaps = np.diff(past) // pd.Timedelta(days=step)
    has_settled = np.ptp(gaps[-_RECENT_GAPS:]) == 0 and gaps[-1] * step <= horizon
    days = step * int(gaps[-1] if has_settled else np.median(gaps))
    spacing = monthly_step(past) or f"{days}D"
    due = pd.date_range(past[-1], past[-1] + pd.Timedelta(days=horizon), freq=spacing, name="date")[1:]
    if due.empty:
        raise ValueError(f"No report falls due within horizon={horizon} days of the last. Look further ahead.")
    return due


class Outlook(NamedTuple):
    """The estimates, and all that was learnt from them of how they go on."""

    setting: Setting
    estimates: Mapping[str, PlaceEstimate]
    pasts: Mapping[str, Past]
    law: Law

    @classmethod
    def learnt(cls, setting: Setting, estimates: Mapping[str, PlaceEstimate]) -> "Outlook":
        pasts = pasts_of(setting, estimates)
        return cls(setting, estimates, pasts, learnt_law(setting, estimates, pasts))

    def reports(
        self, due: pd.DatetimeIndex, scenario: Callable[[Model], Model] | None, noise: bool, draws: int, seed: int
    ) -> np.ndarray:
        """An array (place, date, draw)."""
        grid = self.setting.grid
        ends = np.asarray((due - grid.dates[-1]).days) // grid.step
        steps = int(ends[-1])
        future = course_under(scenario, self.setting.course, grid.days, steps * grid.step)
        forecaster = Forecaster(self.setting, self.law, future, steps, draws)

        def draw(numbered: tuple[int, str]) -> np.ndarray:
            number, place = numbered
            estimate = self.estimates[place]
            of_means, of_noise = np.random.SeedSequence([seed, number]).spawn(2)
            values = forecaster.expected(estimate, self.pasts[place], of_means)
            if not np.isfinite(values).all():
                raise SolveError(f"The forecast of {place} is not finite. Check that the model's rates stay valid.")
            if noise:
                values = forecaster.with_noise(estimate, values, np.random.default_rng(of_noise))
            totals = np.add.reduceat(values, np.append(0, ends[:-1]), axis=0) * (estimate.coverage.unit or 1.0)
            return totals / np.diff(ends, prepend=0)[:, None] if estimate.coverage.is_mean else totals

        first, *others = enumerate(self.estimates)  # The first compiles for all.
        return np.array([draw(first), *on_threads(draw, others)])
