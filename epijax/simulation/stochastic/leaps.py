"""One multinomial step. All its draws use the state and the rates at its start."""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...models import Flow, Model
from ...models.declared import all_flows, routes_of
from ...models.dynamics import Dynamics, Transition
from ...models.matrices import is_matrix, leaving
from ...models.model import State
from ...tracing import stored
from .crossing import arrivals_of
from .elementary import chance_of
from .generator import Draws
from .samplers import binomial, gamma_factor, poisson


def leap(dynamics: Dynamics, now: Model, state: State, days: Array, draws: Draws) -> dict[str, Array]:
    """The state after so many days. An invalid rate makes it NaN."""
    transitions: dict[str | None, list[Transition]] = collections.defaultdict(list)
    rates: dict[Any, list[Array]] = collections.defaultdict(list)
    for transition, factor in _noisy_transitions(dynamics, now, state, days, draws):
        transitions[transition.source].append(transition)
        rates[transition.source].append(jnp.asarray(leaving(transition.rate, dynamics.shape) * factor, dtype=float))

    entries = [rate * days for rate in rates.pop(None, [])]
    departures, movers = _multinomials(draws, state, rates, days, dynamics.shape)
    movers[None] = list(poisson(draws, _stacked(entries, dynamics.shape))) if entries else []
    moves = [pair for source, own in transitions.items() for pair in zip(own, movers[source], strict=True)]

    after = dict(state) | {source: state[source] - people for source, people in departures.items()}
    for transition, arrivals in _arrivals(draws, moves, dynamics.shape):
        after |= {name: after[name] + arrivals for name in transition.credited}
    return after


def _multinomials(
    draws: Draws, state: State, rates: dict[str, list[Array]], days: Array, shape: tuple[int, ...]
) -> tuple[dict[str, Array], dict[Any, list[Array]]]:
    """How many leave each source, and how many of them by each exit.

    Each exit takes a binomial share of those still left. All sources draw together, so the sampler is compiled seldom.
    """

    def drawn(people: dict[str, Array], chances: dict[str, Array]) -> dict[str, Array]:
        if not chances:
            return {}
        n = _stacked([people[source] for source in chances], shape)
        return dict(zip(chances, binomial(draws, n, _stacked(list(chances.values()), shape)), strict=True))

    onward = {source: list(itertools.accumulate(reversed(own)))[::-1] for source, own in rates.items()}
    departures = drawn(dict(state), {source: _chance_of_leaving(own, days) for source, own in rates.items()})
    left = dict(departures)
    movers: dict[str, list[Array]] = {source: [] for source in rates}
    for turn in range(max(map(len, rates.values()), default=0) - 1):
        shares = {source: own[turn] / onward[source][turn] for source, own in rates.items() if turn < len(own) - 1}
        for source, people in drawn(left, shares).items():
            movers[source].append(people)
            left[source] = left[source] - people
    return departures, {source: [*own, left[source]] for source, own in movers.items()}


def _chance_of_leaving(rates: Sequence[Array], days: Array) -> Array:
    total = functools.reduce(jnp.add, rates)
    is_valid = functools.reduce(jnp.logical_and, [rate >= 0 for rate in rates], total < jnp.inf)
    return jnp.where(is_valid, chance_of(total * days), jnp.nan)


def _stacked(arrays: list[Array], shape: tuple[int, ...]) -> Array:
    """Their arithmetic is done first: inside a concatenation XLA would not vectorise it."""
    return stored(jnp.stack([jnp.broadcast_to(array, shape) for array in stored(arrays)]))


def _arrivals(
    draws: Draws, moves: list[tuple[Transition, Array]], shape: tuple[int, ...]
) -> Iterator[tuple[Transition, Array]]:
    """Each transition's arrivals by group. Those that share a matrix are shared out together."""
    by_matrix: dict[int, list[tuple[Transition, Array]]] = collections.defaultdict(list)
    for transition, people in moves:
        if is_matrix(transition.rate, len(shape)):
            by_matrix[id(transition.rate)].append((transition, people))
        else:
            yield transition, people
    for crossing in by_matrix.values():
        transitions, movers = zip(*crossing, strict=True)
        yield from zip(transitions, arrivals_of(draws, transitions[0].rate, list(movers)), strict=True)


def _noisy_transitions(
    dynamics: Dynamics, now: Model, state: State, days: Array, draws: Draws
) -> list[tuple[Transition, Any]]:
    """Each transition, and the factor that its rate still needs: a matrix cannot take one for each group itself."""
    totals = dynamics.stages.summed(state)
    flows = all_flows(now, totals)
    routes, chosen = routes_of(now, totals, flows)
    forces = [route.force(totals) for route in routes]
    felt = (forces[number] for number in chosen)
    rates = [flow.rate if isinstance(flow, Flow) else flow.susceptibility * next(felt) for flow in flows]
    noisy = {number: flow.noise for number, flow in enumerate(flows) if flow.noise is not None}
    factors = {
        number: gamma_factor(draws.key(), jnp.broadcast_to(noise**2 / days, dynamics.shape))
        for number, noise in noisy.items()
    }
    plain = [
        leaving(rate, dynamics.shape) * factors[number] if number in factors else rate
        for number, rate in enumerate(rates)
    ]
    # Steps between stages follow the noisy rates. A noisy matrix is kept, to say where people go.
    pairs = zip(dynamics.expanded(flows, rates), dynamics.expanded(flows, plain), strict=True)
    return [
        (each, factors[each.number])
        if each.number in factors and is_matrix(each.rate, len(dynamics.shape))
        else (with_noise, 1.0)
        for each, with_noise in pairs
    ]
