"""One array, with a row for each stage and running total, and a column for each group.

The rates go into tables, and the transitions become lists of indices into them. So the compiled code does not grow
with the stages, and hardly with the flows.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...models import Model
from ...models.dynamics import Dynamics
from ...models.flows import Transition
from ...models.matrices import is_matrix, leaving
from ...models.model import State
from ...models.staged_counts import StagedCounts
from ...models.types import Rate
from ...tracing import Factored, Term, factored, hoisted, row_products, trace, with_factored_products
from .base import Equations, Slope, StateLayout
from .edges import Edge, Table, slope_of
from .separate import Separate


class Stacked(StateLayout[Array]):
    """The state is a vector: the rows, end to end. XLA compiles one long loop better than two short ones.

    Attributes:
        row: that of each stage and running total.
        values_read: the equations need only so many of the state's first values, and may be given no more.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.row: dict[Any, int] = {key: row for row, key in enumerate(dynamics.keys)}
        self._shown = [*dynamics.stages.of, *dynamics.totals, *dynamics.switches.latches]
        self._keys_of = {key: (key,) for key in dynamics.keys} | dynamics.stages.of
        self._groups = math.prod(dynamics.shape)
        read = {*dynamics.inputs, *(link.source for link in dynamics.diagram.links if link.source)}
        last_read = max((self.row[self._keys_of[name][-1]] for name in read), default=0)
        self.values_read = (last_read + 1) * self._groups

    def start(self, model: Model) -> Array:
        if isinstance(model.initial, StagedCounts):
            return self.packed(self.dynamics.start(model))
        totals = self.dynamics.initial_totals(model)
        table = Table(totals.values(), self.dynamics.shape)
        entries = [(self.row[self._keys_of[name][0]], table.row(count)) for name, count in totals.items()]
        return row_products(len(self.row), [Term((table.values,), entries)]).ravel()

    def equations(self, held: Model) -> Equations[Array]:
        time, read = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (self.values_read,)))
        slope = functools.partial(self._slope_at, held)
        with_tables = hoisted(with_factored_products(slope) if self.may_form_matrices(held) else slope, time, read)
        return lambda t, state: with_tables(t, state[: self.values_read])

    def change(self, transitions: list[Transition], state: Array) -> Array:
        numbers = self._numbers(transitions)
        constants = [Factored(leaf, leaf, None) for leaf in jax.tree.leaves(numbers)]
        return self._slope(self._edges(transitions, constants, numbers), state).change

    def counts(self, state: Array) -> list[Array]:
        return [self.as_rows(state)[: len(self.dynamics.stages.keys)]]

    def totals(self, state: Array) -> dict[str, Array]:
        return self._by_name(state, self._shown)

    def as_rows(self, state: Array) -> Array:
        return state.reshape(-1, *self.dynamics.shape)

    def as_table(self, state: Array) -> Array:
        """As (row, group), however many axes the groups have."""
        return state.reshape(-1, self._groups)

    def packed(self, arrays: dict[str, Array]) -> Array:
        return jnp.stack([arrays[key] for key in self.row]).ravel()

    def unpacked(self, state: Array) -> dict[str, Array]:
        return self.dynamics.by_key(self.as_rows(state))

    def with_rows(self, state: Array, rows: dict[str, Array]) -> Array:
        for key, values in rows.items():
            first = self.row[key] * self._groups
            state = lax.dynamic_update_slice_in_dim(state, values.ravel(), first, 0, allow_negative_indices=False)
        return state

    def named(self, state: Array) -> dict[str, Array]:
        """Each is computed apart, so that those that go unread cost nothing."""
        rows = {key: self._row(state, key) for key in self.row}
        return rows | self.dynamics.stages.summed(rows)

    def seen_by_flows(self, state: Array) -> dict[str, Array]:
        """`named`, but with zeros for what no rate depends on."""
        inputs = self.dynamics.inputs
        compartments = [name for name in inputs if name in self.dynamics.stages.of]
        counts = dict.fromkeys(self._keys_of, jnp.zeros(self.dynamics.shape)) | self._by_name(state, compartments)
        return counts | {key: self._row(state, key) for key in inputs if key not in compartments}

    def _row(self, state: Array, key: str) -> Array:
        first = self.row[key] * self._groups
        return lax.slice_in_dim(state, first, first + self._groups).reshape(self.dynamics.shape)

    def _by_name(self, state: Array, names: Sequence[str]) -> dict[str, Array]:
        return dict(zip(names, jnp.unstack(self.as_rows(self._summed(state, names))), strict=True)) if names else {}

    def _summed(self, state: Array, names: Sequence[str]) -> Array:
        """A row for each of these compartments or running totals."""
        entries = [(place, self.row[key]) for place, name in enumerate(names) for key in self._keys_of[name]]
        return row_products(len(names), [Term((self.as_table(state),), entries)])

    def _slope_at(self, held: Model, t: Array, state: Array) -> Slope[Array]:
        return self._slope(self._edges_at(held, t, state), state)

    def _slope(self, edges: list[Edge], state: Array) -> Slope[Array]:
        return slope_of(edges, self.as_table(state), len(self.row), self.dynamics.shape)

    def _edges_at(self, held: Model, t: Array, state: Array) -> list[Edge]:
        transitions: list[Transition] = []

        def numbers(t: Array, counts: State) -> list[tuple[Array, Rate]]:
            transitions.extend(self.dynamics.transitions_at(self.dynamics.at(held, t, counts), counts))
            return self._numbers(transitions)

        arguments = (t, self.seen_by_flows(state))
        jaxpr, shapes = trace(numbers, *arguments)
        return self._edges(transitions, factored(jaxpr, jax.tree.leaves(arguments)), shapes)

    def _numbers(self, transitions: list[Transition]) -> list[tuple[Array, Any]]:
        """For each distinct rate, that of leaving, and itself if it is a matrix."""
        shape = self.dynamics.shape
        return [
            (jnp.asarray(leaving(rate, shape), dtype=float), rate if is_matrix(rate, len(shape)) else None)
            for rate in _distinct_rates(transitions).values()
        ]

    def _edges(
        self, transitions: list[Transition], leaves: list[Factored], numbers: list[tuple[Array, Rate]]
    ) -> list[Edge]:
        """The transitions, with these values for the leaves of their `_numbers`."""
        structure = jax.tree.structure(numbers)
        rates = [rate for rate, _ in structure.unflatten(leaves)]
        matrices = [matrix for _, matrix in structure.unflatten(leaf.value for leaf in leaves)]
        by_rate = dict(zip(_distinct_rates(transitions), zip(rates, matrices, strict=True), strict=True))
        return [
            Edge(self.row.get(each.source), tuple(self.row[name] for name in each.credited), *by_rate[id(each.rate)])
            for each in transitions
        ]


class Joined(Stacked):
    """The same vector with the arithmetic of `Separate`, which is quicker for a few stages."""

    def start(self, model: Model) -> Array:
        return self.packed(self.dynamics.start(model))

    def totals(self, state: Array) -> dict[str, Array]:
        return self.dynamics.summed(self.named(state))

    def _slope_at(self, held: Model, t: Array, state: Array) -> Slope[Array]:
        known = {key: self._row(state, key) for key in self.dynamics.keys[: state.size // self._groups]}
        rows = dict.fromkeys(self.row, jnp.zeros(self.dynamics.shape)) | known
        slope = Separate(self.dynamics).slope_at(held, t, rows)
        return Slope(jnp.concatenate([slope.change[key].ravel() for key in self.row]), slope.exits, [])


def _distinct_rates(transitions: list[Transition]) -> dict[int, Any]:
    return {id(each.rate): each.rate for each in transitions}
