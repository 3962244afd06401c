"""The deterministic programs of Keeling and Rohani, and two from elsewhere, each as a model and as plain equations.

The equations take time and an array with a row for each compartment, and were written without looking at the models.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import epijax as ej
from epijax import Flow, Infection

YEAR = 365
MU = 1 / (70 * YEAR)


class Program(NamedTuple):
    """`jumps` maps a day to what happens to the state on it, or to None where only a rate changes."""

    model: ej.Model
    days: int
    equations: Callable
    jumps: dict | None = None


class SIS(ej.Model):
    compartments = ("S", "I")
    gamma: ej.Rate

    def flows(self, state):
        return [Infection("S", "I"), Flow("I", "S", self.gamma)]


class Carriers(ej.Model):
    compartments = ("S", "I", "C", "R")

    def flows(self, state):
        return [Infection("S", "I"), Flow("I", "C", 0.004), Flow("I", "R", 0.006), Flow("C", "R", 0.001)]

    def infectiousness(self):
        return {"I": 1, "C": 0.1}


class PartialImmunity(ej.Model):
    """Each name gives the state for the first strain, then for the second."""

    compartments = ("SS", "IS", "RS", "SI", "RI", "SR", "IR", "RR")
    second_beta: ej.Rate

    def flows(self, state):
        first, second = {"by": {"IS": 1, "IR": 0.4}}, {"by": {"SI": 1, "RI": 0.5}, "beta": self.second_beta}
        return [
            Infection("SS", "IS", **first),
            Infection("SR", "IR", 0.5, **first),
            Infection("SS", "SI", **second),
            Infection("RS", "RI", 0.4, **second),
            Flow("IS", "RS", 1 / 7),
            Flow("IR", "RR", 1 / 7),
            Flow("SI", "SR", 1 / 6),
            Flow("RI", "RR", 1 / 6),
        ]


class Strains(ej.Model):
    """A group is a strain. P are partly immune to it, from having met a neighbouring one."""

    compartments = ("S", "P", "I", "R")
    cross: ej.Rate

    def flows(self, state):
        return [
            Infection("S", "I"),
            Infection("S", "P", beta=self.cross),
            Infection("P", "I", 0.4),
            Infection("P", "R", 0.6),
            Flow("I", "R", 0.1),
        ]


class Malaria(ej.Model):
    compartments = ("S", "I", "U", "V")
    auxiliary = ("U", "V")
    biting: ej.Rate = 0.15

    def flows(self, state):
        return [
            Infection("S", "I", by="V"),
            Flow("I", "S", 0.05),
            Infection("U", "V", by="I", beta=self.biting),
            Flow("V", "U", 0.1),
        ]


class Mosquitoes(ej.Model):
    compartments = ("S", "I", "R", "U", "V")
    auxiliary = ("U", "V")

    def flows(self, state):
        people = [Infection("S", "I", by="V"), Flow("I", "R", 0.033)]
        turnover = [Flow(None, "U", 1430), Flow("U", None, 0.143), Flow("V", None, 0.143)]
        return [*people, Infection("U", "V", by="I", beta=0.04), *turnover]


class Cholera(ej.Model):
    compartments = ("S", "I", "R", "W")
    auxiliary = ("W",)
    water: ej.Rate = 0.005

    def flows(self, state):
        routes = [Infection("S", "I"), Infection("S", "I", by="W", beta=self.water)]
        return [*routes, Flow("I", "R", 0.25), Flow(None, "W", 10 * state["I"]), Flow("W", None, 0.1)]


class Rabbits(ej.Model):
    compartments = ("S", "I", "R")
    fertility: ej.Rate

    def flows(self, state):
        alive = sum(state.values())
        deaths = [Flow(name, None, 0.01 + alive / 1e4) for name in self.compartments]
        return [
            Infection("S", "I"),
            Flow("I", "R", 0.025),
            Flow("I", None, 0.475),
            Flow(None, "S", self.fertility * alive),
            *deaths,
        ]


class Vaccination(ej.Model):
    compartments = ("S", "I", "R")
    rate: ej.Rate

    def flows(self, state):
        return [Infection("S", "I"), Flow("I", "R", 0.1), Flow("S", "R", self.rate)]


def sir(beta, gamma, mu=0.0, births=None):
    def equations(t, y):
        S, I, R = y
        new = S * np.dot(beta(t) if callable(beta) else beta, I)
        born = mu if births is None else births(t)
        return [born - new - mu * S, new - (gamma + mu) * I, gamma * I - mu * R]

    return equations


def sis(beta, gamma):
    return lambda t, y: np.outer([-1, 1], y[0] * np.dot(beta, y[1]) - gamma * y[1])


def with_mortality(is_frequency):
    def equations(t, y):
        S, I, R, _ = y
        new = 1.4 * S * I / (S + I + R if is_frequency else 1)
        return [MU - new - MU * S, new - (1 / 7 + MU) / 0.5 * I, I / 7 - MU * R, (1 / 7 + MU) * I]

    model = ej.SIRD(
        population=1,
        beta=1.4,
        gamma=1 / 7,
        mu=1 / 7 + MU,
        initial={"I": 1e-4, "R": 0.7},
        mixing="alive" if is_frequency else "density",
        **TURNOVER,
    )
    return Program(model, 3000, equations)


def seir(t, y):
    S, E, I, R = y
    return [MU - 1.4 * S * I - MU * S, 1.4 * S * I - (1 / 14 + MU) * E, E / 14 - (1 / 7 + MU) * I, I / 7 - MU * R]


def carriers(t, y):
    S, I, C, R = y
    new = 0.2 * S * (I + 0.1 * C)
    return [MU - new - MU * S, new - (0.01 + MU) * I, 0.004 * I - (0.001 + MU) * C, 0.006 * I + 0.001 * C - MU * R]


def children_and_adults():
    beta, ageing, dying = np.array([[100, 10], [10, 20]]) / YEAR, 1 / (15 * YEAR), np.array([0, 1 / (60 * YEAR)])

    def equations(t, y):
        change = np.array(sir(beta, 10 / YEAR, dying, lambda t: np.array([0.2 * ageing, 0]))(t, y))
        return change + np.outer(y[:, 0] * ageing, [-1, 1])

    model = ej.SIR(
        population=[0.2, 0.8],
        beta=beta,
        gamma=10 / YEAR,
        mixing="density",
        initial={"I": 1e-4, "R": [0.1, 0.7]},
        movement=ej.ageing([0, 15]),
        births=[0.2 * ageing, 0],
        background_mortality=dying,
    )
    return Program(model, 20 * YEAR, equations)


def school_classes():
    sizes, shares = np.array([6, 4, 10, 55]) / 75, 1 / np.array([6, 4, 10, 55])
    beta = np.array([[2.089, 2.089, 2.086, 2.037], [2.089, 9.336, 2.086, 2.037], [2.086] * 3 + [2.037], [2.037] * 4])
    born = np.array([1 / 75, 0, 0, 0])

    def equations(t, y):
        S, E, I, _ = y
        new = S * (beta @ I)
        return [born / YEAR - new, new - E / 8, E / 8 - I / 5, I / 5]

    def next_year(y):
        leaving = y * shares
        return y - leaving + np.pad(leaving[:, :-1], [(0, 0), (1, 0)])

    yearly = {"times": YEAR, "period": YEAR}
    pulses = [ej.Pulse(fraction=[0, 0, 0, 1 / 55], **yearly), ej.Pulse(fraction=np.diag(shares[:3], 1), **yearly)]
    model = ej.SEIR(
        population=sizes,
        beta=beta,
        sigma=1 / 8,
        gamma=1 / 5,
        mixing="density",
        births=born / YEAR,
        initial={"E": 1e-4, "I": 1e-4, "R": sizes - [0.05, 0.01, 0.01, 0.008]},
        pulses=pulses,
    )
    return Program(model, 5 * YEAR, equations, {YEAR * year: next_year for year in range(1, 6)})


def partial_immunity(t, y):
    SS, IS, RS, SI, RI, SR, IR, _ = y
    one, two = 0.7 * (IS + 0.4 * IR), 0.9 * (SI + 0.5 * RI)
    changes = [MU - (one + two) * SS, one * SS - IS / 7, IS / 7 - 0.4 * two * RS, two * SS - SI / 6]
    changes += [0.4 * two * RS - RI / 6, SI / 6 - 0.5 * one * SR, 0.5 * one * SR - IR / 7, IR / 7 + RI / 6]
    return np.array(changes) - MU * y


def many_strains():
    neighbours = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)

    def equations(t, y):
        S, P, I, _ = y
        own, other = 0.4 * I, 0.4 * neighbours @ I
        changes = [
            1e-3 - (own + other) * S,
            other * S - own * P,
            own * (S + 0.4 * P) - 0.1 * I,
            0.6 * own * P + 0.1 * I,
        ]
        return np.array(changes) - 1e-3 * y

    model = Strains(
        population=np.ones(4),
        beta=0.4 * np.eye(4),
        cross=0.4 * neighbours,
        births=1e-3,
        background_mortality=1e-3,
        initial={"I": [1e-3, 2e-3, 1e-4, 5e-4], "P": [0.1, 0.3, 0.2, 0.4]},
    )
    return Program(model, 1000, equations)


def mosquitoes(t, y):
    S, I, R, U, V = y
    people, insects = 0.025 * S * V / 1e3, 0.04 * U * I / 1e3
    return [
        0.055 - people - 5.5e-5 * S,
        people - (0.033 + 5.5e-5) * I,
        0.033 * I - 5.5e-5 * R,
        1430 - insects - 0.143 * U,
        insects - 0.143 * V,
    ]


def school_terms():
    changes, values = [6, 100, 115, 200, 251, 300, 307, 356], 1.3 * (1 + 0.25 * np.array([-1, 1] * 4 + [-1]))
    model = ej.SIR(population=1, beta=ej.Step(changes, values, period=YEAR), gamma=1 / 13, **MEASLES)
    equations = sir(lambda t: values[np.searchsorted(changes, t % YEAR)], 1 / 13, MU)
    return Program(model, 10 * YEAR, equations, {YEAR * year + day: None for year in range(10) for day in changes})


def rabbits(t, y):
    S, I, R = y
    dying, new = 0.01 + y.sum(axis=0) / 1e4, 0.00936 * seasons(t, np) * S * I
    return [0.02 * seasons(t, np) * y.sum(axis=0) - new - dying * S, new - (0.5 + dying) * I, 0.025 * I - dying * R]


def migration():
    moves = 1e-3 * np.random.default_rng(0).random((5, 5)) * (1 - np.eye(5))

    def equations(t, y):
        return sir(np.eye(5), 0.1, 1e-4)(t, y) + y @ moves - y * moves.sum(axis=1)

    model = ej.SIR(
        population=np.ones(5),
        beta=np.eye(5),
        gamma=0.1,
        mixing="density",
        movement=moves,
        births=1e-4,
        background_mortality=1e-4,
        initial={"I": [1e-4, 0, 0, 0, 0], "R": 0.8},
    )
    return Program(model, 2000, equations)


def commuters():
    """Group 3 h + p lives in h and is now in p."""
    home, place = np.divmod(np.arange(9), 3)
    leave, back = 0.1 * (abs(home - place) == 1), 2.0 * (home != place)
    moves = np.zeros((9, 9))
    moves[4 * home, np.arange(9)] = leave
    moves[np.arange(9), 4 * home] = back

    def equations(t, y):
        X = y.reshape(3, 3, 3)  # Compartment, home, place.
        new = X[0] * X[1].sum(axis=0) / X.sum(axis=(0, 1))
        change = np.array([-new, new - 0.3 * X[1], 0.3 * X[1]])
        for h, p in np.ndindex(3, 3):
            going = leave[3 * h + p] * X[:, h, h] - back[3 * h + p] * X[:, h, p]
            change[:, h, p] += going
            change[:, h, h] -= going
        return change

    model = ej.SIR(
        population=1000 * (home == place),
        beta=1,
        gamma=0.3,
        mobility=np.eye(3)[place],
        movement=moves,
        mixing="alive",
        initial={"I": np.eye(9)[0]},
    )
    return Program(model, 60, equations)


def lattice():
    def equations(t, y):
        S, I, R = y.reshape(3, 15, 15)
        padded = np.pad(I, 1)
        near = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        new = 1.42 * S * (0.6 * I + 0.1 * near)
        return [1e-4 - new - 1e-4 * S, new - 0.143 * I, 0.1429 * I - 1e-4 * R]

    line = sparse.diags_array([np.ones(14)] * 2, offsets=[-1, 1])
    beta = 1.42 * (0.6 * sparse.eye_array(225) + 0.1 * sparse.kronsum(line, line))
    model = ej.SIR(
        population=np.ones(225),
        beta=beta,
        gamma=0.1429,
        births=1e-4,
        background_mortality=1e-4,
        initial={"I": 1e-3 * np.eye(225)[37], "R": 0.8},
    )
    return Program(model, 300, equations)


def vaccinated_newborns(t, y):
    return np.array(sir(1.3, 1 / 13, MU)(t, y)) + 0.7 * MU * (t > 700) * np.array([[-1], [0], [1]])


def vaccinated_wildlife(t, y):
    return np.array(sir(1.3, 0.1, MU)(t, y)) + 2e-4 * (t > 700) * y[0] * np.array([[-1], [0], [1]])


def pulse_vaccination():
    def vaccinated(y):
        return y + 0.1 * y[0] * np.array([[-1], [0], [1]])

    pulse = ej.Pulse("S", "R", times=700, period=2 * YEAR, fraction=0.1)
    model = ej.SIR(population=1, beta=1.3, gamma=1 / 13, pulses=[pulse], **MEASLES)
    return Program(model, 10 * YEAR, sir(1.3, 1 / 13, MU), dict.fromkeys(range(700, 10 * YEAR, 2 * YEAR), vaccinated))


def targeted_vaccination():
    sizes, shares = np.array([0.2, 0.8]), np.array([0.4, 0.1])

    def equations(t, y):
        return np.array(sir(RISKS / 10, 0.1, MU, lambda t: MU * sizes)(t, y)) + np.outer(
            [-1, 0, 1], MU * sizes * shares * (t > 700)
        )

    model = ej.SIR(
        population=sizes,
        beta=RISKS / 10,
        gamma=0.1,
        mixing="density",
        births=MU * sizes,
        background_mortality=MU,
        immune_newborns=ej.Step([700], [0, shares]),
        initial={"I": 1e-5, "R": [0.09, 0.1]},
    )
    return Program(model, 3000, equations, {700: None})


def cholera(t, y):
    S, I, _, W = y
    new = S * (0.1 * I + 0.005 * W) / 1e4
    return [-new, new - 0.25 * I, 0.25 * I, 10 * I - 0.1 * W]


def ross_macdonald(t, y):
    S, I, U, V = y
    people, insects = 0.1 * S * V / 1e3 - 0.05 * I, 0.15 * U * I / 1e3 - 0.1 * V
    return [-people, people, -insects, insects]


def seasons(t, xp=jnp):
    return 1 + 0.1 * xp.sin(2 * np.pi * t / YEAR)


TURNOVER = {"births": MU, "background_mortality": MU}
MEASLES = {"initial": {"I": 1e-4, "R": 0.94}, **TURNOVER}
RISKS = np.array([[10, 0.1], [0.1, 1]])
PARTNERS, PARTNER_SHARES = np.array([1, 3, 10, 60, 100]), np.array([0.06, 0.31, 0.52, 0.08, 0.03])
PARTNER_BETA = 0.0016 * np.outer(PARTNERS, PARTNERS)

PROGRAMS = {
    "2.1": lambda: Program(ej.SIR(population=1, beta=1.4, gamma=1 / 7, initial={"I": 1e-6}), 70, sir(1.4, 1 / 7)),
    "2.2": lambda: Program(ej.SIR(population=1, beta=1.3, gamma=1 / 13, **MEASLES), 60 * YEAR, sir(1.3, 1 / 13, MU)),
    "2.3": lambda: with_mortality(is_frequency=False),
    "2.4": lambda: with_mortality(is_frequency=True),
    "2.5": lambda: Program(SIS(population=1, beta=1.4, gamma=1 / 7, initial={"I": 1e-6}), 70, sis(1.4, 1 / 7)),
    "2.6": lambda: Program(
        ej.SEIR(population=1, beta=1.4, sigma=1 / 14, gamma=1 / 7, initial={"I": 1e-4, "R": 0.9}, **TURNOVER),
        3000,
        seir,
    ),
    "2.7": lambda: Program(Carriers(population=1, beta=0.2, initial={"I": 1e-4, "R": 0.9}, **TURNOVER), 9000, carriers),
    "3.1": lambda: Program(
        SIS(population=[0.2, 0.8], beta=RISKS, gamma=1, mixing="density", initial={"I": [1e-5, 1e-3]}),
        15,
        sis(RISKS, 1),
    ),
    "3.2": lambda: Program(
        SIS(
            population=PARTNER_SHARES, beta=PARTNER_BETA, gamma=0.2, mixing="density", initial={"I": [0, 0, 0, 0, 1e-5]}
        ),
        30,
        sis(PARTNER_BETA, 0.2),
    ),
    "3.3": children_and_adults,
    "3.4": school_classes,
    "4.1": lambda: Program(
        PartialImmunity(
            population=1, beta=0.7, second_beta=0.9, initial={"IS": 1e-4, "SI": 1e-4, "RR": 0.6}, **TURNOVER
        ),
        1000,
        partial_immunity,
    ),
    "4.2": many_strains,
    "4.4": lambda: Program(
        Mosquitoes(
            population=1e3, beta=0.025, births=0.055, background_mortality=5.5e-5, initial={"I": 1, "U": 1e4, "V": 1}
        ),
        1000,
        mosquitoes,
    ),
    "5.1": lambda: Program(
        ej.SIR(population=1, beta=lambda t: 1.3 * seasons(t), gamma=1 / 13, **MEASLES),
        10 * YEAR,
        sir(lambda t: 1.3 * seasons(t, np), 1 / 13, MU),
    ),
    "5.2": school_terms,
    "5.3": lambda: Program(
        ej.SIR(population=1, beta=1.3, gamma=1 / 13, **MEASLES | {"births": lambda t: MU * seasons(t)}),
        10 * YEAR,
        sir(1.3, 1 / 13, MU, lambda t: MU * seasons(t, np)),
    ),
    "5.4": lambda: Program(
        Rabbits(
            population=100,
            beta=lambda t: 0.00936 * seasons(t),
            fertility=lambda t: 0.02 * seasons(t),
            mixing="density",
            initial={"I": 1},
        ),
        3 * YEAR,
        rabbits,
    ),
    "7.1": migration,
    "7.2": commuters,
    "7.3": lattice,
    "8.1": lambda: Program(
        ej.SIR(population=1, beta=1.3, gamma=1 / 13, immune_newborns=ej.Step([700], [0, 0.7]), **MEASLES),
        3000,
        vaccinated_newborns,
        {700: None},
    ),
    "8.2": lambda: Program(
        Vaccination(population=1, beta=1.3, rate=ej.Step([700], [0, 2e-4]), **MEASLES),
        3000,
        vaccinated_wildlife,
        {700: None},
    ),
    "8.3": pulse_vaccination,
    "8.4": targeted_vaccination,
    "Tien and Earn": lambda: Program(Cholera(population=1e4, beta=0.1, initial={"I": 1, "W": 500}), 300, cholera),
    "Ross and Macdonald": lambda: Program(
        Malaria(population=1e3, beta=0.1, initial={"I": 1, "U": 5e3}), 300, ross_macdonald
    ),
}
