"""One multinomial step. All its draws use the state and the rates at its start."""

import functools
import itertools
from collections.abc import Sequence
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
    by_source: dict[str | None, list[tuple[Transition, Any]]] = {}
    for transition, factor in _noisy_transitions(dynamics, now, state, days, draws):
        rate = leaving(transition.rate, dynamics.shape) * factor
        by_source.setdefault(transition.source, []).append((transition, rate))

    after = dict(state)
    for source, exits in by_source.items():
        rates = [jnp.asarray(rate, dtype=float) for _, rate in exits]
        if source is None:
            movers = [poisson(draws, jnp.broadcast_to(rate * days, dynamics.shape)) for rate in rates]
        else:
            departures, movers = _multinomial(draws, state[source], rates, days)
            after[source] = after[source] - departures
        for (transition, _), people in zip(exits, movers, strict=True):
            if transition.credited:
                arrivals = arrivals_of(draws, transition.rate, people)
                after |= {name: after[name] + arrivals for name in transition.credited}
    return after


def _multinomial(draws: Draws, people: Array, rates: Sequence[Array], days: Array) -> tuple[Array, list[Array]]:
    """How many leave, and how many of them by each exit."""
    onward = list(itertools.accumulate(reversed(rates)))[::-1]
    is_valid = functools.reduce(jnp.logical_and, [rate >= 0 for rate in rates], onward[0] < jnp.inf)
    departures = binomial(draws, people, stored(jnp.where(is_valid, chance_of(onward[0] * days), jnp.nan)))
    left = departures
    movers = []
    for rate, total in zip(rates[:-1], onward, strict=False):
        movers.append(binomial(draws, left, stored(rate / total)))
        left = left - movers[-1]
    return departures, [*movers, left]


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
