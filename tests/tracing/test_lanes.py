import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from epijax.tracing.capture import capture
from epijax.tracing.compilation import run_compiled
from epijax.tracing.lanes import map_lanes

M = np.random.default_rng(0).normal(size=(5, 5))


def count_up(start, step):
    return lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 1, c[1] + step), (start, jnp.zeros(5)))


def count_or_add(count, total, v):
    return lax.cond(count > 1, lambda: (count + 2, total), lambda: (count + 1, total + v))


# Each takes a vector of 5, which differs along the inner batch, and a scalar, which differs along the outer.
FUNCTIONS = {
    "sums": lambda v, s: (jnp.outer(v, v * s).sum(axis=0), (v * s).max(), jnp.prod(v + s), jnp.any(v > s)),
    "long sum": lambda v, s: jnp.sin(jnp.tile(v, 20) * s).sum(),
    "slices": lambda v, s: (
        (v * s)[1:5:2].sum(),
        (v + s)[-1],
        (v * s)[::-1],
        (v * s)[2:3],
        (v[:1] * (v + s))[1:4] @ v[:3],
    ),
    "indices": lambda v, s: ((v * s)[jnp.argmax(v)], (v * s)[np.array([3, 0])], v.at[2].set(s), jnp.sort(v * s)),
    "products": lambda v, s: (
        M @ (v * s),
        v @ (M * s),
        (M[:2] * s) @ jnp.outer(v, v[:3]),
        jnp.einsum("ij,ik->kj", M * s, M[:, :2]),
    ),
    "products with a multiple of a shared matrix": lambda v, s: (
        (s * M / v[0] * M.T) @ v,
        v @ (M / s),
        (s / M) @ v,
        (s * M) @ (v[1] * M),
        (s * M) @ M[0],
        (s * M + 1) @ v,
        (v[None] * M) @ v,
        lax.fori_loop(0, 2, lambda _, x, matrix=s * M: matrix @ x, v),
    ),
    "sums over the middle": lambda v, s: (M[:3, :, None] * v[None, None] * s).sum(axis=1),
    "joins": lambda v, s: (
        jnp.stack([v, v * s, M[0]], axis=1).reshape(3, 5).T,
        jnp.append(v, s),
        jnp.split(v * s, [2]),
    ),
    "scan": lambda v, s: lax.scan(lambda c, x: ((c[1], c[0] * s + x, c[2] + 1), c), (0.0, 1.0, 0), v, reverse=True),
    "while": lambda v, s: lax.while_loop(
        lambda c: c[0] < 9, lambda c: (c[0] + 0.3 + s**2, c[1] + v), (0.0, jnp.zeros(5))
    ),
    "while under vmap": lambda v, s: jax.vmap(lambda x: count_up(x * s, v))(v),
    "while under vmap, stopping alike in every lane": lambda v, s: jax.vmap(lambda x: count_up(x, v * s))(M[0]),
    "scan in a while under vmap": lambda v, s: (
        jax.vmap(lambda x: lax.while_loop(lambda c: c < 3, lambda c: lax.fori_loop(0, 2, lambda _, c: c + 0.4, c), x))(
            M[0]
        )
        * s
    ),
    "branch": lambda v, s: lax.cond(s > 0, lambda: jax.nn.relu(v), lambda: jnp.linalg.solve(M, v)),
    "branch in loops, with a result that is the same in every lane": lambda v, s: (
        lax.fori_loop(0, 3, lambda _, c: count_or_add(*c, v * s), (0, v)),
        lax.while_loop(lambda c: count_or_add(*c, v)[0] < 4, lambda c: count_or_add(*c, v * s), (0, v)),
    ),
    "gradient": lambda v, s: jax.grad(lambda s: lax.scan(lambda c, x: (jnp.tanh(c * s + x), None), 0.1, v)[0])(s),
}


@pytest.mark.parametrize("setting", ["on", pytest.param("accelerator", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_and_tuned_loops_give_what_vmap_gives(name, setting, monkeypatch):
    monkeypatch.setenv("EPIJAX_TUNING", setting)
    rng, fn = np.random.default_rng(1), FUNCTIONS[name]
    args = rng.normal(size=(5, 3)), rng.normal(size=7)
    expected = jax.jit(jax.vmap(jax.vmap(fn, (-1, None), -1), (None, -1), -1))(*args)
    result = run_compiled(map_lanes(fn, ((True, False), 3), ((False, True), 7)), *args)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-11, strict=True), result, expected)


@pytest.mark.usefixtures("tuned")
def test_programs_are_equal_exactly_when_only_their_numbers_differ():
    def program(fn):
        return capture(fn, 1.0).program

    assert program(lambda x: jax.nn.relu(2.0 * x + M)) == program(lambda x: jax.nn.relu(3.0 * x + M.T))
    assert program(lambda x: x + M) != program(lambda x: x - M)
    assert program(lambda x: (x * M)[0]) != program(lambda x: (x * M)[1])
    assert program(lambda x: {"a": x}) != program(lambda x: {"b": x})
    assert program(jax.jit(lambda x: x * M)) != program(jax.jit(lambda x: x * M.T))
    shape = jax.ShapeDtypeStruct((), float)
    callbacks = [program(lambda x, k=k: jax.pure_callback(lambda x: k * x, shape, x)) for k in (1, 2)]
    assert callbacks[0] != callbacks[1]
