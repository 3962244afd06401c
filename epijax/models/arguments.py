"""A model's groups, fields, initial state, stages and pulses, from the forms in which users give them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..support.errors import require_count, unknown_name
from ..tracing import constant, is_traced
from .arrays import as_array
from .labels import Labels, labels_of
from .levels import GivenGroups, Groups, Levels, levels_of
from .pulses import Pulse
from .rates import as_arrivals, as_movement, as_rate, as_transmission, row_counts
from .staged_counts import StagedCounts
from .strata import stratified
from .transmission import MIXINGS
from .types import ByGroup, Rate

_MATRICES = ("beta", "mobility", "infectious_mobility")
_MOST_STAGES = 10_000  # A stay in so many varies by 1%.


def groups_of(population: ByGroup, groups: GivenGroups, linking: Rate) -> tuple[str, ...] | Levels | None:
    """The groups' names. `linking` is the rate that has a row for each group."""
    labels = labels_of(population)
    if not _stays_on_one_axis(labels, groups, linking) and (levels := levels_of(population, groups)):
        return levels
    if not labels and as_array("population", population).ndim > 1:
        raise ValueError(
            f"population must be a number or a list with one for each group, but has shape "
            f"{np.shape(population)}. For several levels, name them: groups={{'region': [...], 'age': [...]}}."
        )
    return next(iter(labels), None) if groups is None else tuple(map(str, groups))


def stratified_groups(population: ByGroup, groups: GivenGroups, linking: Rate, strata: Levels) -> Levels:
    """`groups_of` with the strata. `groups` has strata already if the model is a copy."""
    if isinstance(groups, Levels) and groups.strata:
        groups = {level: labels for level, labels in groups.items() if level not in groups.strata}
        return stratified(Levels(groups), None, None, strata)
    if isinstance(groups, Mapping):
        return stratified(Levels(groups), None, None, strata)
    named = groups_of(population, groups, linking)
    shape = (len(named),) if named else as_array("population", population).shape
    level = getattr(getattr(population, "index", None), "name", None)
    return stratified(named, shape[0] if shape else None, level, strata)


def _stays_on_one_axis(labels: Labels, groups: GivenGroups, linking: Rate) -> bool:
    """A MultiIndex does if its rows are given names, or are linked by one matrix over them all."""
    if len(labels) != 1 or isinstance(groups, Mapping):
        return False
    if isinstance(linking, Mapping) or groups is not None:
        return groups is not None
    return len(labels[0]) in row_counts(linking)


def as_mixing(mixing: object, compartments: Sequence[str]) -> str | tuple[str, ...]:
    """One of the named kinds, or the compartments of the denominator in the model's order."""
    if isinstance(mixing, str) and mixing in MIXINGS:
        return mixing
    if isinstance(mixing, str) and mixing in compartments:
        raise ValueError(f"mixing lists its compartments in a tuple: write mixing=({mixing!r},).")
    if not isinstance(mixing, list | tuple | set | frozenset) or not mixing:
        raise unknown_name("mixing", mixing, (*MIXINGS, "or a tuple of compartments"))
    for name in mixing:
        if name not in compartments:
            raise unknown_name("compartment in mixing", name, compartments)
    if len(set(mixing)) < len(mixing):
        raise ValueError(f"mixing lists a compartment twice: {mixing}. Keep one.")
    return tuple(name for name in compartments if name in mixing)


def as_stages(stages: object) -> tuple[tuple[str, int], ...] | None:
    if stages is None or (isinstance(stages, tuple) and all(isinstance(pair, tuple) for pair in stages)):
        return stages or None
    if not isinstance(stages, Mapping):
        raise ValueError(f"stages must map compartments to their number of stages, such as {{'I': 4}}, not {stages!r}.")
    counts = {name: require_count(f"stages[{name!r}]", count, most=_MOST_STAGES) for name, count in stages.items()}
    return tuple(counts.items()) or None


def as_pulses(
    pulses: Pulse | list[Pulse] | tuple[Pulse, ...] | None, groups: tuple[str, ...] | Levels | None
) -> tuple[Pulse, ...] | None:
    listed = () if pulses is None else pulses if isinstance(pulses, list | tuple) else (pulses,)
    if not all(isinstance(pulse, Pulse) for pulse in listed):
        raise ValueError(f"pulses must be a list of ej.Pulse, not {pulses!r}.")
    converters = {"fraction": as_rate, "count": as_arrivals}
    sizes = [{pulse.kind: converters[pulse.kind](pulse.label, pulse.size, groups, default=0.0)} for pulse in listed]
    return tuple(dataclasses.replace(pulse, **size) for pulse, size in zip(listed, sizes, strict=True)) or None


def as_field(name: str, rate: Rate, groups: Groups) -> Rate:
    if name == "_movement":
        return as_movement(rate, groups)
    return (as_transmission if name in _MATRICES else as_arrivals if name == "births" else as_rate)(name, rate, groups)


def as_initial(initial: ByGroup, groups: Groups) -> Mapping[str, Any]:
    initial = initial._as_initial(groups) if hasattr(initial, "_as_initial") else initial
    if isinstance(initial, StagedCounts):
        return initial
    if hasattr(initial, "times"):
        raise ValueError("initial cannot be a run. To go on from its end, use ej.simulate(model, times, resume=run).")
    if not isinstance(initial, Mapping):
        raise ValueError(f"initial must map compartments to people, such as {{'I': 10}}, not {initial!r}.")
    return {name: _as_count(f"initial[{name!r}]", value, groups) for name, value in initial.items()}


def _as_count(name: str, value: ByGroup, groups: Groups) -> Array:
    """A negative count that cannot be refused yet becomes NaN, so that `projected` does not excuse it."""
    count = as_array(name, as_arrivals(name, value, groups, default=0.0))
    return _spoilt_if_negative(count) if is_traced(count) else count


@jax.jit
def _spoilt_if_negative(count: Array) -> Array:
    return count * jnp.where(count < 0, jnp.nan, 1.0)


def projected(initial: Mapping[str, Array]) -> Mapping[str, Array]:
    """With nobody where an optimiser has stepped from zero to less than one person below it."""

    def count_of(count: Array) -> Array:
        if is_traced(count):
            return _zero_if_just_negative(count)
        seen = np.asarray(count)
        return count if np.all(seen >= 0) else constant(np.where(seen > -1, np.maximum(seen, 0), seen))

    return jax.tree.map(count_of, initial)


@jax.jit
def _zero_if_just_negative(count: Array) -> Array:
    return jnp.where((count < 0) & (count > -1), 0.0, count)
