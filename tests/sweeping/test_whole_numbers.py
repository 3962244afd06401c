"""A sweep over whole numbers agrees with a loop over Python's, and keeps indices and seeds exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import sir

import epijax as ej

TABLE = np.array([3.0, 1.0, 4.0, 1.0, 5.0])
CASES = {
    "a negative power": (lambda k: 10**k, [-5, -4, 0, 2]),
    "a large power": (lambda k: 10**k, [3, 19, 30]),
    "a power past all its bits": (lambda k: 2**k, [64, 65]),
    "a power that turns negative": (lambda k: 2 ** (1 - k), [0, 1, 4]),
    "a product": (lambda k: 400 * k, [1_000_000, 8_000_000]),
    "a cube": (lambda k: k**3 // 7, [-3_000_000, 5_000_000]),
    "a sum": (lambda k: (k * np.arange(3)).sum(), [10**9]),
    "a comparison": (lambda k: jnp.where(k * k > 5, 1.0, 0.0), [1, 2**16, 2**30]),
    "an index beside a small power": (lambda k: jnp.asarray(TABLE)[k % 5] * 2**k, [0, 3, 7]),
    "a remainder": (lambda k: (k + 1) % 7, [2**30 + 1, 2**30 + 2]),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", CASES)
def test_arithmetic_is_pythons(name, dtype):
    fn, axis = CASES[name]
    swept = ej.sweep(fn, {"k": axis}, dtype=dtype)
    np.testing.assert_allclose(swept["value"], [float(fn(k)) for k in axis], rtol=1e-14 if dtype == "float64" else 1e-5)
    assert swept["k"].values.tolist() == axis


def test_a_power_inside_a_function_of_time_is_pythons():
    def recovered(k, place):
        model = sir(beta=lambda t: 2**k * jnp.exp(-t / 50), gamma=jnp.asarray(TABLE / 20)[place])
        return ej.simulate(model, [20], dt=0.5)["R"][0]

    expected = [[recovered(k, place) for place in (0, 4)] for k in (-2, 0)]
    np.testing.assert_allclose(ej.sweep(recovered, {"k": [-2, 0], "place": [0, 4]})["value"], expected, rtol=1e-12)


def test_a_seed_stays_exact_beside_a_power():
    def drawn(k, seed):
        return 10**k * jax.random.uniform(jax.random.key(seed + 1))

    seeds = [2**60, 2**60 + 1]
    expected = [[drawn(-3, seed) for seed in seeds]]
    np.testing.assert_allclose(ej.sweep(drawn, {"k": [-3], "seed": seeds})["value"], expected, rtol=1e-14)


def test_a_filter_has_the_same_arithmetic():
    summary = ej.Summary("value", where=lambda point: 10 ** point["k"] < 1)
    assert ej.sweep(lambda k: k, {"k": [-2, -1, 0, 1]}, reduce={"small": summary})["small"].mean == -1.5


def test_an_axis_that_must_be_both_is_refused_with_advice_that_works():
    with pytest.raises(ValueError, match=r"'k' must stay integers.*10\.0\*\*k"):
        ej.sweep(lambda k: jnp.asarray(TABLE)[k] * 10**k, {"k": [-2, 1]})
    with pytest.raises(ValueError, match="must stay integers"):
        ej.sweep(lambda k: (k * k) % 7, {"k": [2**40 + 1]})
    swept = ej.sweep(lambda k: jnp.asarray(TABLE)[k] * 10.0**k, {"k": [-2, 1]})
    np.testing.assert_allclose(swept["value"], [0.01, 10], rtol=1e-14)


def test_flags_add_up_as_in_python_and_keep_their_logic():
    grid = dict.fromkeys("ab", (False, True))
    assert ej.sweep(lambda a, b: a + b, grid)["value"].values.tolist() == [[0, 1], [1, 2]]
    assert ej.sweep(lambda a, b: ~(a | b), grid)["value"].values.tolist() == [[1, 0], [0, 0]]
