"""Which runs go through `diffeqsolve`, and that its solvers, controllers and adjoints give right results there."""

import inspect
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_models import random_model
from support import by_scipy, central_difference, sir

import epijax as ej
from epijax.simulation.step_size_control import RelativeController
from epijax.tracing import expecting_calls, map_lanes


def calls_diffeqsolve(fn):
    with mock.patch.object(diffrax, "diffeqsolve", wraps=diffrax.diffeqsolve) as spy:
        jax.eval_shape(fn)
    return spy.called


def test_a_single_run_is_diffeqsolves_and_many_are_the_fused_loops():
    def run(**options):
        return ej.simulate(sir(beta=ej.Trigger("I", [0.6, 0.1], on=50)), [3.21], **options)["I"]

    assert calls_diffeqsolve(run)
    assert calls_diffeqsolve(lambda: run(dt=1, solver=diffrax.ImplicitEuler()))
    assert not calls_diffeqsolve(lambda: run(dt=1, solver=diffrax.Euler()))
    with expecting_calls(1000):
        assert not calls_diffeqsolve(lambda: run())
        assert calls_diffeqsolve(lambda: run(solver=diffrax.HalfSolver(diffrax.Euler())))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_the_fused_loop_takes_the_steps_of_diffeqsolve(seed, monkeypatch):
    steps, judge = [], RelativeController._judge

    def noting(self, control, t0, t1, *rest):
        is_kept, control = judge(self, control, t0, t1, *rest)
        jax.debug.callback(lambda *step: steps.append(step), self.t0 + t1 * self.days, is_kept)
        return is_kept, control

    monkeypatch.setattr(RelativeController, "_judge", noting)
    model = random_model(seed)
    model = (
        model.replace(second=model.second * ej.Trigger("I", [1, 2], on=12 * model.population.size))
        if seed % 2
        else model
    )
    found = []
    for calls in (1, 1000):
        with expecting_calls(calls):
            run = ej.simulate(model, [4, 12.5, 20], rtol=1.1e-6)
        jax.effects_barrier()
        found.append((np.array(steps, float), np.array([run[name] for name in run])))
        steps.clear()
    (alone, results), (fused, fused_results) = found
    assert len(alone) > 20
    np.testing.assert_allclose(fused, alone, rtol=1e-6)
    np.testing.assert_allclose(fused_results, results, rtol=1e-9)


def exported_solvers():
    for kind in vars(diffrax).values():
        if inspect.isclass(kind) and issubclass(kind, diffrax.AbstractSolver) and "Abstract" not in kind.__name__:
            solver = diffrax.HalfSolver(diffrax.Heun()) if kind is diffrax.HalfSolver else kind()
            yield pytest.param(solver, id=kind.__name__)


def equations(t, y, beta=0.6, gamma=0.2):
    return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - gamma * y[1], gamma * y[1]]


@pytest.mark.slow
@pytest.mark.parametrize("solver", list(exported_solvers()))
def test_every_solver_of_diffrax_has_its_order_or_is_refused_by_name(solver):
    name = type(solver).__name__
    if "Milstein" in name or name in ("EulerHeun", "SemiImplicitEuler") or hasattr(solver, "minimal_levy_area"):
        for options in ({}, {"dt": 0.1}):
            with pytest.raises(ValueError, match=f"{name} solves equations with noise, or in two parts"):
                ej.simulate(sir(), 4, solver=solver, **options)
        return
    exact = by_scipy(equations, [997, 3, 0], np.arange(5))[1]
    order = solver.order(diffrax.ODETerm(equations))
    error = np.abs(ej.simulate(sir(), 4, solver=solver, dt=0.125)["I"] / exact - 1).max()
    assert error < max(2 * (0.4 * 0.125) ** order, 2e-7)  # The growth in a step, to that power.
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        run = ej.simulate(sir(), 4, solver=solver, rtol=1e-6)
        np.testing.assert_allclose(
            run["I"], exact, rtol=2 * 1e-6 ** (order / (order + 1))
        )  # Each step's error adds up.
    else:
        with pytest.raises(ValueError, match=f"{name} has no error estimate"):
            ej.simulate(sir(), 4, solver=solver)


