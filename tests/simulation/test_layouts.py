"""Both layouts of the state, and both integrators, give the same runs, and those that diffrax gives."""

from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_models import random_model
from scipy import stats
from support import Hospital, central_difference, two_groups

import epijax as ej
from epijax.models import traced_flows
from epijax.simulation import fixed_step, layouts, timeline
from epijax.tracing.jaxprs import trace, walk

TIMES = np.array([0, 4, 4.5, 12, 20])


@pytest.fixture
def in_each_layout(monkeypatch):
    def results(fn):
        found = []
        for most_separate in (10**6, 0):
            monkeypatch.setattr(layouts, "_MOST_SEPARATE_STAGES", most_separate)
            jax.clear_caches()
            found.append(fn())
        return found

    yield results
    jax.clear_caches()


def all_series(run):
    return np.array([run[name] for name in run])


@pytest.mark.slow
def test_random_models_run_alike_in_both_layouts_and_with_error_control(in_each_layout):
    models = [random_model(seed) for seed in range(8)]
    separate, stacked = in_each_layout(lambda: [all_series(ej.simulate(model, TIMES, dt=0.05)) for model in models])
    for model, one, other in zip(models, separate, stacked, strict=True):
        np.testing.assert_allclose(other, one, rtol=1e-11)
        np.testing.assert_allclose(all_series(ej.simulate(model, TIMES)), one, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 11])
def test_a_stacked_models_derivatives_agree_with_finite_differences(seed, monkeypatch):
    monkeypatch.setattr(layouts, "_MOST_SEPARATE_STAGES", 0)

    @jax.jit
    def deaths(scale):
        return ej.simulate(random_model(seed, scale[0]), TIMES, dt=0.25)["D"].sum()

    x = np.array([1.1])
    np.testing.assert_allclose(jax.grad(deaths)(x), central_difference(deaths, x), rtol=1e-6)


def by_diffeqsolve(model, solver, **options):
    dynamics = ej.System(model).dynamics
    term = diffrax.ODETerm(lambda t, state, _: dynamics.field(model.at(t), state))
    saveat = diffrax.SaveAt(ts=np.arange(31.0))
    solution = diffrax.diffeqsolve(term, solver, 0, 30, y0=dynamics.start(model), saveat=saveat, **options)
    return dynamics.summed(solution.ys)


class ClassicalRungeKutta(diffrax.AbstractERK):
    tableau = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1]),
    )
    interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 4


def seasonal(stages):
    return two_groups(sigma=lambda t: 0.3 + 0.1 * jnp.cos(t / 4), stages=stages)


@pytest.mark.parametrize("stages", [None, {"E": 2, "I": 30}], ids=["separate", "stacked"])
def test_the_default_fixed_step_is_diffeqsolve_with_the_classical_tableau(stages):
    run = ej.simulate(seasonal(stages), 30, dt=0.125)
    for name, expected in by_diffeqsolve(seasonal(stages), ClassicalRungeKutta(), dt0=0.125).items():
        np.testing.assert_allclose(run[name], expected, rtol=1e-11, atol=1e-30)


SOLVERS = [diffrax.Dopri5(), diffrax.Dopri8(), diffrax.Bosh3(), diffrax.Kvaerno5(), diffrax.HalfSolver(diffrax.Tsit5())]


@pytest.mark.parametrize(
    "solver",
    [diffrax.Tsit5(), *(pytest.param(solver, marks=pytest.mark.slow) for solver in SOLVERS)],
    ids=lambda solver: type(solver).__name__,
)
def test_adaptive_steps_agree_with_diffeqsolve(solver):
    model = seasonal({"E": 3})
    run = ej.simulate(model, 30, solver=solver, max_steps=100_000)
    tight = {"dt0": 0.01, "stepsize_controller": diffrax.PIDController(1e-12, 1e-14)}
    for name, expected in by_diffeqsolve(model, diffrax.Tsit5(), **tight).items():
        np.testing.assert_allclose(run[name], expected, rtol=2e-7)


@pytest.mark.parametrize("options", [{}, {"dt": 0.05}], ids=["adaptive", "fixed"])
def test_a_long_chain_of_stages_is_an_erlang_stay(options):
    model = ej.SIR(population=[50, 70], beta=np.zeros((2, 2)), gamma=[0.1, 0.2], stages={"I": 40}, initial={"I": 50})
    days = np.array([3, 5, 8, 10, 14.0])
    recovered = stats.gamma(40, scale=1 / (40 * np.array([0.1, 0.2]))).cdf(days[:, None])
    np.testing.assert_allclose(ej.simulate(model, days, **options)["R"], 50 * recovered, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"dt": 0.25}], ids=["adaptive", "fixed"])
