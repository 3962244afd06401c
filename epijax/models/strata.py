"""Strata: last levels of the groups whose members share their contacts, such as the doses that people have had."""

import functools
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .levels import GivenGroups, Levels
from .matrices import ByLevel
from .types import ByGroup, Rate

_UNNAMED_LEVEL = "group"


def as_strata(strata: Mapping[str, Sequence[str]] | None) -> Levels | None:
    if strata is None or isinstance(strata, Levels):
        return strata
    is_listed = isinstance(strata, Mapping) and all(np.ndim(own) == 1 and len(own) for own in strata.values())
    if not is_listed:
        raise ValueError(f"strata must name a level and its members, as {{'dose': ['none', 'one']}}, not {strata!r}.")
    return Levels(strata) if strata else None


def stratified(groups: tuple[str, ...] | Levels | None, size: int | None, level: Hashable, strata: Levels) -> Levels:
    """The groups with the strata after them. One axis of `size` groups is called `level`, if that is not None."""
    if isinstance(groups, Levels):
        others = dict(groups)
    else:
        others = {} if size is None else {str(level or _UNNAMED_LEVEL): groups or range(size)}
    shared = [name for name in strata if name in others]
    if shared and list(others.items())[-len(shared) :] != list(strata.items())[: len(shared)]:
        raise ValueError(
            f"population has the level {shared[0]!r} too. That must be its last level and the first of the strata, "
            f"with the same members in the same order: {strata}."
        )
    return Levels({**others, **strata}, tuple(strata))


def require_same_strata(groups: GivenGroups, strata: Levels | None) -> None:
    """`groups` has strata already if the model is a copy, whose arrays then have their axes."""
    axes = strata_axes(groups)
    if isinstance(groups, Levels) and axes and (strata is None or strata.shape != groups.shape[-axes:]):
        raise ValueError("A copy of a model must keep its number of strata and of their members. Build a new model.")


def strata_axes(groups: object) -> int:
    return len(groups.strata) if isinstance(groups, Levels) else 0


def pooled(counts: ByGroup, axes: int) -> ByGroup:
    """Summed over so many last axes, which are dropped. XLA fuses a short sum only if it is written out."""
    for _ in range(axes):
        counts = functools.reduce(operator.add, (counts[..., member] for member in range(counts.shape[-1])))
    return counts


def over_strata(values: Array, axes: int) -> Array:
    """A value for each group, in a shape that broadcasts over the strata."""
    return values.reshape(*values.shape, *[1] * axes) if axes else values


def first_stratum(levels: Levels, shape: tuple[int, ...]) -> np.ndarray:
    """1 in the first member and 0 in the others, of those strata that an array of this shape does not tell apart."""
    sizes = shape or (1,) * len(levels)
    is_open = [level in levels.strata and size == 1 for level, size in zip(levels, sizes, strict=True)]
    first = np.zeros(np.where(is_open, levels.shape, 1))
    first.flat[0] = 1
    return first


def without_strata(beta: Rate) -> tuple[Any, Any]:
    """Transmission between the groups, and its factor for each stratum if it has one."""
    if not isinstance(beta, ByLevel) or not beta.levels.strata:
        return beta, None
    levels = beta.levels
    others = {level: part for level, part in beta.parts.items() if level not in levels.strata}
    factors = ByLevel({level: part for level, part in beta.parts.items() if level in levels.strata}, levels)
    if isinstance(groups := levels.unstratified, Levels):
        return ByLevel(others, groups), factors
    return next(iter(others.values()), jnp.ones(())), factors
