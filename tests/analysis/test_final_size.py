import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw
from support import Hospital, build, central_difference, reference, sir, two_groups

import epijax as ej

CASES = reference("final_size")
ROWS = [[0.9, 0.1], [0.23, 0.77]]


@jax.jit
def gradient(model):
    return jax.grad(lambda model: ej.final_size(model)["infections"].sum())(model)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_reference(case):
    model = build(case)
    for name in ("S", "infections"):
        np.testing.assert_allclose(ej.final_size(model)[name], case[name], rtol=1e-9, atol=0)
    if "r0" in case:
        assert ej.r0(model) == pytest.approx(case["r0"], rel=1e-12)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(model)))


def test_the_closed_form_under_vmap_and_sweep():
    beta = np.linspace(0.05, 3, 50)
    expected = -lambertw(-beta / 0.2 * 0.997 * np.exp(-beta / 0.2)).real * 0.2 / beta * 1000

    def susceptible(beta):
        return ej.final_size(sir(beta=beta))["S"]

    np.testing.assert_allclose(jax.vmap(susceptible)(beta), expected, rtol=1e-11)
    np.testing.assert_allclose(ej.sweep(susceptible, {"beta": beta})["value"], expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "mixing"), [(1, "alive"), (3, "density"), (7, "alive"), (20, "frequency"), (30, "frequency")]
)
def test_random_models_agree_with_a_long_run_and_are_monotone_in_beta(n, mixing):
    rng = np.random.default_rng(n)
    for _ in range(3):
        N, (sigma, gamma, mu) = rng.uniform(1e3, 1e5, n), rng.uniform(0.05, 0.4, (3, n))
        beta = rng.uniform(0, 5 / n, (n, n)) * (rng.random((n, n)) < 0.6) / (N if mixing == "density" else 1)
        seeds = np.eye(n)[0] * 20

        def field(t, y, N=N, beta=beta, sigma=sigma, gamma=gamma, mu=mu):
            S, E, I, D = y.reshape(4, n)
            new = S * (beta @ (I / {"alive": N - D, "density": 1, "frequency": N}[mixing]))
            return np.concatenate([-new, new - sigma * E, sigma * E - (gamma + mu) * I, mu * I])

        end = solve_ivp(
            field, (0, 5000), np.ravel([N - seeds, seeds, 0 * N, 0 * N]), "LSODA", rtol=1e-10, atol=1e-10
        ).y[:, -1]
        model = ej.SEIRD(population=N, beta=beta, sigma=sigma, gamma=gamma, mu=mu, initial={"E": seeds}, mixing=mixing)
        final = ej.final_size(model)
        np.testing.assert_allclose([final["S"], final["D"]], end.reshape(4, n)[[0, 3]], rtol=1e-6, atol=1e-6)
        assert np.all(ej.final_size(model.replace(beta=beta * rng.uniform(1, 1.5, (n, n))))["S"] <= final["S"])


@pytest.mark.slow
def test_many_equal_groups_give_the_closed_form_near_and_far_from_the_threshold():
    def susceptible(r0):
        return ej.final_size(sir(population=np.full(50, 1e6), beta=r0 * np.full((50, 50), 0.2 / 50)))["S"][7]

    r0 = np.array([0.3, 0.99, 1.01, 1.3, 4])
    expected = -lambertw(-r0 * (1 - 3e-6) * np.exp(-r0)).real / r0 * 1e6
    np.testing.assert_allclose(ej.sweep(susceptible, {"r0": r0})["value"], expected, rtol=1e-11)


