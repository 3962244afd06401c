"""The total over a forecast's groups."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...support.errors import require_positive
from ...support.messages import abridged
from ..observation.groups import ALL_GROUPS

_SLACK = 0.005
_MOST_DATES = 0.8


def factors_in_total(
    draws: pd.DataFrame, observed: pd.Series, name: str, weights: Mapping[str, float] | pd.Series | None
) -> pd.Series:
    """Each group's, once it is clear that their sum means something."""
    groups = observed.index.unique("group")
    if name in groups:
        raise ValueError(f"There is a group called {name!r} already. If it is the total, leave it out of the data.")
    if ALL_GROUPS in groups:
        raise ValueError(f"A total needs a forecast by group, but this one has {ALL_GROUPS!r}, which is one already.")
    if len(lacking := groups.difference(draws.index.unique("group"))):
        raise ValueError(f"There is no forecast of {abridged(lacking)}. For a total of the others, leave out its data.")
    if totals := _sums_of_the_rest(draws) or _reported_as_sums(observed):
        raise ValueError(
            f"{totals[0]!r} is the total of the other groups already, so they would be counted twice. Leave it out of "
            "the data."
        )
    if weights is None:
        if (observed.dropna() % 1 != 0).groupby("target").mean().max() > 1 / 2:
            raise ValueError(
                "These are not counts, so they may not add up. For shares or rates, give each group's population as "
                "weights=. For amounts, give equal weights, and multiply that mean by the number of groups."
            )
        return pd.Series(1.0, groups)
    given = {str(group): weight for group, weight in weights.items()}
    if missing := [group for group in groups if group not in given]:
        raise ValueError(f"weights has no value for {abridged(missing)}.")
    factors = pd.Series({group: require_positive(f"weights[{group!r}]", given[group]) for group in groups})
    return factors / factors.sum()


def _sums_of_the_rest(draws: pd.DataFrame) -> list[str]:
    sums = draws.groupby("group").sum()
    whole = sums.sum().to_numpy()
    is_shared = np.count_nonzero(sums.any(axis=1)) > 2
    return [str(group) for group, own in sums.iterrows() if is_shared and np.allclose(2 * own, whole, atol=0)]


def _reported_as_sums(observed: pd.Series) -> list[str]:
    """A total that was forecast on its own matches the others only in the data, and there perhaps not exactly."""
    table = observed.groupby(level=[0, 1, 2]).sum().unstack("group", fill_value=0)
    whole = table.sum(axis=1)
    is_telling = (table != 0).sum(axis=1) > 2
    is_half = (2 * table).sub(whole, axis=0).abs().le(_SLACK * whole, axis=0)[is_telling]
    return [str(group) for group in table if len(is_half) >= 3 and is_half[group].mean() >= _MOST_DATES]


def with_sum(table: pd.DataFrame, factors: pd.Series, name: str) -> pd.DataFrame:
    """`table` is by target, group and date. The sum is NaN where one of a target's groups is."""
    totals = {}
    for target, own in table.groupby("target", sort=False):
        groups = own.index.get_level_values("group")
        weighted = own.mul(factors[groups].to_numpy(), axis=0)
        totals[target, name] = weighted.groupby(level=-1).sum(min_count=groups.nunique())
    return pd.concat([table, pd.concat(totals, names=["target", "group"])])
