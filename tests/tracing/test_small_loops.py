"""The hint for XLA reaches the loops in a user's own program, changes no number, and is withheld where unsafe."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from epijax.tracing import as_one_kernel

OPTIONS = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else None  # As users have it.
jit = functools.partial(jax.jit, compiler_options=OPTIONS)
STEPS = {
    "small": lambda x: jnp.sin(x[0] * x),
    "one index": lambda x: x.at[jnp.int32(x[0] > 0)].mul(0.9),
    "sort": lambda x: jnp.sort(jnp.sin(x)),
    "scatter": lambda x: x.at[(x > 0.3).astype(int)].add(0.1 * x),
    "matrices": lambda x: jnp.tanh(x.reshape(10, 10) @ x.reshape(10, 10).T / 9).ravel(),
    "product too large": lambda x: jnp.tanh(np.random.default_rng(0).normal(size=(700, x.size)) @ x / 20)[::7],
    "large product": lambda x: jnp.tanh(np.random.default_rng(0).normal(size=(x.size, x.size)) @ x / 20),
}
HINTED_LOOPS = {"small": 2, "one index": 2, "scatter": 1, "large product": 2}  # A scatter runs back as a gather.


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.usefixtures("tuned")
def test_values_and_gradients_are_unchanged(name):
    def loop(x):
        return lax.scan(lambda x, _: (STEPS[name](x), None), x, length=5)[0]

    x = np.linspace(0.1, 1, 100)
    hinted = jit(jax.value_and_grad(lambda x: as_one_kernel(loop, x).sum()))
    for found, expected in zip(hinted(x), jax.value_and_grad(lambda x: loop(x).sum())(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert hinted.lower(x).as_text().count("xla_cpu_small_call") == HINTED_LOOPS.get(name, 0)


def test_a_batch_that_makes_a_loop_unsafe_loses_the_hint():
    def fn(x):
        return as_one_kernel(lambda x: lax.fori_loop(0, 3, lambda _, x: STEPS["one index"](x), x), x)

    batched, x = jit(jax.vmap(fn)), np.array([[1.0, 2], [-1, 2]])
    np.testing.assert_allclose(batched(x), [[1, 2 * 0.9**3], [-(0.9**3), 2]])
    assert "xla_cpu_small_call" not in batched.lower(x).as_text()


def test_an_argument_that_xla_stops_reading_does_not_abort_it():
    def fn(x):
        return as_one_kernel(lambda x, y: lax.fori_loop(0, 300, lambda _, z: 0.99 * z, jnp.where(True, x, y)), x, 3 * x)

    np.testing.assert_allclose(jit(fn)(np.ones(99)), 0.99**300)
