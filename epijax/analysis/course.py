"""The course of an infection, read from a model's flows: where people go, for how long, and whom they infect."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..models import Flow, Infection, Model, transmission
from ..models.arrays import reciprocal
from ..models.dynamics import all_flows
from ..models.flows import Diagram, own_rate
from ..models.model import State
from ..tracing import dependent_outputs, trace


class Course:
    """A model's flows, frozen at one state. Its arrays always have a group axis."""

    def __init__(self, now: Model, state: State) -> None:
        self.now = now
        flows = all_flows(now, state)
        self.diagram = Diagram(now.compartments, flows, now.infectiousness())
        self.infections = [flow for flow in flows if isinstance(flow, Infection)]
        self.transitions = [flow for flow in flows if isinstance(flow, Flow)]
        if not self.infections:
            raise ValueError(f"{type(now).__name__} has no ej.Infection among its flows, so nothing spreads in it.")

    def depends_on_state(self, chosen: Callable[[Flow | Infection], bool]) -> bool:
        """Whether any of the chosen flows was declared with a rate that depends on the state."""
        state = self.now.initial_state()
        jaxpr, _ = trace(lambda state: [own_rate(flow) for flow in all_flows(self.now, state) if chosen(flow)], state)
        return any(dependent_outputs(jaxpr, [True] * len(state)))

    def by_group(self, value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype=float), (self.now.population.size,))

    def days_spent(self, entering: Mapping[str, Any], among: Sequence[str]) -> dict[str, Array]:
        """The person-days that people entering some compartments go on to spend in each of `among`."""
        # Row c says that as many leave c as enter it. The system is tiny and sparse, so it is eliminated by name.
        rows: dict[str, dict[str | None, Any]] = {name: {name: 0.0, None: entering.get(name, 0.0)} for name in among}
        for flow in self.transitions:
            if flow.source is not None and flow.source in rows:
                rows[flow.source][flow.source] += flow.rate
                if flow.target is not None and flow.target in rows:
                    rows[flow.target][flow.source] = rows[flow.target].get(flow.source, 0.0) - flow.rate
        for name in among:
            diagonal = self.by_group(rows[name].pop(name))
            # An infection that never ends lasts for ever. Any other dead end only holds people, and passes none on.
            stay = 1 / diagonal if name in self.diagram.infected else reciprocal(diagonal)
            pivot = rows[name] = {column: entry * stay for column, entry in rows[name].items()}
            for row in rows.values():
                if (factor := row.pop(name, None)) is not None:
                    row.update({column: row.get(column, 0.0) - factor * entry for column, entry in pivot.items()})
        return {name: rows[name][None] for name in among}

    def infectious_days(self, entering: Mapping[str, Any]) -> Array:
        """The person-days of infectiousness to come from people entering some compartments, weighted by strength."""
        days = self.days_spent(entering, self.diagram.infected)
        return self.by_group(sum(weight * days[name] for name, weight in self.now.infectiousness().items()))

    def hazard_matrix(self, sizes: Array | None) -> Array:
        """The force of infection on group i from one infectious person in group j."""
        now, size = self.now, self.now.population.size

        def force(beta: Array, infectious: Array) -> Array:
            infectious = infectious.reshape(now.population.shape)
            return transmission.force_of_infection(
                beta, infectious, sizes, now.mobility, now.infectious_mobility
            ).ravel()

        if now.mobility is None:  # One person then infects through one column of beta, which spares a matrix product.
            return now.beta.reshape(size, size) * force(jnp.ones(()), jnp.ones(size))[None, :]
        return jax.vmap(force, (None, 0), 1)(now.beta, jnp.eye(size))
