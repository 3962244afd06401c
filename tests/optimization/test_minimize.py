import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import compilations

import epijax as ej


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


BOX = {"x": (np.full(5, -3.0), 4.0)}


def test_an_array_parameter_and_the_same_seed_twice():
    best = ej.minimize(rosenbrock, BOX, seed=3)
    np.testing.assert_allclose(best.params["x"], 1, atol=1e-6)
    assert best.converged
    assert best.agreed > best.starts / 2
    np.testing.assert_array_equal(ej.minimize(rosenbrock, BOX, seed=3).params["x"], best.params["x"])


def test_running_out_of_steps_is_reported():
    with pytest.warns(UserWarning, match="did not converge"):
        assert not ej.minimize(rosenbrock, BOX, max_steps=3).converged


@pytest.mark.usefixtures("tuned")
def test_wild_scales_a_kink_a_bound_and_nan_all_at_once():
    target = {"rate": 3e-8, "scale": 1.0}

    def loss(rate, count, edge):
        value = jnp.log(rate / target["rate"]) ** 2 + abs(count / 1234 - rate / target["rate"]) + edge
        return jnp.where(count > 6000, jnp.nan, value * target["scale"])

    bounds = {"rate": (0, 1e-6), "count": (1, 1e4), "edge": (2, 5)}
    assert ej.minimize(loss, bounds).params == pytest.approx({"rate": 3e-8, "count": 1234, "edge": 2}, rel=1e-5)
    target.update(rate=7e-8, scale=1e-20)
    with compilations() as compiled:
        assert ej.minimize(loss, bounds).params == pytest.approx({"rate": 7e-8, "count": 1234, "edge": 2}, rel=1e-5)
    assert not compiled


def test_the_global_minimum_among_many():
    def rastrigin(x):
        return jnp.sum((x - 0.3) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - 0.3)))

    for seed in range(3):
        np.testing.assert_allclose(
            ej.minimize(rastrigin, {"x": ([-5, -5], [5, 5])}, seed=seed).params["x"], 0.3, atol=1e-6
        )


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.02), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)], ids=["adam", "lbfgs"]
)
def test_any_optax_optimiser(optimizer):
    best = ej.minimize(lambda a: (a - 2) ** 2 + 1, {"a": (0, 5)}, optimizer=optimizer, samples=16, max_steps=500)
    assert best.params["a"] == pytest.approx(2, abs=1e-6)
    assert best.agreed == best.starts


@pytest.mark.parametrize(
    ("fn", "bounds", "message"),
    [
        (lambda a: a, {"a": (5, 0)}, r"bounds\['a'\].*reversed"),
        (lambda a: a, {"a": (0, np.inf)}, "finite bounds"),
        (lambda a: a, {"a": 3}, r"must be \(lower, upper\)"),
        (lambda a: a, {}, "must map names"),
        (lambda a: a, {"a": (0, 1), "b": (0, 1)}, "takes no argument 'b'"),
        (lambda a, b: a, {"a": (0, 1)}, "needs 'b'"),
        (lambda a: {"error": a}, {"a": (0, 1)}, "one number"),
        (lambda a: jnp.log(-1 - a), {"a": (0, 1)}, "No start has a finite loss"),
    ],
)
def test_bad_input_is_refused_by_name(fn, bounds, message):
    with pytest.raises(ValueError, match=message):
        ej.minimize(fn, bounds)