@pytest.mark.parametrize("solver", [diffrax.LeapfrogMidpoint(), diffrax.ReversibleHeun()], ids=["Leapfrog", "Heun"])
def test_a_solver_that_looks_back_keeps_its_memory_past_outputs(solver):
    model = sir(gamma=lambda t: 0.2 + 0.01 * t)
    system = ej.System(model)
    expected = diffrax.diffeqsolve(diffrax.ODETerm(system), solver, 0, 6, 0.5, system.y0).ys[0]
    run = ej.simulate(model, 6, dt=0.5, solver=solver)
    np.testing.assert_allclose(run["I"][-1], system.series(6, expected)["I"], rtol=1e-12)


def test_leapfrog_refuses_a_jump():
    leapfrog = diffrax.LeapfrogMidpoint()
    with pytest.raises(ValueError, match="LeapfrogMidpoint needs equal steps"):
        ej.simulate(sir(beta=ej.Step([2], [0.6, 0.3])), 6, dt=1, solver=leapfrog)


def eventful(p, **options):
    """A jump on an output time, and a pulse."""
    pulse = ej.Pulse("S", "R", times=p[1], fraction=0.2)
    model = sir(beta=ej.Step([p[0]], [p[2], 0.25]), gamma=p[3], pulses=[pulse])
    return ej.simulate(model, [7, 12], **options)["R"][-1]


def eventful_by_scipy(p):
    def field(t, y):
        return equations(t, y, p[2] if t < p[0] else 0.25, p[3])

    jumps = {p[0]: None, p[1]: lambda y: y + 0.2 * y[0] * np.array([[-1], [0], [1]])}
    return by_scipy(field, [997, 3, 0], [12], jumps)[2, 0]


POINT = np.array([7.0, 4.4, 0.7, 0.2])
OPTIONS = {
    "recursive": {"adjoint": diffrax.RecursiveCheckpointAdjoint()},
    "forward": {"adjoint": diffrax.ForwardMode()},
    "backsolve": {"adjoint": diffrax.BacksolveAdjoint()},
    "direct": {"adjoint": diffrax.DirectAdjoint(), "max_steps": 256},
    "PID": {"stepsize_controller": diffrax.PIDController(1e-9, 1e-9, pcoeff=0.3, icoeff=0.4)},
    "KenCarp": {"solver": diffrax.KenCarp4()},
    "fixed, recursive": {"dt": 0.05, "adjoint": diffrax.RecursiveCheckpointAdjoint()},
    "fixed, backsolve": {"dt": 0.05, "adjoint": diffrax.BacksolveAdjoint()},
    "fixed, implicit": {"dt": 0.1, "solver": diffrax.Kvaerno4()},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_derivatives_in_the_times_of_events_hold_with_each_option(name):
    differentiate = jax.jacfwd if name == "forward" else jax.grad
    found = jax.jit(differentiate(lambda p: eventful(p, **OPTIONS[name])))(POINT)
    np.testing.assert_allclose(found, central_difference(eventful_by_scipy, POINT), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [
        lambda fn: jax.vmap(jax.jacfwd(fn)),
        lambda fn: jax.vmap(jax.grad(fn)),
        lambda fn: lambda points: map_lanes(jax.grad(fn), ((True,), 2))(points.T).T,
        lambda fn: jax.vmap(jax.jit(jax.grad(fn))),
        lambda fn: jax.grad(lambda points: jax.vmap(jax.jit(fn))(points).sum()),
        lambda fn: lambda points: jax.lax.map(jax.jacfwd(fn), points),
        lambda fn: lambda points: jax.lax.map(jax.jacrev(jax.checkpoint(fn)), points),
    ],
    ids=["vmap of jacfwd", "vmap of grad", "lanes", "vmap of jit", "grad of vmap", "jacfwd", "jacrev of checkpoint"],
)
def test_the_default_serves_every_mode_alone_and_in_batches(transform):
    points = np.array([POINT, 1.1 * POINT])
    expected = [central_difference(eventful_by_scipy, point) for point in points]
    np.testing.assert_allclose(jax.jit(transform(eventful))(points), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [5, 70])
def test_second_derivatives_in_many_inputs(inputs):
    knots = np.linspace(0, 4, inputs)

    def infectious(rates):
        return ej.simulate(sir(beta=0, gamma=lambda t: jnp.interp(t, knots, rates)), knots, max_steps=16)["I"][-1]

    weights = np.trapezoid(np.eye(inputs), knots)
    rates, direction = np.random.default_rng(0).uniform(0.1, 0.3, (2, inputs))
    value = 3 * np.exp(-weights @ rates)
    slopes, curvature = jax.jit(lambda rates: jax.jvp(jax.grad(infectious), (rates,), (direction,)))(rates)
    np.testing.assert_allclose([slopes, curvature], [-value * weights, value * weights * (weights @ direction)], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"solver": diffrax.Kvaerno5()}], ids=["explicit", "implicit"])