class Stages(ej.Model):
    """Two routes of infection, a partly immune class and a relapse."""

    compartments = ("S", "V", "E", "I", "A", "H", "R")

    def flows(self, state):
        routes = [ej.Infection("S", "E", 0.7), ej.Infection("S", "A", 0.3), ej.Infection("V", "A", 0.4, name="mild")]
        moves = [("E", "I", 0.3), ("I", "H", 0.1), ("H", "I", 0.05), ("H", "R", 0.1), ("I", "R", 0.2), ("A", "R", 0.25)]
        return routes + [ej.Flow(*move) for move in moves]

    def infectiousness(self):
        return {"I": 1.0, "A": 0.5}


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        two_groups(beta=[0.5, 0.7], mobility=ROWS, infectious_mobility=np.eye(2)),
        two_groups(beta=ej.Step([20], [1, 0.7]) * two_groups().beta, gamma=ej.Smooth([30], [0.19, 0.1])),
        Stages(population=1e4, beta=0.9, initial={"I": 4, "V": 3000}),
    ],
    ids=["mobility", "schedules", "own model"],
)
def test_every_series_is_the_limit_of_a_run(model):
    final, run = ej.final_size(model, dt=0.125), ej.simulate(model, [1500], dt=0.125)
    for name in run:
        np.testing.assert_allclose(final[name], run[name][0], rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.slow
def test_first_and_second_derivatives():
    @jax.jit
    def deaths(p):
        model = two_groups(beta=[[p[0], 0.02], [0.13, p[1]]], mu=p[2], initial={"E": [p[3], 0]}, mixing="alive")
        return ej.final_size(model)["D"].sum()

    point, first = np.array([0.5, 0.3, 0.06, 4.0]), jax.jit(jax.grad(deaths))
    np.testing.assert_allclose(first(point), central_difference(deaths, point), rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.hessian(deaths))(point), central_difference(first, point), rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_in_the_last_jump_time():
    susceptible = jax.jit(lambda p: ej.final_size(sir(beta=ej.Step(p, [0.6, 0.25])))["S"])
    np.testing.assert_allclose(
        jax.jacfwd(susceptible)(np.array([9.0])), central_difference(susceptible, [9.0]), rtol=1e-5
    )


def test_a_seed_that_would_die_out_has_its_derivative():
    assert gradient(sir(beta=0.1, initial={"I": 0})).initial["I"] == pytest.approx(0.5 / (1 - 0.5))


def test_a_disease_that_kills_all_it_infects():
    def survivors(beta):
        return ej.final_size(ej.SIRD(population=1000, beta=beta, gamma=0, mu=0.2, initial={"I": 10}, mixing="alive"))[
            "S"
        ]

    assert survivors(0.1) == pytest.approx(1000 * 0.99**2)  # S = S0 (S / N)^(beta / mu).
    assert survivors(0.6) < 1e-9


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (sir(births=3), "births"),
        (sir(background_mortality=0.01), "background_mortality"),
        (sir(beta=lambda t: jnp.exp(-t)), "function of time"),
        (Hospital(population=9, beta=1, initial={"I": 1}), "from S to V"),
        (two_groups(beta=0.5, mobility=ROWS, mixing="alive"), "mobility"),
    ],
)
def test_a_model_without_an_equation_says_why(model, reason):
    with pytest.raises(ValueError, match=f"{reason}.*ej.simulate"):
        ej.final_size(model)


def test_failures_are_reported():
    with pytest.raises(ej.SolveError, match="every infection ends"):
        ej.final_size(sir(gamma=0))
    result = jax.jit(lambda beta: ej.final_size(sir(beta=beta)))(-1.0)
    assert result.status == ej.Status.INVALID_INPUT
    assert jnp.isnan(result["S"])


def test_a_compartment_that_one_group_never_leaves_holds_its_people():
    class Ward(ej.Model):
        compartments = ("S", "I", "H", "R")

        def flows(self, state):
            return [ej.Infection("S", "I"), ej.Flow("I", "H", 0.2), ej.Flow("H", "R", jnp.array([0, 0.1]))]

    final = ej.final_size(Ward(population=[900, 500], beta=np.ones((2, 2)), initial={"I": 1}))
    np.testing.assert_allclose([final["H"], final["R"]], np.diag(final["cases"]))
