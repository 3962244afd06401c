"""Lowering a model to its `Dynamics`, once for all the models that compute the same.

JAX keeps what it traced for a class. But the class's methods may read a global, which its owner then edits. So those
methods alone are traced on every call, and what they come to is the key. A built-in model has none to trace.
"""

import functools
from collections.abc import Hashable

import jax
from jax import Array

from ..support.types import PyTree
from ..tracing import MOST_KEPT, TreeType, signature_of
from .accumulation import accumulation_of
from .dynamics import COUNTS, Dynamics
from .model import Model, auxiliary_of, is_built_in, is_overridden, risk_classes_of
from .stages import CompartmentCounts, Stages
from .switches import trigger_names


def dynamics_of(model: Model) -> Dynamics:
    """The structure of a model as its class stands now."""
    model_type, _ = TreeType.of(model)
    if is_built_in(model):
        return _lowered(model_type, None)
    now_type = _type_at_one_time(model_type)
    count = jax.ShapeDtypeStruct(model.population.shape, model.population.dtype)
    state = dict.fromkeys((*model.compartments, *Stages(model).parts), count)
    has_own_start = is_overridden(model, "initial_state") or is_overridden(model, "at")

    def declarations(arrays_now: list[Array], state: dict[str, Array], arrays: list[Array]) -> PyTree:
        declared = _declared_at(now_type.filled(arrays_now), state, trigger_names(model))
        if not has_own_start:
            return declared
        whole = model_type.filled(arrays)
        return declared, whole.initial_state(), jax.tree.leaves(whole.at(whole.population.ravel()[0]))

    signature = signature_of(declarations, now_type.shapes, state, model_type.shapes if has_own_start else [])
    if signature is None:
        return _lowered.__wrapped__(model_type, None, holds_tracers=True)
    return _lowered(model_type, signature)


@functools.lru_cache(MOST_KEPT)
def _lowered(model_type: TreeType, signature: Hashable, holds_tracers: bool = False) -> Dynamics:
    """`signature` only keeps the cache's entries apart."""
    built = []
    jax.eval_shape(lambda arrays: built.append(Dynamics(model_type.filled(arrays), holds_tracers)), model_type.shapes)
    return built[0]


@functools.lru_cache(MOST_KEPT)
def _type_at_one_time(model_type: TreeType) -> TreeType:
    types = []
    jax.eval_shape(lambda arrays: types.append(TreeType.of(model_type.filled(arrays).at(0.0))[0]), model_type.shapes)
    return types[0]


class _AnySeries(dict[str, Array]):
    """It gives a stand-in for each series that it lacks. No two are alike, so a trace shows which one was read."""

    def __missing__(self, name: str) -> Array:
        self[name] = next(iter(self.values())) + len(self)
        return self[name]


def _declared_at(now: Model, state: dict[str, Array], triggers: list[str]) -> PyTree:
    """All that a user's class says of one instant."""
    roles = (now.compartments, now.dead, now.fractions, auxiliary_of(now), risk_classes_of(now))
    roles += (dict(now.infectiousness()),)
    flows = list(now.flows(CompartmentCounts.of(now, state)))
    accumulated = accumulation_of(now)
    if accumulated is None and not is_overridden(now, "derived"):
        return roles, flows
    series = _AnySeries({name: state[name] for name in now.compartments})
    named = [name for move in (*flows, *(now._pulses or ())) if (name := getattr(move, "name", None))]
    totals = _AnySeries({name: series[name] for name in (*COUNTS, *named)})
    derived = dict(now.derived(series))

    def other_series(name: str) -> Array:
        return derived[name] if name in derived else series[name].ravel()[0] if name in triggers else series[name]

    amounts = accumulated and accumulated(CompartmentCounts.of(now, state, other_series), totals)
    return roles, flows, derived, amounts, list(series), list(totals)