def test_reverse_mode_goes_through_a_trigger(options):
    def recovered(p, **options):
        model = sir(beta=ej.Trigger("I", [p[0], p[1]], on=p[2], off=p[3]))
        return ej.simulate(model, [25], **options)["R"][0]

    point = np.array([0.6, 0.05, 50, 20])
    expected = central_difference(jax.jit(lambda p: recovered(p, dt=0.02)), point)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda p: recovered(p, **options)))(point), expected, rtol=1e-5)


class Sublinear(ej.Model):
    compartments = ("S", "I", "R")
    gamma: ej.Rate

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", self.gamma * jnp.sqrt(state["I"]))]


@pytest.mark.slow
def test_a_rejected_step_that_is_undefined_spoils_no_gradient():
    def infectious(p):
        return ej.simulate(Sublinear(population=99, beta=0, gamma=ej.Step(p[:1], p[1:3]), initial={"I": p[3]}), [9])[
            "I"
        ][0]

    def exact(p):
        return (p[3] ** -0.5 + (p[0] * p[1] + (9 - p[0]) * p[2]) / 2) ** -2

    point = np.array([5, 0.001, 20, 4.0])
    np.testing.assert_allclose(jax.grad(infectious)(point), jax.grad(exact)(point), rtol=1e-6)


def test_a_users_controller_chooses_the_steps_and_its_jumps_are_kept():
    model = sir(beta=0, gamma=lambda t: jnp.where((t > 3.2) & (t < 3.21), 50.0, 0.0))
    control = diffrax.PIDController(1e-9, 1e-9, jump_ts=np.array([3.2, 3.21]))
    assert ej.simulate(model, [9], stepsize_controller=control)["I"][0] == pytest.approx(3 * np.exp(-0.5), rel=1e-7)


@pytest.mark.slow
def test_a_controller_that_gives_up_fails_the_run():
    control = diffrax.PIDController(1e-12, 1e-12, dtmin=1.0, force_dtmin=False)
    assert ej.simulate(sir(), [30], stepsize_controller=control, throw=False).status == ej.Status.TOO_MANY_STEPS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stepsize_controller": diffrax.ConstantStepSize()}, "pass dt="),
        ({"stepsize_controller": diffrax.PIDController(1e-6, 1e-6), "dt": 1}, "one or the other"),
        ({"stepsize_controller": diffrax.PIDController(1e-6, 1e-6), "rtol": 1e-3}, "its own rtol"),
        ({"adjoint": diffrax.ImplicitAdjoint()}, "ej.equilibrium"),
        ({"adjoint": diffrax.BacksolveAdjoint()}, "cannot go back through a Trigger"),
        ({"adjoint": "reverse"}, "adjoint must be"),
        ({"solver": diffrax.ShARK()}, "ShARK"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ej.simulate(sir(beta=ej.Trigger("I", [0.6, 0.1], on=50)), 9, **options)
