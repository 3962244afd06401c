"""Which of a model's groups a column of data covers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...models.levels import Levels, group_index, group_mask, group_shape

ALL_GROUPS = "all"


class Coverage(NamedTuple):
    """The groups that a set of reports sums over.

    Attributes:
        label: its name in results.
        mask: which groups they are, or None for all.
        element: its place in a parameter that has a value for each such set, or None if it has none.
        elements: the shape of such a parameter.
    """

    label: str = ALL_GROUPS
    mask: np.ndarray | None = None
    element: tuple[int, ...] | None = None
    elements: tuple[int, ...] = ()

    def total(self, series: Any) -> Any:
        """The sum over the groups at each time."""
        by_group = series.reshape(len(series), -1)
        if self.mask is None:
            return series if series.ndim == 1 else by_group.sum(axis=1)
        columns = np.flatnonzero(self.mask)
        return by_group[:, columns[0]] if columns.size == 1 else by_group[:, columns].sum(axis=1)


def coverage_of(column: Any, bands: Mapping[Any, Any] | None, groups: Sequence[str | int] | Levels | None) -> Coverage:
    if column is None:
        return Coverage()
    bands = {
        name: members if isinstance(members, Mapping) else list(np.atleast_1d(members))
        for name, members in (bands or {}).items()
    }
    if bands and column in bands:
        return Coverage(str(column), group_mask(bands[column], groups), (list(bands).index(column),), (len(bands),))
    by_part = isinstance(column, tuple) and isinstance(groups, Levels)
    choice = tuple(bands.get(part, part) if bands else part for part in column) if by_part else column
    index, mask = group_index(choice, groups), group_mask(choice, groups)
    if bands or any(isinstance(part, list) for part in index):
        return Coverage(label_of(column), mask)
    chosen = {axis: part for axis, part in enumerate(index) if isinstance(part, int)}
    label = label_of(column) if isinstance(groups, Levels) or groups is None else str(groups[chosen[0]])
    return Coverage(label, mask, tuple(chosen.values()), tuple(group_shape(groups)[axis] for axis in chosen))


def label_of(choice: Any) -> str:
    """A choice of groups as results name it."""
    if isinstance(choice, tuple | Mapping):
        return ", ".join(map(label_of, choice.values() if isinstance(choice, Mapping) else choice))
    return " + ".join(map(str, choice)) if isinstance(choice, list) else str(choice)
