"""Putting labelled input in the order of a model's groups, so that a pandas object is never read by position alone."""

from collections.abc import Mapping
from typing import Any

from ..errors import unknown_name


def groups_of(population: Any) -> tuple[str, ...] | None:
    """The names that a labelled population carries."""
    labels = list(population.keys()) if hasattr(population, "keys") else []
    return tuple(labels) if labels and all(isinstance(label, str) for label in labels) else None


def in_group_order(name: str, value: Any, groups: tuple[str, ...] | None, default: float | None = None) -> Any:
    """A dict, Series or DataFrame by group, reordered. Groups left out of a dict or Series take `default`, if any."""
    if hasattr(value, "columns"):
        for axis in ("index", "columns"):
            if groups and sorted(labels := list(map(str, getattr(value, axis)))) == sorted(groups):
                value = value.take([labels.index(group) for group in groups], axis=axis)
        return value
    if not isinstance(value, Mapping) and not (groups and groups_of(value)):
        return value
    by_group = {str(label): item for label, item in value.items()}
    for label in by_group.keys() - set(groups or ()):
        raise unknown_name(f"group in {name}", label, groups or ())
    if default is None and (missing := [group for group in groups or () if group not in by_group]):
        raise ValueError(f"{name} has no value for the group {missing[0]!r}.")
    return [by_group.get(group, default) for group in groups or ()]
