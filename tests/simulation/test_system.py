"""A model in the hands of diffrax, equinox and optax."""

import copy
import pickle
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from random_models import random_model
from scipy.optimize import brentq
from support import Hospital, by_scipy, central_difference, compilations, sir, two_groups

import epijax as ej


def solve(system, end, **options):
    control = diffrax.PIDController(1e-10, 1e-10, jump_ts=system.jump_ts)
    options = {"stepsize_controller": control, "max_steps": 4000} | options
    return diffrax.diffeqsolve(diffrax.ODETerm(system), diffrax.Dopri5(), 0, end, None, system.y0, **options)


def sir_by_scipy(times, beta=0.6):
    def equations(t, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - 0.2 * y[1], 0.2 * y[1]]

    return by_scipy(equations, [997, 3, 0], times)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 2, 3, 6))])
def test_diffeqsolve_of_a_system_gives_every_series_of_a_run(seed):
    model = random_model(seed).replace(pulses=None)
    system = ej.System(model)
    solution = solve(system, 20, saveat=diffrax.SaveAt(ts=np.array([5.0, 20])))
    series = system.series(solution.ts, solution.ys)
    run = ej.simulate(model, [5, 20], dt=0.02)
    assert tuple(series) == run.names
    for name in run:
        np.testing.assert_allclose(series[name], run[name], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(system.series(20, solution.ys[1])[name], series[name][1], rtol=1e-14)


ADJOINTS = [diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode, diffrax.BacksolveAdjoint, diffrax.DirectAdjoint]


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ADJOINTS)
def test_derivatives_reach_the_models_numbers_under_each_adjoint(adjoint):
    def recovered(system):
        return system.series(20, solve(system, 20, adjoint=adjoint(), max_steps=256).ys[0])["R"]

    differentiate = jax.jacfwd if adjoint is diffrax.ForwardMode else jax.grad
    expected = central_difference(lambda beta: sir_by_scipy([20], beta[0])[2, 0], [0.6])
    assert differentiate(recovered)(ej.System(sir())).model.beta == pytest.approx(expected[0], rel=1e-6)


@pytest.mark.slow
def test_a_steady_state_under_the_implicit_adjoint():
    def susceptible(beta):
        system = ej.System(sir(beta=beta, births=10, background_mortality=0.01), totals=False)
        event = diffrax.Event(diffrax.steady_state_event(1e-9, 1e-9))
        solution = solve(system, jnp.inf, event=event, adjoint=diffrax.ImplicitAdjoint())
        series = system.series(solution.ts[0], solution.ys[0])
        assert list(series) == ["S", "I", "R"]
        return series["S"]

    np.testing.assert_allclose(jax.value_and_grad(susceptible)(0.6), [210 / 0.6, -210 / 0.6**2], rtol=1e-6)


@pytest.mark.slow
def test_an_event_and_dense_output():
    system = ej.System(sir())
    event = diffrax.Event(lambda t, y, args, **_: system.series(t, y)["I"] - 100, optimistix.Newton(1e-9, 1e-9))
    solution = solve(system, 50, event=event, saveat=diffrax.SaveAt(t1=True, dense=True))
    assert solution.ts[0] == pytest.approx(brentq(lambda t: sir_by_scipy([t])[1, 0] - 100, 1, 12), rel=1e-8)
    assert system.series(4.3, solution.evaluate(4.3))["I"] == pytest.approx(sir_by_scipy([4.3])[1, 0], rel=1e-8)


def test_a_users_noise_term_gives_geometric_brownian_motion():
    system = ej.System(sir(beta=0))
    path = diffrax.VirtualBrownianTree(0, 5, 1e-3, (), jax.random.key(0))
    terms = diffrax.MultiTerm(diffrax.ODETerm(system), diffrax.ControlTerm(lambda t, y, args: 0.1 * y, path))
    solution = diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 5, 0.005, system.y0)
    assert system.series(5, solution.ys[0])["I"] == pytest.approx(
        3 * np.exp(-1 + 0.1 * float(path.evaluate(0, 5))), rel=1e-4
    )


class Vaccinating(ej.Model):
    compartments = ("S", "I", "R")

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", 0.2), ej.Rollout("S", "R", doses=5)]


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (lambda: sir(pulses=[ej.Pulse("S", "R", times=3, fraction=0.5)]), "pulses"),
        (lambda: sir(beta=ej.Trigger("I", [0.6, 0.1], on=50)), "Trigger"),
        (lambda: Vaccinating(population=1000, beta=0.6, initial={"I": 3}), "Rollout"),
    ],
)
def test_what_is_no_plain_ode_does_not_pass_for_one(model, named):
    system = ej.System(model())
    for use in (lambda: system.y0, lambda: system(0, jnp.ones(6)), lambda: system.series(0, jnp.ones(6))):
        with pytest.raises(ValueError, match=f"{named}, so it is no plain ODE"):
            use()


