"""The linearised infected subsystem of a model: the products with F, V and V⁻¹ that the analyses are made of."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from ..models import Flow, Infection, Model
from ..models.arrays import reciprocal
from ..models.canonical_flows import routes_of
from ..models.dynamics import Dynamics
from ..models.flows import Transition, arrow
from ..models.matrices import applied, has_sparse, is_matrix, leaving
from ..models.model import State
from .matrix_free import neumann_sum

ByStage = Mapping[str, Any]


class InfectedSubsystem:
    """A model's flows with their rates frozen at one state, which makes all that follows linear in the infected.

    Attributes:
        state: each compartment's total.
        infections: the declared ones. `routes[route_numbers[k]]` is the route of the k-th.
        transitions: all others, between stages.
        shedding: those of them that feed something auxiliary and infected, at a rate that depends on the state.
        infected: the stages that are.
    """

    def __init__(
        self,
        now: Model,
        state: State,
        dynamics: Dynamics,
        idle: Collection[int] = (),
        given_rates: Mapping[int, Any] | None = None,
    ) -> None:
        """`idle` are the numbers of flows to leave out, and `given_rates` replace the declared ones, by number."""
        self.now = now
        self.idle = idle
        self.state = {name: state[name] for name in now.compartments}
        self.dynamics = dynamics
        self.diagram = self.dynamics.diagram
        self.stages = self.dynamics.stages
        self.shape = now.population.shape
        flows = dynamics.flows(now, state).flows
        others = {number for number, flow in enumerate(flows) if isinstance(flow, Flow) and number not in idle}
        self.infections = [
            flow for number, flow in enumerate(flows) if isinstance(flow, Infection) and number not in idle
        ]
        if not self.infections:
            raise ValueError(f"{type(now).__name__} has no ej.Infection among its flows, so nothing spreads in it.")
        self.routes, self.route_numbers = routes_of(now, state, list(self.infections))
        rates = {number: getattr(flow, "rate", None) for number, flow in enumerate(flows)} | dict(given_rates or {})
        every = self.dynamics.expanded(flows, list(rates.values()))
        self.transitions = [each for each in every if each.number is None or each.number in others]
        self.shedding = [each for each in self.transitions if each.number in self.diagram.shedding]
        for link in (self.diagram.links[number] for number in self.diagram.shedding):
            if link.reads_stages:
                raise ValueError(
                    f"The flow {arrow(link)} sheds from one stage, which this analysis cannot follow. Make that "
                    "stage a compartment of its own."
                )
        self.infected = self.stages.among(self.diagram.infected)
        self._crossing = [each for each in self.transitions if is_matrix(each.rate, len(self.shape))]

    @property
    def is_local(self) -> bool:
        """Whether each infection runs its course in one group, and only by moving between compartments."""
        return not self.shedding and not any(each.source in self.infected for each in self._crossing)

    @property
    def is_simple(self) -> bool:
        """Whether one dense matrix over the groups says who infects whom."""
        route = self.routes[0]
        is_dense = len(self.shape) < 2 and not route.strata and not has_sparse(route)
        return self.is_local and is_dense and len(self.routes) == 1 and not route.auxiliary and route.infects_people

    def by_group(self, value: ArrayLike) -> Array:
        """A vector, even for a model without groups."""
        return self.filled(value).ravel()

    def filled(self, value: ArrayLike) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype=float), self.shape)

    def entering(self, people: Sequence[Array]) -> dict[str, Array]:
        """The arrivals in each stage, given the people that each of `infections` takes."""
        arrivals: dict[str, Any] = {}
        for flow, count in zip(self.infections, people, strict=True):
            key = self.stages.of[flow.target][0]
            arrivals[key] = arrivals[key] + count if key in arrivals else count
        return arrivals

    def forces(self, counts: ByStage) -> list[Array]:
        """Each route's force of infection, from so many in each infected stage."""
        totals = self._totals(counts)
        return [route.force(totals) for route in self.routes]

    def new_infections(self, counts: ByStage) -> list[Array]:
        """The people a day that each of `infections` takes, given so many in each infected stage."""
        forces = self.forces(counts)
        return [
            exposure * forces[number] for exposure, number in zip(self.exposures(), self.route_numbers, strict=True)
        ]

    def exposures(self) -> list[Array]:
        return [self.filled(flow.susceptibility * self.state[flow.source]) for flow in self.infections]

    def passed_on(self, transition: Transition, counts: ByStage) -> Array:
        """A transition's arrivals, from so many in each stage."""
        if transition.source is not None:
            return applied(transition.rate, counts[transition.source], transposed=True)

        def rate(state: State) -> Array:
            return self.filled(self.dynamics.flows.rate(self.now, state, transition.number or 0))

        return jax.jvp(rate, (self.state,), (self._totals(counts),))[1]

    def exit_rates(self, among: Sequence[str]) -> dict[str, Array]:
        return {
            key: self.filled(sum(leaving(each.rate, self.shape) for each in self.transitions if each.source == key))
            for key in among
        }

    def days_spent(self, entering: ByStage, among: Sequence[str]) -> dict[str, Array]:
        """The person-days that those entering some stages go on to spend in each of `among`."""
        days = self._days_at_home(entering, among)
        distant = [
            each for each in (*self._crossing, *self.shedding) if each.target in among and each.source in (None, *among)
        ]
        if not distant:
            return days
        first, unravel = ravel_pytree(days)

        def onward(days: Array) -> Array:
            arrivals = dict.fromkeys(among, jnp.zeros(self.shape))
            for transition in distant:
                arrivals[str(transition.target)] += self.passed_on(transition, unravel(days))
            return ravel_pytree(self._days_at_home(arrivals, among))[0]

        return unravel(neumann_sum(onward, first))

    def infectious_days(self, entering: ByStage) -> Array:
        """The days of infectiousness to come on the first route from those entering some stages, by their weights."""
        days = self._totals(self.days_spent(entering, self.infected))
        return self.by_group(sum(weight * days[name] for name, weight in self.routes[0].weights.items()))

    def days_from_each(self) -> list[Array]:
        """`infectious_days` for one person infected by each of `infections`."""
        return [self.infectious_days({self.stages.of[flow.target][0]: 1.0}) for flow in self.infections]

    def hazard_matrix(self) -> Array:
        """The force of infection on group i from one infectious person in group j, if the course `is_simple`."""
        route = self.routes[0]
        size = self.now.population.size
        if route.mobility is None and jnp.size(route.beta) == size**2:  # This spares a matrix product.
            scale = self.by_group(route._replace(beta=1.0).spread(jnp.ones(self.shape)))
            return jnp.reshape(route.beta, (size, size)) * scale[None, :]
        return jax.vmap(route.spread, 0, 1)(jnp.eye(size))

    def _totals(self, counts: ByStage) -> dict[str, Array]:
        return self.stages.summed(
            {key: self.filled(counts[key] if key in self.infected else 0.0) for key in self.stages.keys}
        )

    def _days_at_home(self, entering: ByStage, among: Sequence[str]) -> dict[str, Array]:
        """The days until they first move to another group."""
        # Row c says that as many leave c as enter it. The system is tiny and sparse, so it is eliminated by name.
        exits = self.exit_rates(among)
        rows: dict[str, dict[str | None, Any]] = {key: {key: exits[key], None: entering.get(key, 0.0)} for key in among}
        for source, target, rate, *_ in self.transitions:
            if source in rows and target is not None and target in rows and not is_matrix(rate, len(self.shape)):
                rows[target][source] = rows[target].get(source, 0.0) - rate
        for key in among:
            diagonal = rows[key].pop(key)
            # An infection that never ends lasts for ever. Any other dead end only holds people, and passes none on.
            stay = 1 / diagonal if key in self.infected else reciprocal(diagonal)
            pivot = rows[key] = {column: entry * stay for column, entry in rows[key].items()}
            for row in rows.values():
                if (factor := row.pop(key, None)) is not None:
                    row.update({column: row.get(column, 0.0) - factor * entry for column, entry in pivot.items()})
        return {key: rows[key][None] for key in among}
