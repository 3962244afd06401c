"""Run by test_devices.py, in a process that has two CPU devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import sir

import epijax as ej
from epijax.studies import check
from epijax.tracing import compilation, placement

BETAS = np.linspace(0.3, 0.6, 4)


def seasonal(beta):
    return lambda t: beta * jnp.interp(t, np.array([0, 9.0]), jnp.array([1, beta])) * jnp.where(t > 3, 1, 0.9)


SOLVES = {
    "fixed": lambda beta, gamma: ej.simulate(sir(beta=ej.Step([9 * beta], [beta, 0.1]), gamma=gamma), 9, dt=1)["I"][-1],
    "function": lambda beta, gamma: ej.simulate(sir(beta=seasonal(beta), gamma=gamma), 9, dt=1)["I"][-1],
    "adaptive": lambda beta, gamma: ej.simulate(sir(beta=beta, gamma=gamma), 9)["I"][-1],
    "final size": lambda beta, gamma: ej.final_size(sir(beta=beta, gamma=gamma))["S"],
}


def mesh_of(kind):
    return jax.make_mesh((2,), ("x",), axis_types=(kind,))


def with_gradients(batched, betas):
    """The weights differ between the shards, and gamma does not, so a missing or extra sum over them shows."""
    return jax.jit(jax.value_and_grad(lambda b, g: (b * batched(b, g)).sum(), (0, 1)))(betas, 0.2)


def assert_same(ours, theirs):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), ours, theirs)


@pytest.mark.parametrize("name", SOLVES)
def test_a_batch_under_shard_map_and_set_mesh(name):
    batched, mesh = jax.vmap(SOLVES[name], (0, None)), mesh_of(AxisType.Auto)
    expected = with_gradients(batched, BETAS)
    assert_same(
        with_gradients(jax.shard_map(batched, mesh=mesh, in_specs=(P("x"), P()), out_specs=P("x")), BETAS), expected
    )
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        assert_same(with_gradients(batched, jax.device_put(BETAS, P("x"))), expected)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_plain_calls_under_set_mesh(kind):
    built_before, expected = sir(), ej.simulate(sir(), 9, dt=1)["I"]
    with jax.set_mesh(mesh_of(kind)):
        assert_same(ej.simulate(built_before, 9, dt=1)["I"], expected)
        assert_same(ej.simulate(sir(beta=lambda t: 0.6 + 0 * t), 9, dt=1)["I"], expected)
        batch = jax.vmap(lambda beta: ej.simulate(sir(beta=beta), 9, dt=1)["I"])(jax.device_put(BETAS, P("x")))
        assert_same(np.asarray(batch)[-1], expected)
        swept = ej.sweep(lambda beta: ej.simulate(sir(beta=beta), 9, dt=1)["I"][-1], {"beta": BETAS})
        assert swept["value"][-1] == pytest.approx(float(np.asarray(expected)[-1]))
        assert ej.minimize(lambda x: (x - 0.3) ** 2, {"x": (0, 1)}).params["x"] == pytest.approx(0.3)


@pytest.mark.parametrize("where", ["second", "spread"])
def test_data_on_other_devices(where):
    target = jax.devices()[1] if where == "second" else NamedSharding(mesh_of(AxisType.Auto), P("x"))
    data = jax.device_put(BETAS, target)
    assert ej.minimize(lambda x: jnp.sum((x - data) ** 2), {"x": (0, 1)}).params["x"] == pytest.approx(BETAS.mean())
    assert_same(
        ej.sweep(lambda x: x * data.sum(), {"x": [1.0, 2.0]})["value"].to_numpy(), BETAS.sum() * np.array([1, 2])
    )


def test_a_posterior_on_the_second_device():
    gamma = jax.device_put(0.2, jax.devices()[1])
    data = pd.Series(np.asarray(ej.simulate(sir(), 9, dt=0.25)["I"]).round()).iloc[1:]
    problem = ej.Problem(lambda beta: sir(beta=beta, gamma=gamma), {"beta": (0, 2)}, [ej.Observation("I", data)])
    assert ej.infer(problem, warmup=200).samples["beta"].mean() == pytest.approx(0.6, abs=0.01)


@pytest.fixture
def placements(monkeypatch):
    """The default device stands in for a GPU, and the other for its host. This lists where programs are compiled."""
    accelerator, host = jax.devices()
    seen = []
    compile_for = compilation._compile

    def noting(fn, args_type, device):
        seen.append({accelerator: "accelerator", host: "host"}[device])
        return compile_for(fn, args_type, device)

    monkeypatch.setattr(placement, "host_device", lambda: host)
    monkeypatch.setattr(compilation, "_compile", noting)
    return seen


def where(array):
    return "accelerator" if array.devices() == {jax.devices()[0]} else "host"


def test_one_small_run_goes_to_the_host_unless_a_device_was_chosen(placements):
    accelerator = jax.devices()[0]
    assert where(ej.simulate(sir(), 9, dt=1)["I"]) == where(ej.r0(sir())) == "host"
    assert where(ej.simulate(sir(population=np.full(300, 1e3), beta=np.eye(300)), 9, dt=1)["I"]) == "accelerator"
    assert where(ej.simulate(jax.device_put(sir(), accelerator), 9, dt=1)["I"]) == "accelerator"
    assert where(jax.jit(SOLVES["fixed"])(0.5, 0.2)) == "accelerator"
    with jax.default_device(accelerator):
        assert where(ej.simulate(sir(), 9, dt=1)["I"]) == "accelerator"


def test_serial_work_goes_to_the_host_and_wide_batches_stay(placements):
    def used(call):
        placements.clear()
        call()
        return set(placements)

    def search():
        return ej.minimize(lambda x: (x - 1) ** 2, {"x": (0, 3)})

    def sweep():
        return ej.sweep(lambda x: x, {"x": [1.0]})

    for workload in (check.fitting(), check.posterior(), check.tracking()):
        assert used(workload.run) == {"host"}
    assert used(search) == used(lambda: ej.simulate_stochastic(sir(), 2, dt=1)) == {"host"}
    assert used(sweep) == used(placement.serial(sweep)) == {"accelerator"}
    assert used(lambda: ej.simulate_stochastic(sir(), 2, runs=20_000, dt=1)) == {"accelerator"}
    with jax.default_device(jax.devices()[0]):
        assert used(search) == {"accelerator"}
