import jax
import numpy as np
import pytest
from support import Hospital, central_difference, sir, two_groups

import epijax as ej


def with_matrix(beta):
    return ej.SIR(population=np.geomspace(10, 1e7, len(beta)), beta=beta, gamma=1, initial={})


def test_r0_against_numpy_on_dense_sparse_reducible_and_periodic_matrices():
    rng, n = np.random.default_rng(1), 6
    cycle, blocks = np.roll(np.eye(n), 1, axis=0), np.kron([[0, 1], [1, 0]], np.ones((3, 3)))
    for pattern in [
        np.ones((n, n)),
        np.triu(np.ones((n, n))),
        np.eye(n),
        cycle,
        blocks,
        *(rng.random((20, n, n)) < 0.25),
    ]:
        beta = pattern * rng.uniform(0.1, 3, (n, n))
        assert ej.r0(with_matrix(beta)) == pytest.approx(np.abs(np.linalg.eigvals(beta)).max(), rel=1e-9, abs=1e-12)
    assert ej.r0(with_matrix(2 * np.eye(n) + np.eye(n, k=1))) == pytest.approx(2, rel=1e-12)
    assert ej.r0(with_matrix(np.eye(n, k=1))) == 0


def test_the_next_generation_matrix_counts_infections_in_the_row():
    model = two_groups()
    expected = np.outer([1100, 700], 1 / np.array([1100 * 0.2, 700 * 0.26])) * model.beta
    np.testing.assert_allclose(ej.next_generation_matrix(model), expected)


def test_closed_forms():
    assert ej.r0(Hospital(population=1e4, beta=0.6, initial={"I": 1})) == pytest.approx(
        0.6 * (1 + 0.1 * 0.03 / 0.1) / 0.2
    )
    seir = ej.SEIR(population=1e4, beta=0.6, sigma=0.3, gamma=0.2, initial={"I": 1})
    assert ej.r0(seir.replace(background_mortality=0.01)) == pytest.approx(0.6 * 0.3 / (0.31 * 0.21))
    assert ej.growth_rate(seir) == pytest.approx((-0.5 + np.sqrt(0.1**2 + 4 * 0.6 * 0.3)) / 2)
    assert ej.growth_rate(sir(beta=0.05)) == pytest.approx(-0.15)


def test_rt_follows_the_susceptibles_and_the_schedule():
    model = sir(beta=ej.Step([10], [0.6, 0.3]))
    run = ej.simulate(model, 20, dt=0.5)
    np.testing.assert_allclose(ej.rt(model, run), np.where(run.times < 10, 3, 1.5) * run["S"] / 1000)


def test_scaling_to_r0():
    scaled = ej.scale_to_r0(two_groups(beta=ej.Step([9], [1, 0.5]) * two_groups().beta), 2.5)
    assert [ej.r0(scaled), ej.r0(scaled, t=9)] == pytest.approx([2.5, 1.25])
    np.testing.assert_allclose(jax.vmap(lambda r: ej.scale_to_r0(sir(), r).beta)(np.array([1.0, 2])), [0.2, 0.4])
    with pytest.raises(ValueError, match="R0 must be positive"):
        ej.scale_to_r0(sir(beta=0), 2)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [ej.r0, ej.growth_rate])
def test_derivatives_on_a_periodic_matrix(measure):
    value = jax.jit(lambda p: measure(two_groups(beta=[[0, p[0]], [p[1], 0]], gamma=p[2])))
    point, first = np.array([0.7, 0.3, 0.19]), jax.jit(jax.grad(value))
    np.testing.assert_allclose(first(point), central_difference(value, point), rtol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(point), central_difference(first, point), rtol=1e-6)


def test_invalid_traced_rates_give_nan():
    assert np.isnan(jax.jit(lambda beta: ej.r0(sir(beta=beta)))(-1.0))


def test_transmission_that_r0_would_miss_is_refused():
    class Hidden(ej.Model):
        compartments = ("S", "I", "R")

        def flows(self, state):
            return [ej.Infection("S", "I"), ej.Flow("S", "I", 1e-3 * state["I"]), ej.Flow("I", "R", 0.2)]

    with pytest.raises(ValueError, match=r"Declare it as an ej\.Infection"):
        ej.r0(Hidden(population=1000, beta=0.1, initial={"I": 1}))
