"""The adaptive solver on problems that hide their errors: troughs, tiny seeds, short events and overdrawn counts."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import sir

import epijax as ej


def in_logs(beta, gamma, seed, days, knots=(), sigma=None, turnover=0.0):
    """The shares S and I of an SIR or SEIR model, by SciPy on the logarithms of the infected."""

    def field(t, y, start, end):
        S, log_E, log_I = y
        rate = beta(np.clip(t, start + 1e-9, end - 1e-9))
        S_change = turnover * (1 - S) - rate * S * np.exp(log_I)
        if sigma is None:
            return [S_change, 0, rate * S - gamma - turnover]
        ratio = np.exp(log_I - log_E)
        return [S_change, rate * S * ratio - sigma - turnover, sigma / ratio - gamma - turnover]

    y, rows = [1 - seed * (1 if sigma is None else 2), np.log(seed), np.log(seed)], []
    for start, end in itertools.pairwise(np.unique(np.clip([0, *knots, days], 0, days))):
        part = solve_ivp(field, (start, end), y, "LSODA", dense_output=True, args=(start, end), rtol=1e-12, atol=1e-13)
        rows += [part.sol(day) for day in range(days + 1) if start <= day < end]
        y = part.y[:, -1]
    S, _, log_I = np.transpose([*rows, y])
    return S, np.exp(log_I)


def steps(times, values):
    return lambda t: values[np.searchsorted(times, t, side="right")]


TROUGH = ([20, 200], [0.5, 0.02, 0.5])


@pytest.mark.parametrize("is_x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_wave_after_a_trough_comes_on_time(is_x64):
    _, I = in_logs(steps(*TROUGH), 0.25, 1e-5, 600, TROUGH[0])
    with jax.enable_x64(is_x64):
        run = ej.simulate(ej.SIR(population=1e6, beta=ej.Step(*TROUGH), gamma=0.25, initial={"I": 10}), 600)
        assert run["I"].argmax() == I.argmax() == 392
    np.testing.assert_allclose(run["I"], 1e6 * I, rtol=1e-6 if is_x64 else 1e-2)


def test_a_final_size_after_a_trough():
    S, _ = in_logs(steps(*TROUGH), 0.25, 1e-5, 1500, TROUGH[0])
    model = ej.SIR(population=1e6, beta=ej.Step(*TROUGH), gamma=0.25, initial={"I": 10})
    assert ej.final_size(model)["S"] == pytest.approx(1e6 * S[-1], rel=1e-7)


def test_a_tiny_seed_among_proportions():
    _, I = in_logs(lambda t: 0.5, 0.25, 1e-12, 200)
    run = ej.simulate(sir(population=1, beta=0.5, gamma=0.25, initial={"I": 1e-12}), 200)
    np.testing.assert_allclose(run["I"], I, rtol=1e-6)


@pytest.mark.slow
def test_measles_with_births_keeps_time_for_a_century():
    turnover, days = 1 / (70 * 365), 36500
    _, I = in_logs(lambda t: 17 / 5, 1 / 5, 1e-6, days, sigma=1 / 8, turnover=turnover)
    model = ej.SEIR(population=1e6, beta=17 / 5, sigma=1 / 8, gamma=1 / 5, initial={"E": 1, "I": 1},
                    births=1e6 * turnover, background_mortality=turnover)  # fmt: skip
    assert I.min() < 1e-30
    np.testing.assert_allclose(ej.simulate(model, days)["I"], 1e6 * I, rtol=1e-4)


def test_a_short_smooth_event_is_seen():
    model = ej.SIR(population=1e6, beta=ej.Smooth([60, 64], [0.1, 1, 0.1], width=2), gamma=0.1, initial={"I": 10})
    assert ej.simulate(model, [100])["R"][0] == pytest.approx(1411.70, abs=0.005)


@pytest.mark.parametrize("day", [13.3, 60, 87.9])
def test_a_function_of_time_loses_no_event_of_a_day(day):
    knots, values = day + np.array([0, 0.5, 1]), np.array([0.1, 5, 0.1])
    _, I = in_logs(lambda t: np.interp(t, knots, values), 0.1, 1e-5, 100, knots)
    model = ej.SIR(population=1e6, beta=lambda t: jnp.interp(t, knots, values), gamma=0.1, initial={"I": 10})
    assert ej.simulate(model, [100])["I"][0] == pytest.approx(1e6 * I[-1], rel=1e-5)


class Doses(ej.Model):
    compartments = ("S", "V", "I")
    doses: ej.Rate
    floor: ej.Rate = 0.0

    def flows(self, state):
        people = jnp.where(self.floor > 0, jnp.maximum(state["S"], self.floor), state["S"])
        return [ej.Infection("S", "I"), ej.Flow("S", "V", self.doses / people)]


@pytest.mark.parametrize("options", [{}, {"dt": 1}], ids=["adaptive", "fixed"])
@pytest.mark.slow
def test_an_overdrawn_compartment_fails_though_it_refills_and_the_advice_works(options):
    overdrawn = Doses(
        population=10_070, beta=0, doses=ej.Step([60], [200, 0]), births=ej.Step([60], [0, 500]), initial={}
    )
    assert not ej.simulate(overdrawn, [100], throw=False, **options).ok
    eased = ej.simulate(overdrawn.replace(floor=200), 100, **options)
    assert eased["S"].min() >= 0
    assert eased["V"][-1] == pytest.approx(10_070, abs=0.1)


def test_an_overdrawn_compartment_is_named():
    with pytest.raises(ej.SolveError, match="turned negative"):
        ej.simulate(Doses(population=1e4, beta=0, doses=200, initial={}), 100)


def test_a_trough_too_deep_for_floats_fails_only_if_the_infection_returns():
    def model(later):
        return ej.SIR(population=1e6, beta=ej.Step([20, 600], [1.5, 0, later]), gamma=1, initial={"I": 10})

    assert ej.simulate(model(3), [1500], throw=False).status == ej.Status.UNDERFLOW
    assert ej.simulate(model(0.5), [1500])["I"][0] < 1e-100


@pytest.mark.slow
def test_the_derivative_in_a_seed_of_zero_grows_as_an_epidemic_would():
    slope = jax.grad(lambda seed: ej.simulate(sir(initial={"I": seed}), [50])["I"][0])(0.0)
    assert slope == pytest.approx(np.exp(0.4 * 50), rel=1e-5)


@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow)], ids=str)
def test_random_hard_models_are_right_or_say_that_they_failed(solver):
    rng, solved, count = np.random.default_rng(12), 0, 24 if solver is None else 8
    for _ in range(count):
        population, seed = 10 ** rng.uniform(0, 10), 10 ** rng.uniform(-14, -3)
        gamma, sigma, turnover = rng.uniform(0.1, 0.6), 10 ** rng.uniform(-1, 4), 10 ** rng.uniform(-5, -3)
        closure = np.sort(rng.uniform(5, 250, 2)), gamma * np.array([rng.uniform(1.5, 5), rng.uniform(0, 0.5), 3])
        begins, length, height = rng.uniform(5, 350), rng.uniform(1, 4), rng.uniform(2, 8)
        event = ej.Smooth([begins, begins + length], [1, height, 1], width=length / 2)
        edges = begins + length * np.array([-0.25, 0.25, 0.75, 1.25])

        def beta(t, closure=closure, edges=edges, height=height):
            x = np.interp(t, edges, [0, 1, 1, 0])
            return steps(*closure)(t) * (1 + (height - 1) * (10 * x**3 - 15 * x**4 + 6 * x**5))

        model = ej.SEIR(population=population, beta=ej.Step(*closure) * event, sigma=sigma, gamma=gamma,
                        initial={"E": seed * population, "I": seed * population},
                        births=turnover * population, background_mortality=turnover)  # fmt: skip
        run = ej.simulate(model, 400, solver=solver, throw=False)
        if run.ok:
            solved += 1
            S, I = in_logs(beta, gamma, seed, 400, [*closure[0], *edges], sigma, turnover)
            np.testing.assert_allclose([run["S"], run["I"]], [population * S, population * I], rtol=2e-5)
        else:
            assert (solver, run.status, sigma > 100) == (None, ej.Status.TOO_MANY_STEPS, True)
    assert solved >= count / 2


def test_an_edited_global_of_a_users_model_is_seen():
    rates = {"recovery": 0.2}

    class Edited(ej.Model):
        compartments = ("S", "I", "R")

        def flows(self, state):
            return [ej.Infection("S", "I"), ej.Flow("I", "R", rates["recovery"])]

    model = Edited(population=1000, beta=0.6, initial={"I": 3})
    assert ej.r0(model) == pytest.approx(3)
    rates["recovery"] = 0.1
    assert ej.r0(model) == pytest.approx(6)


def test_an_interpolated_rate_under_vmap():
    def recovered(peak):
        return ej.simulate(sir(beta=lambda t: peak * jnp.interp(t, np.array([0, 9.0]), np.array([0, 1.0]))), [9])["R"][
            0
        ]

    peaks = np.array([0.4, 0.9])
    np.testing.assert_allclose(jax.jit(jax.vmap(recovered))(peaks), [recovered(peak) for peak in peaks], rtol=1e-12)