def test_the_jumps_and_the_shape_of_a_state():
    assert ej.System(sir()).jump_ts is None
    model = sir(beta=ej.Step([5], [0.6, 0.1], period=7), gamma=ej.Smooth([3], [0.2, 0.3], width=2))
    assert ej.System(model).jump_ts[:6].tolist() == [2, 4, 5, 7, 12, 14]
    with pytest.raises(ValueError, match="shape of its y0"):
        ej.System(model)(0.0, jnp.ones(3))


def test_models_that_compute_the_same_share_their_code():
    def model(rate):
        knots = np.array([0, rate])
        return Hospital(population=1e4, beta=lambda t: rate * jnp.interp(t, knots, knots), initial={"I": 5})

    first = ej.simulate(model(0.5), 3, dt=1)["I"]
    with compilations() as compiled:
        second = ej.simulate(model(0.7), 3, dt=1)["I"]
    assert np.asarray(second)[-1] > np.asarray(first)[-1]
    assert len(compiled) == (0 if ej.tracing.is_tuning_on() else 1)


def neural_rate():
    net = eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(0))
    scale, weights = jnp.array(0.5), np.array([0.25, 0.75])
    return (
        net,
        lambda t: scale * jax.nn.softplus(net(t / 100)) * (weights.dot(weights) + (weights * jnp.cos(t / 58)).sum()),
    )


def train(model, optimiser, steps):
    @eqx.filter_jit
    def step(model, state):
        loss, slopes = eqx.filter_value_and_grad(lambda model: ej.simulate(model, 20, dt=1)["I"].mean())(model)
        updates, state = optimiser.update(slopes, state, eqx.filter(model, eqx.is_inexact_array))
        return eqx.apply_updates(model, updates), state, loss

    state, losses = optimiser.init(eqx.filter(model, eqx.is_inexact_array)), []
    for _ in range(steps):
        model, state, loss = step(model, state)
        losses.append(float(loss))
    return model, losses


def test_only_the_jax_arrays_and_modules_of_a_function_train():
    net, rate = neural_rate()
    model = sir(beta=rate)
    count = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(model.beta, eqx.is_inexact_array)))
    assert count == 1 + sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(net, eqx.is_array)))
    trained, losses = train(model, optax.adamw(0.01, weight_decay=0.1), 5)
    assert losses[-1] < losses[0]
    assert eqx.tree_equal(*(eqx.filter(each.beta, eqx.is_inexact_array, inverse=True) for each in (model, trained)))


@pytest.mark.parametrize("rate", [lambda t: 0.6, lambda t: 0.6 + 0.1 * jnp.cos(2 * np.pi * t / 365)])
def test_plain_grad_takes_such_a_model_and_moves_no_literal(rate):
    slopes = jax.grad(lambda model: ej.simulate(model, [9], dt=1)["R"][0])(sir(beta=rate))
    assert slopes.gamma != 0
    assert not any(jax.tree.leaves(slopes.beta))


def test_a_count_of_zero_survives_training_and_a_negative_one_is_still_invalid():
    trained, losses = train(two_groups(), optax.adam(1e-3), 5)
    assert np.all(np.diff(losses) < 0)
    assert trained.initial["I"][1] < 0 == trained.initial_state()["I"][1] == trained.replace(mu=0.1).initial["I"][1]
    status = jax.jit(lambda seeds: ej.simulate(sir(initial={"I": seeds}), 2, dt=1).status)
    assert status(-0.01) == ej.Status.INVALID_INPUT
    assert not ej.simulate(
        eqx.tree_at(lambda model: model.initial["I"], sir(), jnp.array(-2.0)), 2, dt=1, throw=False
    ).ok


@pytest.mark.slow
def test_a_trained_model_with_a_lambda_is_pickled_for_another_process():
    model, _ = train(sir(beta=neural_rate()[1]), optax.adam(0.05), 2)
    code = "import pickle, sys, epijax as ej; print(ej.simulate(pickle.load(sys.stdin.buffer), [9], dt=1)['R'][0])"
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(model))
    assert float(printed) == pytest.approx(float(ej.simulate(model, [9], dt=1)["R"][0]), rel=1e-12)


def test_a_pickle_holds_the_function_as_it_was_or_is_refused():
    settings = {"rate": 0.5, "wave": jnp.cos}
    system = ej.System(sir(beta=lambda t: settings["rate"] * settings["wave"](t) ** 2))
    settings["rate"] = 9.0
    assert pickle.loads(pickle.dumps(system)).model.beta(0.0) == copy.deepcopy(system).model.beta(0.0) == 0.5
    settings["wave"] = jnp.sin
    with pytest.raises(pickle.PickleError, match="has been edited"):
        pickle.dumps(system)
