import numpy as np
import pytest
from support import assert_solves, by_scipy
from textbook import MU, PROGRAMS

import epijax as ej

QUICK = ("3.4", "7.2", "Tien and Earn")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in PROGRAMS]
)
def test_a_program_matches_scipy(name):
    model, days, equations, jumps = PROGRAMS[name]()
    assert_solves(model, equations, np.linspace(0, days, 41), jumps)


@pytest.mark.parametrize("dt", [None, 0.02])
def test_program_3_5_with_its_stages(dt):
    def equations(t, y):
        S, stages, R = y[0], y[1:-1], y[-1]
        new = 17 / 5 * S * stages[8:].sum(axis=0)
        return [MU - new - MU * S, *(np.vstack([new, stages[:-1]]) - (1 + MU) * stages), stages[-1] - MU * R]

    model = ej.SEIR(population=1, beta=17 / 5, sigma=1 / 8, gamma=1 / 5, stages={"E": 8, "I": 5},
                    initial={"E": 1e-4, "R": 0.5}, births=MU, background_mortality=MU)  # fmt: skip
    run = ej.simulate(model, [10, 40, 90], dt=dt)
    y = by_scipy(equations, [0.5 - 1e-4, 1e-4, *np.zeros(12), 0.5], run.times)
    np.testing.assert_allclose([run[name] for name in "SEIR"], [y[0], y[1:9].sum(0), y[9:14].sum(0), y[14]], rtol=1e-6)
    assert run.names[:6] == ("S", "E", "I", "R", "infections", "cases")
