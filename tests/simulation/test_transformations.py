import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, sir, two_groups

import epijax as ej

POINT = np.array([7.0, 0.7, 0.2, 3.0, 7.0])


def recovered(p, **options):
    """Both jumps fall on day 7, which is also an output time."""
    model = sir(beta=ej.Step([p[0]], [p[1], 0.25]), gamma=ej.Step([p[4]], [p[2], 0.3]), initial={"I": p[3]})
    return ej.simulate(model, 15, **options)["R"][-1]


@pytest.mark.parametrize("options", [{"dt": 0.25}, pytest.param({}, marks=pytest.mark.slow)], ids=["fixed", "adaptive"])
def test_gradients_in_rates_state_and_coinciding_jump_times(options):
    value = jax.jit(lambda p: recovered(p, **options))
    gradient = jax.jit(jax.grad(value))(POINT)
    np.testing.assert_allclose(gradient, central_difference(value, POINT), rtol=1e-4)
    assert abs(gradient[0]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"dt": 0.25}, {}], ids=["fixed", "adaptive"])
def test_second_derivatives_in_a_jump_time(options):
    def value(p):
        return ej.simulate(sir(beta=ej.Step([p[0]], [p[1], 0.25])), [15], **options)["R"][0]

    point = np.array([6.6, 0.7])
    forward = jax.jit(jax.jacfwd(value))
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(point), central_difference(forward, point), rtol=1e-4)


@pytest.mark.slow
def test_adaptive_gradients_in_many_rates():
    def recovered(beta, **options):
        return ej.simulate(sir(population=np.full(9, 1000), beta=beta), [15], **options)["R"][0, 0]

    beta, direction = np.random.default_rng(0).uniform(0, 0.1, (2, 9, 9))
    expected = central_difference(lambda x: recovered(beta + x[0] * direction, dt=0.05), [0.0], step=1e-3)
    assert np.sum(jax.jit(jax.grad(recovered))(beta) * direction) == pytest.approx(expected[0], rel=1e-6)


def test_a_function_of_time_may_capture_traced_values_and_is_never_stale():
    def infectious(rate):
        return ej.simulate(sir(beta=0, gamma=lambda t: rate * t), [2], dt=0.01)["I"][0]

    assert [infectious(0.1), infectious(0.3)] == pytest.approx(3 * np.exp([-0.2, -0.6]))
    assert jax.grad(infectious)(0.1) == pytest.approx(-6 * np.exp(-0.2))


@pytest.mark.parametrize("options", [{"dt": 0.5}, {}], ids=["fixed", "adaptive"])
def test_traced_bad_input_shows_in_the_status_and_as_nan(options):
    def solve(gamma, seeds):
        return ej.simulate(sir(gamma=gamma, initial={"I": seeds}), 5, **options)

    run = jax.jit(jax.vmap(solve))(np.array([0.2, -0.2, np.nan, 0.2]), np.array([3, 3, 3, 2000]))
    assert run.status.tolist() == [ej.Status.OK, *[ej.Status.INVALID_INPUT] * 3]
    assert np.isfinite(run["I"][0]).all()
    assert np.isnan(run["I"][1:]).all()
    assert run.to_xarray()["I"].dims == ("batch", "time")


@pytest.mark.parametrize("solver", [None, diffrax.Euler()])
def test_a_step_too_large_is_reported(solver):
    for model in (sir(gamma=3), sir(beta=40)):
        with pytest.raises(ej.SolveError, match="dt is too large"):
            ej.simulate(model, 9, dt=1, solver=solver)
    assert not ej.simulate(sir(gamma=3), 9, dt=1, solver=solver, throw=False).ok


def test_a_failed_solve_has_no_gradient_of_zero():
    assert jnp.isnan(jax.jit(jax.grad(lambda gamma: ej.simulate(sir(gamma=gamma), 9, dt=1)["R"][-1]))(3.0))


def test_a_function_that_turns_negative_is_reported():
    with pytest.raises(ej.SolveError, match="invalid"):
        ej.simulate(sir(beta=lambda t: 0.5 - 0.1 * t), 9, dt=1)


@pytest.mark.parametrize("mixing", ["frequency", "alive"])
def test_an_empty_group_gives_zeros(mixing):
    run = ej.simulate(two_groups(population=[1100, 0], mixing=mixing), 60, dt=0.25)
    assert all(not run[name][:, 1].any() for name in run)
    assert run["R"][-1, 0] > 100


def test_results_are_labelled():
    run = ej.simulate(two_groups(), 60, dt=0.25)
    assert run.to_xarray()["D"].sel(group="old", time=60) == run["D"][-1, 1]
    assert run.to_pandas(start="2020-03-01").loc[("2020-03-03", "young"), "I"] == run["I"][2, 0]
    np.testing.assert_array_equal(run["D", "old"], run["D"][:, 1])
    with pytest.raises(ValueError, match="Did you mean 'deaths'"):
        run["death"]


def test_day_zero_alone_and_repeated_times():
    assert ej.simulate(sir(), 0, dt=1)["I"].tolist() == [3]
    first, again = ej.simulate(sir(), [2.5, 2.5], dt=1)["I"]
    assert first == again > 3
