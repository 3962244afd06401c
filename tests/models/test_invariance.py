"""What must never matter: the order of labels, flows, pulses and triggers, and the names of declared compartments."""

import functools
import operator

import jax
import numpy as np
import pandas as pd
import pytest

import epijax as ej

ROLES = ("naive", "at risk", "latent", "ill", "ward", "immune", "dead", "water")
GROUPS = ["a", "b", "c"]


def written(seed, style):
    """One random model, in the order and with the names that `style` draws; and each role's name."""
    numbers, order = np.random.default_rng(seed), np.random.default_rng([seed, style])

    def shuffled(items):
        return [items[place] for place in order.permutation(len(items))]

    def by_group(low, high):
        return pd.Series(numbers.uniform(low, high, 3), GROUPS)[shuffled(GROUPS)]

    name = dict(zip(ROLES, shuffled("SEIRDVHW"), strict=True))
    naive, at_risk, latent, ill, ward, immune, dead, water = name.values()
    ends = [(latent, ill), (ill, immune), (ill, ward), (ward, immune), (ward, dead), (immune, naive), (water, None)]
    plain = [ej.Flow(*pair, numbers.uniform(0.05, 0.3)) for pair in ends]
    places = order.permutation(len(plain) + 4)

    class Own(ej.Model):
        compartments = (naive, *shuffled(list(name.values())[1:]))
        auxiliary = (water,)
        risk_classes = tuple(shuffled([naive, at_risk]))

        def infectiousness(self):
            return {ill: 1.0}

        def flows(self, state):
            infections = [ej.Infection(naive, latent), ej.Infection(at_risk, latent, 2.5)]
            bathing = [ej.Infection(naive, latent, by=water, beta=0.02), ej.Flow(None, water, 0.5 * state[ill])]
            return [[*plain, *infections, *bathing][place] for place in places]

    Own.dead = (dead,)
    triggers = [ej.Trigger(ill, [1, 0.8], on=on, off=on / 4) for on in numbers.uniform(80, 900, 3)]
    pulses = [ej.Pulse(naive, immune, times=day, fraction=numbers.uniform(0, 0.2)) for day in (7.5, 15.0, 22.0)]
    contacts = pd.DataFrame(numbers.uniform(0.1, 0.4, (3, 3)), GROUPS, GROUPS).loc[shuffled(GROUPS), shuffled(GROUPS)]
    return name, Own(
        population=by_group(3e3, 9e3),
        beta=functools.reduce(operator.mul, shuffled(triggers)) * contacts,
        mixing=["alive", shuffled([naive, at_risk, latent, ill, immune])][seed % 2],
        stages=dict(shuffled([(latent, 2), (ward, 1 + seed % 3)])),
        background_mortality=by_group(0, 0.003),
        pulses=shuffled(pulses),
        initial=dict(shuffled([(at_risk, by_group(500, 900)), (ill, by_group(5, 20))])),
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
def test_how_a_model_is_written_does_not_matter(seed):
    def results(style):
        name, model = written(seed, style)
        run = ej.simulate(model, [15, 40], dt=0.25)
        series = [[run[series, group] for group in GROUPS] for series in (*name.values(), "infections", "cases")]
        return series, ej.r0(model), ej.growth_rate(model)

    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-8), results(0), results(1))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_the_order_of_triggers_and_pulses_does_not_matter_on_resuming(seed):
    rng = np.random.default_rng(seed)
    triggers = [ej.Trigger("I", [1, rng.uniform(0.6, 0.9)], on=on) for on in (*rng.uniform(50, 400, 2), 9e3, 8e3)]
    pulses = [ej.Pulse("S", "R", times=day, fraction=rng.uniform(0, 0.2)) for day in (5, 20, 20, 30)]

    def model(triggers, pulses):
        beta = 0.5 * functools.reduce(operator.mul, [triggers[place] for place in rng.permutation(len(triggers))])
        listed = [pulses[place] for place in rng.permutation(len(pulses))]
        return ej.SIR(population=1e4, beta=beta, gamma=0.2, pulses=listed, initial={"I": 10})

    options = {"dt": 0.25} if seed % 3 < 2 else {}
    so_far = ej.simulate(model(triggers[:3], pulses[:3]), [20], **options)
    resumed = ej.simulate(model(triggers, pulses), [20, 50], resume=so_far, **options)
    whole = ej.simulate(model(triggers, pulses), [20, 50], **options)
    np.testing.assert_allclose([resumed[name] for name in "SIR"], [whole[name] for name in "SIR"], rtol=1e-7)
