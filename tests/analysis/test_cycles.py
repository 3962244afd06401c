"""Periodic orbits, and equilibria as a model's start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import central_difference, sir, two_groups

import epijax as ej


class SIRS(ej.Model):
    compartments = ("S", "I", "R")

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", 0.2), ej.Flow("R", "S", 1 / 100)]


def seasonal(beta, amplitude=0.1, year=365):
    return SIRS(population=1e6, beta=lambda t: beta * (1 + amplitude * jnp.cos(2 * np.pi * t / year)), initial={})


def by_scipy(x):
    def field(t, y):
        new = x[0] * (1 + x[1] * np.cos(2 * np.pi * t / 365)) * y[0] * y[1] / 1e6
        return (1e6 - y[0] - y[1]) / 100 - new, new - 0.2 * y[1]

    return solve_ivp(field, (0, 12 * 365), [4e5, 3e4], "DOP853", rtol=1e-12, atol=1e-9).y[:, -1]


@pytest.mark.parametrize("dt", [pytest.param(None, marks=pytest.mark.slow), 0.5])
def test_a_seasonal_cycle_in_a_closed_population(dt):
    cycle = ej.equilibrium(seasonal(0.5), period=365, dt=dt)
    np.testing.assert_allclose([cycle["S"], cycle["I"]], by_scipy([0.5, 0.1]), rtol=1e-6)
    assert cycle.stable
    year = ej.simulate(seasonal(0.5).replace(initial=cycle), [365], dt=dt)
    np.testing.assert_allclose(
        [year["I"][0], year["infections"][0]], [cycle["I"], 365 * cycle["infections"]], rtol=1e-6
    )
    free = ej.equilibrium(seasonal(0.19), period=365, dt=dt)
    assert (free["I"], free.stable) == (0, True)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_cycles_derivatives_and_a_sweep_of_it(dt):
    def infectious(x):
        return ej.equilibrium(seasonal(*x), period=365, dt=dt)["I"]

    x = np.array([0.5, 0.1])
    np.testing.assert_allclose(jax.jit(jax.grad(infectious))(x), central_difference(by_scipy, x)[1], rtol=1e-4)
    if dt:
        expected = central_difference(lambda x: central_difference(by_scipy, x, 1e-3)[1], x, 1e-3)
        np.testing.assert_allclose(jax.jit(jax.hessian(infectious))(x), expected, rtol=2e-3)
        swept = ej.sweep(lambda beta: {"I": infectious([beta, 0.1])}, {"beta": [0.4, 0.5, 0.6]})
        np.testing.assert_allclose(swept["I"], [by_scipy([beta, 0.1])[1] for beta in (0.4, 0.5, 0.6)], rtol=1e-6)


@pytest.mark.slow
def test_measles_yearly_cycle_is_unstable_and_its_two_yearly_one_is_not():
    turnover = 1 / 50 / 365
    rates = {"sigma": 1 / 8, "gamma": 1 / 5, "births": 1e6 * turnover, "background_mortality": turnover}
    model = ej.SEIR(population=1e6, beta=seasonal(1250 / 365).beta, initial={"I": 100, "R": 9.4e5}, **rates)
    yearly, biennial = (ej.equilibrium(model, period=period, dt=0.5) for period in (365, 730))
    assert (yearly.stable, biennial.stable) == (False, True)
    late = ej.simulate(model, 365 * np.array([400, 401]), dt=0.5)["I"]
    assert late.max() > 2 * late.min()
    assert np.abs(late / biennial["I"] - 1).min() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("day", [0, 100, 130])
def test_pulse_vaccination_has_its_closed_form(day):
    pulse = ej.Pulse("S", "R", times=day, period=100, fraction=0.9)
    model = sir(beta=0.3, births=2, background_mortality=2e-3, pulses=[pulse])
    cycle = ej.equilibrium(model, period=200, dt=1)
    after = 1000 * 0.1 * (1 - np.exp(-0.2)) / (1 - 0.1 * np.exp(-0.2))
    since = {0: 100, 100: 0, 130: 70}[day]  # A pulse at t = 0 is still to come.
    assert cycle["S"] == pytest.approx(1000 - (1000 - after) * np.exp(-2e-3 * since), rel=1e-7)
    assert (cycle["I"], cycle.stable) == (0, True)


def test_a_cycle_that_cannot_be_is_named():
    assert ej.equilibrium(seasonal(0.5, year=365.25), period=365, dt=0.5, throw=False).status == ej.Status.NOT_PERIODIC
    with pytest.raises(ValueError, match="does not repeat every 365 days"):
        ej.equilibrium(SIRS(population=9, beta=ej.Step([30], [1, 2]), initial={}), period=365)
    assert ej.equilibrium(sir(births=3, mixing="alive"), period=365, dt=1, throw=False).status == ej.Status.NO_CYCLE


@pytest.mark.parametrize("stages", [{"I": 3}, pytest.param({"E": 9, "I": 4}, marks=pytest.mark.slow)], ids=str)
def test_a_model_that_starts_from_its_equilibrium_stays_there(stages):
    model = two_groups(births=[2, 1], background_mortality=1e-3, stages=stages)
    endemic = ej.equilibrium(model)
    started = model.replace(initial=endemic).replace(gamma=model.gamma)
    run = ej.simulate(started, [0, 3, 50], dt=0.25)
    for name in "SEIR":
        np.testing.assert_allclose(run[name], np.tile(endemic[name], (3, 1)), rtol=1e-8)
    np.testing.assert_allclose(run["D"][-1], 50 * endemic["deaths"], rtol=1e-8)
    with pytest.raises(ValueError, match="same stages"):
        started.replace(stages=None)


@pytest.mark.slow
def test_a_stochastic_run_rounds_an_equilibrium():
    model = sir(births=2, background_mortality=2e-3, stages={"I": 2})
    endemic = ej.equilibrium(model)
    runs = ej.simulate_stochastic(model.replace(initial=endemic), [0, 1], dt=0.5)
    assert runs["S"][0, 0] == np.round(endemic["S"])
