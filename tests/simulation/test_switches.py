"""Triggers, roll-outs, accumulated amounts and resumed runs."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from random_models import random_model
from scipy.integrate import solve_ivp
from support import central_difference, sir, two_groups

import epijax as ej

STEPS = pytest.mark.parametrize("dt", [None, 0.25], ids=["adaptive", "fixed"])


def cautious(beta, **changes):
    return ej.SIR(population=1e6, beta=beta, gamma=0.2, initial={"I": 10}, **changes)


def recovered_by_scipy(x):
    def field(t, y, beta):
        return -beta * y[0] * y[1] / 1e6, beta * y[0] * y[1] / 1e6 - 0.2 * y[1], 0.2 * y[1]

    def event(t, y, beta):
        return y[2] - x[0]

    event.terminal = True
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
    first = solve_ivp(field, (0, 300), [1e6 - 10, 10, 0], args=(x[1],), events=event, **options)
    return solve_ivp(field, (first.t[-1], 300), first.y[:, -1], args=(0.3 * x[1],), **options).y[2, -1]


@STEPS
@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_derivatives_through_a_trigger(dt, order):
    def recovered(x):
        return ej.simulate(cautious(x[1] * ej.Trigger("R", [1, 0.3], on=x[0])), [300], dt=dt)["R"][0]

    x = np.array([1e4, 0.4])
    if order == 2:
        expected = central_difference(lambda x: central_difference(recovered_by_scipy, x, 1e-3), x, 1e-3)
        np.testing.assert_allclose(jax.jit(jax.hessian(recovered))(x), expected, rtol=2e-3)
        return
    value, slopes = jax.jit(jax.value_and_grad(recovered))(x)
    assert value == pytest.approx(recovered_by_scipy(x), rel=1e-6)
    np.testing.assert_allclose(slopes, [3.22, 196_379], rtol=1e-3)


class Switching(ej.Model):
    compartments = ("S", "I", "R")
    limit: ej.Rate
    rule: str = eqx.field(static=True)

    def flows(self, state):
        R = state["R"]
        factor = {
            "jump": lambda: jnp.where(self.limit < R, 0.3, 1.0),
            "steps": lambda: 1 / (1 + jnp.floor(R / self.limit)),
            "guard": lambda: jnp.where(R > 0, state["S"] / (jnp.where(R > 0, R, 1) + state["S"]), 1.0),
            "kink": lambda: jnp.where(self.limit < R, self.limit / jnp.maximum(R, 1e-9), 1.0),
            "excess": lambda: 1 - jnp.where(self.limit < R, (R - self.limit) / (R + 1), 0.0),
        }[self.rule]()
        return [ej.Infection("S", "I", susceptibility=factor), ej.Flow("I", "R", 0.2)]


def switching(rule, limit, beta=0.4):
    return Switching(population=1e6, beta=beta, limit=limit, rule=rule, initial={"I": 10})


def slope_in_limit(rule):
    return jax.make_jaxpr(jax.grad(lambda limit: ej.simulate(switching(rule, limit), [300], dt=1)["R"][0]))(1e4)


@pytest.mark.parametrize("rule", ["jump", "steps"])
def test_a_derivative_through_a_rate_that_jumps_is_warned_of_but_a_run_is_not(rule):
    ej.simulate(switching(rule, 1e4), [300], dt=1)
    with pytest.warns(UserWarning, match="from S to I jumps.*ej.Trigger"):
        slope_in_limit(rule)


@pytest.mark.parametrize("rule", ["guard", "kink", "excess"])
def test_a_continuous_where_stays_quiet(rule, recwarn):
    slope_in_limit(rule)
    assert not recwarn.list


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rate of the flow")
def test_fit_and_minimize_notice_a_gradient_that_contradicts_the_loss():
    counts = pd.Series(ej.simulate(switching("jump", 1e4), [30, 45, 60, 90], dt=0.25)["R"].round(), [30, 45, 60, 90])
    problem = ej.Problem(lambda limit, beta: switching("jump", limit, beta), {"limit": (1e3, 1e5), "beta": (0.3, 0.5)},
                         [ej.Observation("R", counts)], dt=0.25)  # fmt: skip
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        assert not ej.fit(problem).converged
    assert any("contradicts" in str(each.message) for each in caught)

    def loss(x):
        return (x - 0.5) ** 2 + 3 * jax.lax.stop_gradient(x)

    for options in ({}, {"constraints": lambda x: 0.1 - x}):
        with pytest.warns(UserWarning, match="contradicts"):
            assert not ej.minimize(loss, {"x": (0, 1)}, **options).converged


@STEPS
def test_a_trigger_that_chatters_fails(dt):
    run = ej.simulate(cautious(0.4 * ej.Trigger("I", [1, 0.1], on=1000, off=1000)), [100], dt=dt, throw=False)
    assert run.status == ej.Status.CHATTERING


def test_bad_triggers_are_named():
    with pytest.raises(ValueError, match="off must not be above on"):
        ej.Trigger("I", [1, 0.3], on=10, off=20)
    with pytest.raises(ValueError, match="two values"):
        ej.Trigger("I", [1, 0.3, 0], on=10)
    model = cautious(0.4 * ej.Trigger("H", [1, 0.3], on=10))
    with pytest.raises(ValueError, match="series in a Trigger 'H'"):
        ej.simulate(model, 9, dt=1)
    for analysis in (ej.final_size, ej.equilibrium):
        with pytest.raises(ValueError, match="a Trigger changes its rates"):
            analysis(model)
    status = jax.jit(lambda off: ej.simulate(cautious(ej.Trigger("I", [1, 0.3], on=10, off=off)), 9, dt=1).status)(20.0)
    assert status == ej.Status.INVALID_INPUT


@pytest.mark.slow
def test_triggers_by_group_twice_over_after_a_pulse_in_sweeps_and_by_any_solver():
    def model(on):
        shared = ej.Trigger("I", [1, 0.5], on=on, off=on / 2, group="old", name="alert")
        early = ej.Trigger("deaths", [0.19, 0.25], on=5)
        pulse = ej.Pulse("S", "I", times=4.1, count={"old": 30})
        return two_groups(
            beta=two_groups().beta * shared, sigma=0.3 * shared, gamma=early, pulses=[pulse], stages={"E": 11}
        )

    def outcome(on, **options):
        run = ej.simulate(model(on), 60, **options)
        return {"D": run["D"][-1].sum(), "alert": run["alert"][:, 0], "Rt": ej.rt(model(on), run)}

    levels = np.array([12.0, 25, 40, 1e4])
    alone = [outcome(on) for on in levels]
    assert alone[0]["alert"][4:6].tolist() == [0, 1]
    assert alone[0]["Rt"][5] < 0.6 * alone[0]["Rt"][4]
    assert not alone[3]["alert"].any()
    for options in ({}, {"dt": 0.1}):
        swept = ej.sweep(lambda on, options=options: {"D": outcome(on, **options)["D"]}, {"on": levels})
        np.testing.assert_allclose(swept["D"], [each["D"] for each in alone], rtol=1e-6)
    assert outcome(40.0, solver=diffrax.Kvaerno5())["D"] == pytest.approx(float(alone[2]["D"]), rel=1e-6)


class Campaign(ej.Model):
    compartments = ("S", "V", "I")
    doses: ej.Rate
    coverage: ej.Rate = 0.8
    priority: tuple | None = eqx.field(static=True, default=("old", "young"))
    discount: ej.Rate = 1.0

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Rollout("S", "V", self.doses, self.priority, self.coverage)]

    def accumulated(self, state, flows):
        return {"cost": self.discount * 20 * flows["doses"], "staff": 3.0, "waiting": state["S"]}


def campaign(**changes):
    arguments = {"population": [3000, 1000, 500], "groups": ["young", "old", "others"], "doses": 30, "initial": {}}
    return Campaign(**arguments | {"beta": np.zeros((3, 3))} | changes)


@STEPS
def test_a_rollout_serves_each_group_in_turn_and_counts_what_is_left(dt):
    days = np.arange(0, 141.0, 5)
    run = ej.simulate(campaign(doses=ej.Step([10], [0, 30]), discount=lambda t: jnp.exp(-t / 50)), days, dt=dt)
    supply = 30 * np.maximum(days - 10, 0)
    np.testing.assert_allclose(
        run["V"], np.transpose([np.clip(supply - 800, 0, 2400), np.minimum(supply, 800), 0 * days]), atol=1e-5
    )
    np.testing.assert_allclose(run["unused doses"].sum(axis=1), np.maximum(supply - 3200, 0), atol=1e-5)
    assert run["cost"][-1].sum() == pytest.approx(600 * 50 * (np.exp(-0.2) - np.exp(-(10 + 3200 / 30) / 50)), rel=1e-5)
    assert run["staff"][-1].sum() == pytest.approx(3 * 140)


@STEPS
@pytest.mark.slow
def test_derivatives_through_a_rollout(dt):
    def waited(x):
        return ej.simulate(campaign(doses=x[0], coverage=x[1]), [200], dt=dt)["waiting"][0, :2]

    def exactly(x):
        old, young = 1000 * x[1], 3000 * x[1]
        return np.array(
            [3000 * 200 - young * (200 - (old + young / 2) / x[0]), 1000 * 200 - old * (200 - old / 2 / x[0])]
        )

    x = np.array([31.0, 0.8])
    np.testing.assert_allclose(jax.jacrev(waited)(x), central_difference(exactly, x), rtol=1e-6 if dt is None else 1e-2)


@pytest.mark.slow
def test_random_rollouts_conserve_people_and_doses_and_keep_to_their_coverage():
    rng = np.random.default_rng(0)
    for priority in (None, (("young", "others"), "old"), ("others", "old")):
        for _ in range(4):
            doses, coverage = 10 ** rng.uniform(1, 3.5), rng.uniform(0.2, 1, 3)
            model = campaign(
                doses=doses, coverage=coverage, priority=priority, beta=rng.uniform(0, 0.2, (3, 3)), initial={"I": 9}
            )
            runs = [ej.simulate(model, 60, dt=dt) for dt in (None, 0.05)]
            for run in runs:
                np.testing.assert_allclose(run["S"] + run["V"] + run["I"] - model.population[None], 0, atol=1e-7)
                np.testing.assert_allclose(
                    (run["doses"] + run["unused doses"]).sum(axis=1), doses * run.times, rtol=1e-8
                )
                assert np.all(run["V"][-1] <= coverage * model.population * (1 + 1e-8))
            np.testing.assert_allclose(runs[1]["V"], runs[0]["V"], atol=0.05 * doses / 4)  # Within a step's supply.


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"priority": ("old", "yuong")}, "priority has 'yuong'"), ({"priority": ("old", "old")}, "twice"),
     ({"coverage": 1.2}, "coverage"), ({"doses": [1, 2, 3]}, "one number")],
)  # fmt: skip
def test_bad_rollouts_are_named(changes, words):
    with pytest.raises((ValueError, ej.SolveError), match=words):
        ej.simulate(campaign(**changes), 5, dt=1)


def test_a_final_size_is_refused_under_a_rollout():
    with pytest.raises(ValueError, match="a Rollout moves people"):
        ej.final_size(campaign())


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.1], ids=["exact", "steps"])
def test_switches_and_amounts_by_chance(dt):
    runs = ej.simulate_stochastic(campaign(), [20, 140], runs=100, dt=dt)
    assert runs["V"][:, 0].sum(axis=1).mean() == pytest.approx(600, rel=0.02)
    assert np.abs(runs["V"][:, 1] - np.array([[2400, 800, 0]])).max() <= (0 if dt is None else 12)
    np.testing.assert_allclose(runs["staff"][:, 1].sum(axis=1), 420)
    assert runs["cost"][:, 1].sum(axis=1).mean() == pytest.approx(20 * 3200, rel=0.01)

    stopped = ej.simulate_stochastic(sir(beta=ej.Trigger("infections", [0.6, 0], on=50)), [200], runs=100, dt=dt)
    infections, is_on = stopped["infections"][:, 0], stopped["triggered"][:, 0]
    np.testing.assert_array_equal(is_on, infections >= 50)
    assert is_on.mean() > 0.8
    assert ej.plot(stopped, "triggered").axes[0].lines[0].get_ydata().tolist() == [pytest.approx(float(is_on.mean()))]
    assert infections.max() <= (50 if dt is None else 62)


@STEPS
@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 0)) for seed in range(4)])
def test_a_resumed_run_equals_an_unbroken_one(seed, dt):
    model = random_model(seed)
    model = model.replace(second=model.second * ej.Trigger("infections", [1, 2], on=25))
    whole = ej.simulate(model, [11, 15, 20], dt=dt)
    resumed = ej.simulate(model, [11, 15, 20], dt=dt, resume=ej.simulate(model, [2, 5, 11], dt=dt))
    for name in whole:
        np.testing.assert_allclose(resumed[name], whole[name], rtol=1e-6 if dt is None else 1e-11)


@STEPS
@pytest.mark.slow
def test_resuming_under_jit_with_a_derivative_a_rollout_and_a_new_pulse(dt):
    def both(doses):
        model = campaign(doses=doses)
        first = ej.simulate(model, 20, dt=dt)
        later = model.replace(pulses=[ej.Pulse("S", "I", times=20, count=[0, 0, 7])])
        runs = (ej.simulate(later, 40, dt=dt, resume=first), ej.simulate(later, 40, dt=dt))
        return jnp.array([run["waiting"][-1].sum() for run in runs])

    values, slopes = jax.jit(lambda doses: jax.jvp(both, (doses,), (1.0,)))(30.0)
    np.testing.assert_allclose([values[0], slopes[0]], [values[1], slopes[1]], rtol=1e-7)


def test_a_resume_that_does_not_fit_is_named():
    run = ej.simulate(sir(), 9, dt=1)
    cases = [(two_groups(), 20, "groups"), (sir(stages={"I": 2}), 20, "stages in 'I'"), (sir(), [5, 20], "absolute")]
    for model, times, words in [
        *cases,
        (ej.SEIR(population=9, beta=1, sigma=1, gamma=1, initial={}), 20, "compartments"),
    ]:
        with pytest.raises(ValueError, match=words):
            ej.simulate(model, times, dt=1, resume=run)
    failed = ej.simulate(sir(gamma=9), 9, dt=1, throw=False)
    assert ej.simulate(sir(), 20, dt=1, resume=failed, throw=False).status == ej.Status.STEP_TOO_LARGE


@pytest.mark.slow
@STEPS
def test_each_run_of_an_ensemble_is_resumed_with_draws_of_its_own(dt):
    model = sir(beta=0, gamma=0.05, initial={"I": 1000})
    first = ej.simulate_stochastic(model, [10], runs=500, dt=dt)
    later = ej.simulate_stochastic(model, [10, 20], dt=dt, resume=first)
    np.testing.assert_array_equal(later["I"][:, 0], first["I"][:, 0])
    chance = np.exp(-1)
    assert later["I"][:, 1].mean() == pytest.approx(1000 * chance, abs=3)
    assert later["I"][:, 1].var() == pytest.approx(1000 * chance * (1 - chance), rel=0.2)
    assert (
        ej.simulate_stochastic(model, [10], runs=3, dt=dt, resume=ej.simulate(model, 10))["I"].tolist() == [[607]] * 3
    )


def test_a_rate_that_rises_from_nothing():
    class Vaccinating(ej.Model):
        compartments = ("S", "V", "I")
        rate: ej.Rate

        def flows(self, state):
            return [ej.Infection("S", "I"), ej.Flow("S", "V", self.rate)]

    model = Vaccinating(population=1e6, beta=0, rate=lambda t: 0.005 * (1 + jnp.tanh((t - 2000) / 100)) / 2, initial={})
    days = np.array([1500, 2000, 3000.0])
    hazard = 0.25 * np.log1p(np.exp((days - 2000) / 50))
    np.testing.assert_allclose(ej.simulate(model, days)["V"], -1e6 * np.expm1(-hazard), rtol=1e-6)


@pytest.mark.slow
def test_a_forecast_of_an_amount_that_falls():
    class Losing(Campaign):
        def accumulated(self, state, flows):
            return {"gain": -20 * flows["doses"]}

    def build(doses):
        return Losing(population=[3000, 1000], groups=["young", "old"], beta=np.zeros((2, 2)), doses=doses, initial={})

    seen = ej.Observation("gain", pd.Series([-3000, -6000], [5, 10]), noise=ej.Gaussian(10))
    fit = ej.fit(ej.Problem(build, {"doses": (1, 90)}, [seen], dt=1), samples=64, starts=2)
    np.testing.assert_allclose(np.ravel(ej.forecast(fit, 10, noise=False).quantile(0.5)), [-9000, -12000], rtol=1e-3)


class Covering(ej.Model):
    compartments = ("S", "I", "R")
    coverage: ej.Rate

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", 0.2), ej.Rollout("S", "R", 20, [1, 0], self.coverage)]


def test_a_quota_that_is_filled_just_as_a_fixed_step_ends_keeps_its_derivative():
    def doses(coverage):
        model = Covering(population=[900, 700], beta=np.zeros((2, 2)), coverage=coverage, initial={})
        return ej.simulate(model, [30], dt=0.25)["doses"][0]

    np.testing.assert_allclose(jax.jacfwd(doses)(0.3), [900, 700], rtol=1e-9)
