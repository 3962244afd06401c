"""Putting labelled input in the order of a model's groups, so that a pandas object is never read by position alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import unknown_name

Labels = tuple[tuple[str, ...], ...]


def labels_of(value: Any) -> Labels:
    """The labels along each axis of a dict, Series or DataFrame. A numbered Series has none, like an array."""
    if hasattr(value, "columns"):
        return tuple(map(str, value.index)), tuple(map(str, value.columns))
    keys = list(value.keys()) if hasattr(value, "keys") else []
    is_labelled = keys and (isinstance(value, Mapping) or all(isinstance(key, str) for key in keys))
    return (tuple(map(str, keys)),) if is_labelled else ()


def unlabelled(value: Any) -> Any:
    return list(value.values()) if isinstance(value, Mapping) else value


def in_group_order(name: str, value: Any, groups: tuple[str, ...] | None, default: float | None = None) -> Any:
    """A dict, Series or DataFrame by group, reordered. Groups left out of a dict or Series take `default`, if any."""
    labels = labels_of(value)
    if not labels or not (groups or isinstance(value, Mapping)):
        return value
    if len(labels) == 2:
        return np.asarray(value)[group_order(name, labels, groups or ())]
    by_group = dict.fromkeys(groups or (), default) if default is not None else {}
    by_group |= dict(zip(labels[0], unlabelled(value), strict=True))
    group_order(name, (tuple(by_group),), groups or ())
    return [by_group[group] for group in groups or ()]


def group_order(name: str, labels: Labels, groups: tuple[str, ...]) -> Any:
    """The index that reorders an array with these labels. A matrix's axis with other labels, such as places, stays."""
    if len(labels) == 1:
        for label in set(labels[0]) - set(groups):
            raise unknown_name(f"group in {name}", label, groups)
        if missing := [group for group in groups if group not in labels[0]]:
            raise ValueError(f"{name} has no value for the group {missing[0]!r}.")
    return np.ix_(
        *(list(map(axis.index, groups)) if sorted(axis) == sorted(groups) else range(len(axis)) for axis in labels)
    )


def group_position(group: Any, groups: Sequence[str | int] | None) -> int:
    """Where a group is, given its name or its number."""
    if groups is None:
        raise ValueError(f"Unknown group {group!r}: the model has no groups. List a population for each to have some.")
    if str(group) in (names := list(map(str, groups))):
        return names.index(str(group))
    if isinstance(group, int | np.integer) and 0 <= group < len(groups):
        return int(group)
    raise unknown_name("group", group, groups)
