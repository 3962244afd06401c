"""The solvers' state: a count for each stage of each compartment. A compartment without stages keeps its name."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from .model import Model, State


class Stages:
    def __init__(self, model: Model) -> None:
        counts = dict(model._stages or ())
        self.of = {name: _keys(name, counts.get(name, 1)) for name in model.compartments}
        self.keys = tuple(key for keys in self.of.values() for key in keys)

    def among(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(key for name in names for key in self.of[name])

    def entrance(self, name: str | None) -> str | None:
        return name and self.of[name][0]

    def alongside(
        self, source: str | None, target: str | None, afresh: bool = False
    ) -> list[tuple[str | None, str | None]]:
        """A move from each stage of the source. Those who only change group keep their stage, unless `afresh`."""
        if source is None:
            return [(None, self.entrance(target))]
        return [(key, key if target == source and not afresh else self.entrance(target)) for key in self.of[source]]

    def summed(self, state: State) -> dict[str, Array]:
        """Each compartment's total."""
        return {name: functools.reduce(jnp.add, [state[key] for key in keys]) for name, keys in self.of.items()}

    def entered(self, totals: Mapping[str, Array]) -> dict[str, Array]:
        """The state in which everyone has just begun their stay."""
        return {
            key: totals[name] if key == keys[0] else jnp.zeros_like(totals[name])
            for name, keys in self.of.items()
            for key in keys
        }


def _keys(name: str, count: int) -> tuple[str, ...]:
    return (name,) if count == 1 else tuple(f"{name} (stage {stage})" for stage in range(1, count + 1))
