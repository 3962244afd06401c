import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import Hospital, build, reference, sir, two_groups

import epijax as ej


def scipy_solution(field, start, times):
    return solve_ivp(field, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-12).y


@pytest.mark.slow
@pytest.mark.parametrize("case", reference("trajectories"), ids=lambda case: case["name"])
def test_default_settings_match_the_reference(case):
    model = build(case)
    if "beta_from_day_60" in case:
        model = model.replace(beta=ej.Step([60], [model.beta, case["beta_from_day_60"]]))
    run = ej.simulate(model, case["times"])
    for name, expected in case["values"].items():
        assert np.all(np.abs(np.asarray(run[name]) - expected) < 1e-6 * np.asarray(model.population))


def test_a_users_model_matches_hand_written_equations():
    def field(t, y):
        S, V, E, I, H, R, _, _, _, _ = y
        force = 0.6 * (1 + 0.3 * np.cos(t / 9)) * (I + 0.1 * H) / 1e4
        flows = [-force * S - 0.005 * S + 0.01 * R, 0.005 * S - 0.3 * force * V, force * (S + 0.3 * V) - 0.3 * E]
        flows += [0.3 * E - 0.2 * I, 0.03 * I - 0.1 * H, 0.17 * I + 0.08 * H - 0.01 * R, 0.02 * H]
        return [*flows, force * (S + 0.3 * V), 0.3 * E, 0.03 * I]

    model = Hospital(
        population=1e4, beta=lambda t: 0.6 * (1 + 0.3 * jnp.cos(t / 9)), initial={"I": 5, "V": 900, "H": 2}
    )
    expected = scipy_solution(field, [9093, 900, 0, 5, 2, 0, 0, 0, 7, 0], np.arange(121))
    run = ej.simulate(model, 120, dt=0.125)
    for name, values in zip([*"SVEIHRD", "infections", "cases", "admissions"], expected, strict=True):
        np.testing.assert_allclose(run[name], values, atol=1e-4)


def test_seira_with_demography_and_two_mobilities_matches_the_papers_equations():
    N, beta, births = np.array([3e3, 5e3]), np.array([0.5, 0.7]), np.array([2.0, 3])
    usual, ill = np.array([[0.7, 0.3], [0.11, 0.89]]), np.array([[0.95, 0.05], [0.02, 0.98]])

    def field(t, y):
        S, E, I, R = y.reshape(4, 2)
        new = 1.3 * S * (usual @ (beta * (ill.T @ I) / (usual.T @ N)))
        return np.ravel(
            [0.75 * births - new - 1e-3 * S, new - 0.201 * E, 0.2 * E - 0.111 * I, 0.25 * births + 0.1 * I - 1e-3 * R]
        )

    model = ej.SEIRA(
        population=N, beta=beta, mobility=usual, infectious_mobility=ill, sigma=0.2, gamma=0.1, mu=0.01,
        asymptomatic_fraction=0.3, asymptomatic_infectiousness=2, initial={"I": [7, 0]},
        births=births, immune_newborns=0.25, background_mortality=1e-3,
    )  # fmt: skip
    run = ej.simulate(model, [40, 90], dt=0.125)
    expected = scipy_solution(field, [2993, 5e3, 0, 0, 7, 0, 0, 0], [40, 90]).reshape(4, 2, 2)
    np.testing.assert_allclose([run[name].T for name in "SEIR"], expected, rtol=1e-6)
    np.testing.assert_allclose(run["asymptomatic"], 0.3 * run["I"])
    np.testing.assert_allclose(sum(run[name] for name in "SEIRD") - run["births"] + run["background_deaths"], [N, N])


@pytest.mark.parametrize(("solver", "order"), [(diffrax.Euler(), 1), (None, 4)])
def test_fixed_steps_keep_their_order_across_jumps_on_and_off_the_grid(solver, order):
    # With no transmission, I decays by the integral of gamma.
    model = sir(beta=0, gamma=ej.Step([2, 4.3], [0.2, 0.7, 0.1]))
    exact = 3 * np.exp(-0.2 * 2 - 0.7 * 2.3 - 0.1 * 1.7)
    coarse, fine = (abs(ej.simulate(model, 6, dt=dt, solver=solver)["I"][-1] - exact) for dt in (0.1, 0.05))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_random_models_conserve_people_and_keep_their_counts_consistent():
    rng = np.random.default_rng(0)
    for _ in range(20):
        rates = {name: rng.uniform(0.01, 0.5, 2) for name in ("sigma", "gamma", "mu")}
        model = two_groups(
            beta=rng.uniform(0, 0.8, (2, 2)), initial={name: rng.uniform(0, 30, 2) for name in "EIRD"}, **rates
        )
        run = ej.simulate(model, 60, dt=0.25)
        np.testing.assert_allclose(sum(run[name] for name in "SEIRD"), np.tile(model.population, (61, 1)))
        np.testing.assert_allclose(run["cases"], run["I"] + run["R"] + run["D"])
        np.testing.assert_allclose(run["infections"], run["S"][:1] - run["S"], atol=1e-9)


def test_a_tiny_count_in_a_huge_population_keeps_its_digits():
    run = ej.simulate(sir(population=1e15, beta=0.1, initial={"I": 1e-3}), 10, dt=0.125)
    assert run["infections"][-1] == pytest.approx(1e-3 * (1 - np.exp(-1)), rel=1e-8)


@pytest.mark.slow
def test_an_implicit_solver_takes_a_stiff_model():
    stiff = ej.SEIR(population=1000, beta=0.6, sigma=1e6, gamma=0.2, initial={"I": 3})
    with pytest.raises(ej.SolveError, match="Kvaerno5"):
        ej.simulate(stiff, [30])
    run = ej.simulate(stiff, [30], solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(run["R"], ej.simulate(sir(), [30], dt=0.125)["R"], rtol=1e-5)
    slope = jax.grad(lambda beta: ej.simulate(stiff.replace(beta=beta), [30], solver=diffrax.Kvaerno5())["R"][0])(0.6)
    plain = jax.grad(lambda beta: ej.simulate(sir(beta=beta), [30], dt=0.125)["R"][0])(0.6)
    assert slope == pytest.approx(float(plain), rel=1e-5)


def test_eulers_daily_steps_do_not_depend_on_the_output_times():
    model = sir(beta=ej.Step([7], [0.6, 0.3]))
    daily, last = (ej.simulate(model, times, dt=1, solver=diffrax.Euler())["R"][-1] for times in (40, [40]))
    assert daily == last
