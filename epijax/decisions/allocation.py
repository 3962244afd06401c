"""The result of `allocate`."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ..models.levels import Levels
from ..support.display import Tabulated, short
from ..support.errors import warn_if_unused
from .compare import Comparison

_STRATEGIES = ("best", "proportional", "unvaccinated")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Allocation(Tabulated):
    """The best split of some doses. With a list of budgets, each field that depends on them has that axis first.

    Attributes:
        budgets: the doses that there were.
        doses: those for each group.
        coverage: the same as a share of each group's population.
        proportional_doses: the split in proportion to population, as far as uptake allows.
        unused: the doses that nobody was left to take.
        converged: whether the best descent ended of its own accord.
        agreed: how many starts were as good. If few were, a better split may exist.
        starts: how many starts there were.
        days: the day on which the series was read, or None for the final size.
        groups: the model's.
    """

    budgets: Any
    doses: np.ndarray
    coverage: np.ndarray
    proportional_doses: np.ndarray
    unused: Any
    converged: Any
    agreed: Any
    starts: int
    days: float | None
    groups: Any
    _series: str
    _outcomes: np.ndarray  # (strategy, ..., draw)

    @property
    def value(self) -> np.ndarray | float:
        """The series under this split. For a posterior, its mean over draws that the search did not see."""
        return self._outcomes[0].mean(axis=-1)

    @property
    def proportional(self) -> np.ndarray | float:
        """The same under the split in proportion to population."""
        return self._outcomes[1].mean(axis=-1)

    @property
    def unvaccinated(self) -> np.ndarray | float:
        """The same with no vaccine."""
        return self._outcomes[2].mean(axis=-1)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each budget, the outcomes, and what is "averted" beside the proportional split.

        For a posterior, "lower" and "upper" bound what is averted, draw by draw.

        Args:
            level: the probability of that credible interval.
        """
        warn_if_unused("without a posterior", level=self._outcomes.shape[-1] == 1 and level != 0.95)
        outcomes = self._outcomes.reshape(len(_STRATEGIES), np.size(self.budgets), -1)
        table = pd.DataFrame(outcomes.mean(axis=-1).T, self._budget_index, list(_STRATEGIES))
        table["averted"] = table["proportional"] - table["best"]
        if outcomes.shape[-1] > 1:
            pairs = zip(outcomes[1], outcomes[0], strict=True)
            rows = [Comparison({"proportional": even, "best": best}).summary(level).loc["best"] for even, best in pairs]
            table["lower"] = [row["averted_lower"] for row in rows]
            table["upper"] = [row["averted_upper"] for row in rows]
        return table

    def to_pandas(self) -> pd.DataFrame:
        """The "doses", "coverage" and "proportional_doses" of each group, and of each budget if there are several."""
        levels = dict(self.groups) if isinstance(self.groups, Levels) else {"group": self.groups or ("all",)}
        levels = ({"budget": self.budgets} if np.ndim(self.budgets) else {}) | levels
        index = pd.MultiIndex.from_product([list(labels) for labels in levels.values()], names=list(levels))
        columns = {name: np.ravel(getattr(self, name)) for name in ("doses", "coverage", "proportional_doses")}
        return pd.DataFrame(columns, index if len(levels) > 1 else index.get_level_values(0))

    @property
    def _budget_index(self) -> pd.Index:
        return pd.Index(np.atleast_1d(self.budgets), name="budget")

    @property
    def _measure(self) -> str:
        return self._series + ("" if self.days is None else f" by day {self.days:g}")

    def _headline(self) -> str:
        state = "converged" if np.all(self.converged) else "NOT converged"
        if np.ndim(self.budgets):
            return f"Allocation for {np.size(self.budgets)} budgets, {state}: {self._measure}"
        unused = f" ({short(self.unused)} unused)" if self.unused else ""
        return (
            f"Allocation of {short(self.budgets)} doses{unused}, {state}, {self.agreed} of {self.starts} starts agree\n"
            f"{self._measure}: {short(self.value)}, against {short(self.proportional)} in proportion to population "
            f"and {short(self.unvaccinated)} with no vaccine"
        )

    def _table(self) -> pd.DataFrame:
        return self.summary().rename(index=short) if np.ndim(self.budgets) else self.to_pandas()
