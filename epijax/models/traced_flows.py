"""A model's flows and forces of infection, traced once.

Every solver and analysis replays this trace, so our checks of the user's `flows` run once for each model.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..support.types import PyTree
from ..tracing import dependent_outputs, is_traced, trace
from ..tracing.jaxprs import copied_constants, evaluate
from ..tracing.meshes import is_on_mesh, rule_for_current_mesh
from ..tracing.versions import read_inputs, with_constants
from .canonical_flows import declarations_of, routes_of
from .flows import Flow, Infection, numbers_of
from .model import Model, State
from .rollouts import Campaign
from .stages import Stages
from .types import Rate

Declared = TypeVar("Declared", bound=Flow | Infection | Campaign)

_NUMERIC_FIELDS = ("rate", "susceptibility", "by", "beta", "noise", "doses", "coverage")


class Instant(NamedTuple):
    """The flows at one time and state, the force that each infection among them feels, and the campaigns."""

    flows: list[Flow | Infection]
    forces: list[Array]
    campaigns: list[Campaign]

    def rates(self, external_force: Array | None = None) -> list[Any]:
        """Each flow's rate. `external_force` is a force of infection from outside, added to every route's."""
        forces = iter(self.forces if external_force is None else [force + external_force for force in self.forces])
        return [flow.rate if isinstance(flow, Flow) else flow.susceptibility * next(forces) for flow in self.flows]


class TracedFlows:
    """It serves any model of the same structure whose schedules are evaluated, `model.at(t)`.

    Attributes:
        example: the flows, with only the shapes of the numbers that were traced.
        campaigns: the same for the campaigns.
    """

    _slots: list[jax.ShapeDtypeStruct]
    _template: Instant

    def __init__(self, now: Model) -> None:
        self._names = (*now.compartments, *Stages(now).parts)
        self._was_on_mesh = is_on_mesh()
        arrays, settings = eqx.partition(now, eqx.is_array)

        def traced_numbers(arrays: Model, counts: list[Array]) -> list[Array]:
            now = eqx.combine(arrays, settings)
            state = dict(zip(self._names, counts, strict=True))
            flows, campaigns = declarations_of(now, state)
            routes, chosen = routes_of(now, state, flows)
            forces = [route.force(state) for route in routes]
            instant = Instant(flows, [forces[number] for number in chosen], campaigns)
            leaves = jax.tree.leaves([list(map(_numeric_fields, (*flows, *campaigns))), forces])
            results = {id(leaf): leaf for leaf in leaves if is_traced(leaf)}
            self._slots = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results.values()]
            self._template = _replaced(instant, dict(zip(results, self._slots, strict=True)))
            return list(results.values())

        count = jax.ShapeDtypeStruct(now.population.shape, jnp.result_type(float))
        jaxpr, _ = trace(traced_numbers, arrays, [count] * len(self._names))
        self._jaxpr = with_constants(jaxpr, copied_constants(jaxpr))
        self.example = self._template.flows
        self.campaigns = self._template.campaigns

    def __call__(self, now: Model, state: State) -> Instant:
        """If `state` lacks the stages, everyone counts as at the start of their stay."""
        state = Stages(now).completed(state)
        arguments = jax.tree.leaves((eqx.filter(now, eqx.is_array), [state[name] for name in self._names]))
        results = evaluate(self._jaxpr, arguments, rule_for_current_mesh(self._was_on_mesh))
        return _replaced(self._template, dict(zip(map(id, self._slots), results, strict=True)))

    def rate(self, now: Model, state: State, number: int) -> Rate:
        """The declared rate of the flow of that number, or an infection's susceptibility."""
        return numbers_of(self(now, state).flows[number])[0]

    def inputs(self) -> list[str]:
        """The compartments and stages that any rate or force depends on."""
        return list(itertools.compress(self._names, read_inputs(self._jaxpr)[-len(self._names) :]))

    def reads(self) -> list[frozenset[str]]:
        """For each flow, the compartments and stages that its declared numbers depend on."""
        of_model = [False] * (len(self._jaxpr.in_avals) - len(self._names))
        dependent = {}
        for name in self.inputs():
            flags = dependent_outputs(self._jaxpr, [*of_model, *(other == name for other in self._names)])
            dependent[name] = {id(slot) for slot, flag in zip(self._slots, flags, strict=True) if flag}
        numbers = [set(map(id, jax.tree.leaves(numbers_of(flow)))) for flow in self.example]
        return [frozenset(name for name in dependent if dependent[name] & own) for own in numbers]


def _replaced(instant: Instant, by_id: dict[int, Any]) -> Instant:
    """With other arrays. What was one object stays one, so that flows that share a matrix can be told."""

    def replaced(value: PyTree) -> PyTree:
        if id(value) not in by_id:
            by_id[id(value)] = jax.tree.map(lambda leaf: by_id.get(id(leaf), leaf), value)
        return by_id[id(value)]

    def with_numbers(flow: Declared) -> Declared:
        return dataclasses.replace(flow, **{name: replaced(value) for name, value in _numeric_fields(flow).items()})

    flows, forces, campaigns = instant
    return Instant(list(map(with_numbers, flows)), list(map(replaced, forces)), list(map(with_numbers, campaigns)))


def _numeric_fields(flow: Flow | Infection | Campaign) -> Mapping[str, Any]:
    return {name: getattr(flow, name) for name in _NUMERIC_FIELDS if hasattr(flow, name)}
