"""The two primitives of the stacked layout, against NumPy: values, derivatives and batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epijax.tracing import Term, product_along, row_products

pytestmark = pytest.mark.usefixtures("tuned")


def assert_alike(fn, plain, args, rng):
    """In value, in both modes of derivative, and with each argument batched along its first or last axis."""
    tangents = [rng.normal(size=arg.shape) for arg in args]
    weights = rng.normal(size=plain(*args).shape)

    def transformed(fn):
        batches = [
            jax.vmap(fn, [axis if each == place else None for each in range(len(args))])(
                *args[:place], jnp.stack([args[place], tangents[place]], axis), *args[place + 1 :]
            )
            for place in range(len(args))
            for axis in (0, -1)
        ]
        return jax.jvp(fn, args, tangents), jax.vjp(fn, *args)[1](weights), batches

    found, expected = jax.jit(lambda: transformed(fn))(), jax.jit(lambda: transformed(plain))()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-12), found, expected)


@pytest.mark.parametrize("seed", range(3))
def test_row_products(seed):
    rng = np.random.default_rng(seed)
    tables = [rng.normal(size=(rows, 3)) for rows in (14, 14, 4)]
    shift = np.arange(12)[:, None] + np.array([[1 + seed % 2, 0, seed]])
    loose = rng.integers(0, [14, 4, 14, 14], (9, 4))

    def ours(a, b, c):
        return row_products(14, [Term((a, b), shift), Term((c, b, b), loose, sign=-1), Term((a,), [])])

    def plain(a, b, c):
        shifted = np.eye(14)[:, shift[:, 0]] @ (a[shift[:, 1]] * b[shift[:, 2]])
        return shifted - np.eye(14)[:, loose[:, 0]] @ (c[loose[:, 1]] * b[loose[:, 2]] * b[loose[:, 3]])

    assert_alike(ours, plain, list(map(jnp.asarray, tables)), rng)


@pytest.mark.parametrize(("axis", "transposed", "sum_"), [(0, False, "ia,abc->ibc"), (2, True, "ci,abc->abi")])
def test_a_product_along_an_axis(axis, transposed, sum_):
    rng = np.random.default_rng(axis)
    array = rng.normal(size=(3, 2, 4))
    args = [jnp.asarray(rng.normal(size=(array.shape[axis],) * 2)), jnp.asarray(array)]
    assert_alike(lambda m, x: product_along(m, x, axis, transposed), lambda m, x: jnp.einsum(sum_, m, x), args, rng)
