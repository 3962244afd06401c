"""Seeded models of every shape that a user can declare."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

import epijax as ej


class Random(ej.Model):
    """Each link is a source, a target, the compartment that crowds it if any, and a name. Its rate is in `rates`."""

    compartments = ("S", "E", "I", "A", "B", "R", "D")
    links: tuple = eqx.field(static=True)
    first: ej.Rate
    second: ej.Rate
    third: ej.Rate
    crossing: ej.Rate = None

    def infectiousness(self):
        return {"I": 1.0, "A": 0.4}

    def flows(self, state):
        rates = (self.first, self.second, self.third)
        flows = [ej.Infection("S", "E"), ej.Infection("R", "E", susceptibility=0.2, name="again")]
        for number, (source, target, crowding, name) in enumerate(self.links):
            rate = rates[number % 3] * (1 + number / 10)
            rate = rate / (1 + state[crowding] / 300) if crowding else rate
            flows.append(ej.Flow(source, target, rate, name=name))
        if self.crossing is not None:
            flows.append(ej.Flow("A", "B", self.crossing, name="referred"))
        return flows


def random_model(seed, scale=1.0):
    """`scale` multiplies transmission, a rate, a seed, and the time and size of a pulse, and may be traced."""
    rng = np.random.default_rng(seed)
    shape = [(), (3,), (5,), (3, 2)][seed % 4]

    def chance(share=0.5):
        return rng.random() < share

    def rate(low=0.05, high=0.2):
        value = rng.uniform(low, high, shape if chance() else ())
        kinds = [
            lambda: 1.0,
            lambda: ej.Step([rng.uniform(2, 15)], [1, 0.5]),
            lambda: ej.Step([3.0], [1, 0.7], period=7) * ej.Step([rng.uniform(2, 15)], [0.6, 1]),
            lambda: ej.Smooth([8], [1, 0.4], width=5),
        ]
        return kinds[rng.integers(4)]() * value

    def matrix(high):
        if len(shape) == 2:
            return {"age": rng.uniform(0, high, (3, 3)), "risk": rng.uniform(0.3, 1, (2, 2))}
        dense = rng.uniform(0, high, shape * 2)
        return sparse.csr_array(np.where(dense > high / 3, dense, 0)) if shape and chance(0.3) else dense

    pairs = [("E", "I"), ("E", "A"), ("I", "B"), ("I", "R"), ("A", "R"), ("B", "R"), ("B", "D"), ("R", "S")]
    links = tuple((*pair, "B" if chance(0.25) else None, "counted" if chance(0.2) else None) for pair in pairs)
    population = rng.uniform(2000, 9000, shape)
    if len(shape) == 2:
        population = pd.DataFrame(population, ["a", "b", "c"], ["x", "y"]).rename_axis(index="age", columns="risk")
    pulses = [
        ej.Pulse("S", "R", times=scale * rng.uniform(1, 15), fraction=0.1 * scale, name="vaccinated"),
        ej.Pulse("E", "A", times=[6.0, 11.5], count=0.1),
        ej.Pulse(None, "I", times=2, count=3, period=9),
    ]
    options = {
        "stages": {name: int(rng.integers(1, 5)) for name in "EIABR" if chance()},
        "births": rng.uniform(0, 3),
        "background_mortality": rate(0, 0.01),
        "mixing": "alive",
        "pulses": [pulse for pulse in pulses if chance(0.7)],
    }
    if len(shape) == 1:
        options |= {"movement": matrix(0.02), "crossing": matrix(0.03)}
    elif shape:
        options |= {"movement": {"risk": [[0, 0.02], [0.01, 0]]}}
    model = Random(
        population=population,
        beta=matrix(0.4),
        links=links,
        first=rate() * scale,
        second=rate(),
        third=lambda t: 0.1 + 0.05 * jnp.sin(t / 3),
        initial={"I": 10 * scale, "E": 20},
        **{name: value for name, value in options.items() if chance(0.6)},
    )
    return model if chance() else model.replace(third=0.1)
