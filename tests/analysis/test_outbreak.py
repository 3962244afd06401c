import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import epijax as ej


def sir(beta, initial=None, **others):
    return ej.SIR(population=1000, beta=beta, gamma=0.2, initial=initial or {"I": 2, "R": 0}, **others)


@pytest.mark.parametrize(
    ("beta", "immune", "expected"), [(0.6, 0, 8 / 9), (0.8, 500, 0.75), (0.2, 0, 0), (0.1, 0, 0), (0.0, 0, 0)]
)
def test_sir_has_whittles_probability(beta, immune, expected):
    assert ej.outbreak_probability(sir(beta, {"I": 2, "R": immune})) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.slow
def test_its_derivative_is_the_closed_forms():
    slope = jax.jit(jax.grad(lambda beta: ej.outbreak_probability(sir(beta))))
    assert slope(0.6) == pytest.approx(2 * 0.2**2 / 0.6**3)
    assert slope(0.1) == 0


@pytest.mark.slow
def test_groups_and_stages_solve_the_generating_function():
    beta, people = np.array([[0.5, 0.1], [0.3, 0.2]]), np.array([1000, 3000])
    model = ej.SEIR(population=people, beta=beta, sigma=0.3, gamma=0.25, initial={"E": [1, 2]}, stages={"I": 3})
    offspring = beta * people[:, None] / people[None, :] / 0.25
    extinction = np.zeros(2)
    for _ in range(500):
        extinction = (1 + (1 - extinction) @ offspring / 3) ** -3
    assert ej.outbreak_probability(model) == pytest.approx(1 - extinction[0] * extinction[1] ** 2)


@pytest.mark.slow
def test_shedding_into_water_is_a_generation_of_its_own():
    class Cholera(ej.Model):
        compartments = ("S", "I", "R", "W")
        auxiliary = ("W",)

        def flows(self, state):
            shedding = ej.Flow(None, "W", 2 * state["I"])
            return [ej.Infection("S", "I", by="W"), ej.Flow("I", "R", 0.25), shedding, ej.Flow("W", None, 0.5)]

    def unexplained(q):
        water = 1 / (1 + 0.2 / 0.5 * (1 - q))
        return 1 / (1 + 2 / 0.25 * (1 - water)) - q

    model = Cholera(population=1e6, beta=0.2, initial={"I": 1})
    assert ej.outbreak_probability(model) == pytest.approx(1 - brentq(unexplained, 0, 0.99))


def test_a_share_of_a_person_is_refused():
    with pytest.raises(ValueError, match="whole people"):
        ej.outbreak_probability(sir(0.6, {"I": 0.01}))
