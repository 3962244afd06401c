"""Drawn reports: their quantiles, their export and their scores."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...support.display import Tabulated
from ...support.errors import unknown_name
from ..problems.coverage import ALL_GROUPS, label_of

HUB_QUANTILES = (0.01, 0.025, *(np.arange(1, 20) / 20).tolist(), 0.975, 0.99)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(Tabulated):
    """Drawn reports. Tables are indexed by (target, group, date), or by time if the problem has no `start`.

    Attributes:
        draws: a column for each draw. One whose solve failed is NaN, and is left out of quantiles and scores.
        observed: the data of the problem.
    """

    draws: pd.DataFrame
    observed: pd.Series

    def quantile(self, q: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975)) -> pd.DataFrame:
        """A column for each quantile."""
        if not all(0 <= level <= 1 for level in np.atleast_1d(q)):
            raise ValueError(f"q must hold quantiles between 0 and 1, not {q!r}.")
        return self.draws.quantile(list(np.atleast_1d(q)), axis=1).T.rename_axis(columns="quantile")

    def to_hubverse(
        self, *, location: str = ALL_GROUPS, q: Sequence[float] = HUB_QUANTILES, horizon_unit: int = 1
    ) -> pd.DataFrame:
        """The quantiles as a hubverse model-output table. The reference date is the data's last.

        Groups become locations, and `location` names the whole. Horizons count `horizon_unit` days: 7 for weeks.
        """
        if self.draws.index.names[-1] != "date":
            raise ValueError("A hubverse table needs dates. Give the problem start=, the date of t = 0.")
        table = self.quantile(q).melt(ignore_index=False).reset_index()
        table = table.sort_values(["target", "group", "date", "quantile"])
        reference = self.observed.index.get_level_values("date").max()
        horizon = (table["date"] - reference) / pd.Timedelta(days=horizon_unit)
        if (horizon % 1 != 0).any():
            raise ValueError(
                f"The forecast's dates are not whole multiples of horizon_unit={horizon_unit} after the data."
            )
        columns = {
            "reference_date": f"{reference:%Y-%m-%d}",
            "target": table["target"],
            "horizon": horizon.astype(int),
            "location": table["group"].replace(ALL_GROUPS, location),
            "target_end_date": table["date"].dt.strftime("%Y-%m-%d"),
            "output_type": "quantile",
            "output_type_id": table["quantile"].astype(float),
            "value": table["value"],
        }
        return pd.DataFrame(columns).reset_index(drop=True)

    def score(self, truth: pd.Series | pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        """Score each report that has since been observed. Take `.mean()` for the overall score and coverage.

        "wis" is the weighted interval score on the hubs' 23 quantiles (Bracher et al. 2021); lower is better.
        `truth` is data as an `Observation` takes it, or with several targets a dict or DataFrame by target.
        """
        targets = list(self.draws.index.unique("target"))
        if isinstance(truth, pd.DataFrame) and set(truth) <= set(targets):
            truth = dict(truth.items())
        if not isinstance(truth, Mapping) and len(targets) > 1:
            raise ValueError(f"The forecast has several targets, so truth must be a dict with keys from {targets}.")
        parts = {}
        for target, data in (truth if isinstance(truth, Mapping) else {targets[0]: truth}).items():
            if target not in targets:
                raise unknown_name("target", target, targets)
            groups = list(self.draws.xs(target).index.unique("group"))
            if isinstance(data, pd.Series) and len(groups) > 1:
                raise ValueError(
                    f"{target!r} has several groups, so its truth must be a DataFrame with columns {groups}."
                )
            columns = data.items() if isinstance(data, pd.DataFrame) else [(groups[0], data)]
            parts |= {
                (target, str(group) if str(group) in groups else label_of(group)): values for group, values in columns
            }
        actual = pd.concat(parts).reindex(self.draws.index).dropna()
        if actual.empty:
            raise ValueError("truth has no value for any of the forecast's groups and dates.")
        table = self.quantile(HUB_QUANTILES).loc[actual.index]
        scores = {"wis": interval_score(actual.to_numpy(), table.to_numpy()), "observed": actual, "median": table[0.5]}
        scores["covered_50"] = actual.between(table[0.25], table[0.75])
        scores["covered_95"] = actual.between(table[0.025], table[0.975])
        return pd.DataFrame(scores)

    def _headline(self) -> str:
        return f"Forecast from {self.draws.shape[1]} draws"

    def _table(self) -> pd.DataFrame:
        table = self.quantile()
        return table.round(0 if table.max(axis=None) >= 100 else 2).rename(columns=lambda q: f"{100 * q:g}%")


def interval_score(observed: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The weighted interval score, which equals twice the mean pinball loss."""
    misses, levels = observed[:, None] - quantiles, np.array(HUB_QUANTILES)
    return 2 * np.maximum(levels * misses, (levels - 1) * misses).mean(axis=1)