def test_flows_are_traced_once_for_a_run_and_its_gradient(options):
    class NeverLowered(Hospital): ...

    def admitted(beta):
        model = NeverLowered(population=1e4, beta=beta, initial={"I": 5}, stages={"H": 3})
        return ej.simulate(model, 9, **options)["admissions"][-1]

    with mock.patch.object(traced_flows, "declarations_of", wraps=traced_flows.declarations_of) as declarations:
        jax.make_jaxpr(jax.value_and_grad(admitted))(0.5)
    assert declarations.call_count == 1


def operations(fn, *args):
    return sum(1 for equation in trace(fn, *args)[0].eqns for _ in walk(equation))


@pytest.mark.usefixtures("tuned")
def test_the_program_does_not_grow_with_the_stages():
    def size(stages):
        model = two_groups(stages={"E": stages, "I": stages})
        return operations(lambda model: ej.simulate(model, 9, dt=0.01)["D"], model)

    assert size(60) == size(20)


def test_a_long_sweep_writes_the_stages_out_and_gives_the_same_numbers(monkeypatch):
    def deaths(sigma):
        return {"D": ej.simulate(two_groups(sigma=sigma, stages={"E": 10}), [20], dt=0.1)["D"].sum()}

    monkeypatch.setattr(layouts, "_WORK_PER_STAGE", 1e4)
    sigmas = np.linspace(0.1, 0.3, 40)
    with mock.patch.object(layouts, "Separate", wraps=layouts.Separate) as separate:
        short = ej.sweep(deaths, {"sigma": sigmas[:2]})
        assert not separate.called
        long = ej.sweep(deaths, {"sigma": sigmas})
        assert separate.called
    np.testing.assert_allclose(long["D"][:2], short["D"], rtol=1e-12)


def test_a_product_of_steps_is_the_one_step_that_it_equals():
    days, left = np.array([12.0, 5, 12, 20.5]), np.array([0.3, 0.5, 0.2, 0.6])

    def recovered(beta):
        model = ej.SIR(population=np.full(4, 1e4), beta=0.5 * np.eye(4) * beta, gamma=0.2, initial={"I": 10})
        return ej.simulate(model, [30], dt=0.25)["R"][0]

    @jax.jit
    def by_product(days):
        beta = 1.0
        for group in range(4):
            beta *= ej.Step([days[group]], [1, np.where(np.arange(4) == group, left, 1)])
        return recovered(beta)

    dates = np.unique(days)
    single = ej.Step(dates, np.where(np.append(0, dates)[:, None] >= days, left, 1))
    np.testing.assert_allclose(by_product(days), recovered(single), rtol=1e-12)
    # Two groups share a date, and each has its own derivative in it.
    slopes = jax.jacfwd(by_product)(days + 0.1)
    np.testing.assert_allclose(slopes, central_difference(by_product, days + 0.1), rtol=1e-4, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("times", [np.arange(41.0), np.array([0, 7.5, 7.5, 33]), np.array([40.0])], ids=len)
def test_a_run_in_checkpointed_segments_has_the_same_values_and_gradient(times, monkeypatch):
    def outcome():
        def weighted(day):
            model = two_groups(sigma=ej.Step([day], [0.3, 0.1]), pulses=[ej.Pulse("S", "R", times=9.3, fraction=0.2)])
            return (ej.simulate(model, times, dt=0.5)["I"].sum(axis=1) * (1 + times)).sum()

        jax.clear_caches()
        return jax.jit(jax.value_and_grad(weighted))(5.2)

    whole = outcome()
    monkeypatch.setattr(timeline, "_MOST_STORED_VALUES", 0)
    monkeypatch.setattr(fixed_step, "_MOST_STORED_APART", 0)
    np.testing.assert_allclose(outcome(), whole, rtol=1e-11)
    jax.clear_caches()


@pytest.mark.slow
def test_an_adaptive_sweep_does_not_depend_on_its_block_and_agrees_with_vmap():
    def deaths(sigma):
        return ej.simulate(two_groups(sigma=sigma), [0, 30, 60])["D"][-1].sum()

    sigmas = np.geomspace(0.01, 20, 37)  # Their steps differ a hundredfold.
    alone = [deaths(sigma) for sigma in sigmas]
    for block_size in (1, 5, None):
        swept = ej.sweep(lambda sigma: {"deaths": deaths(sigma)}, {"sigma": sigmas}, block_size=block_size)
        np.testing.assert_allclose(swept["deaths"], alone, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(jax.vmap(deaths))(sigmas), alone, rtol=1e-12)


@pytest.mark.slow
def test_second_derivatives_of_a_vmapped_adaptive_run_inside_a_scan():
    def deaths(x):
        def step(total, factor):
            runs = jax.vmap(lambda sigma: ej.simulate(two_groups(sigma=factor * sigma), [9])["D"].sum())(x)
            return total + runs.prod(), None

        return jax.lax.scan(step, 0.0, np.array([1, 1.5]))[0]

    x = np.array([0.2, 0.4])
    expected = central_difference(jax.jit(jax.grad(deaths)), x, 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(deaths))(x), expected, rtol=1e-4)
