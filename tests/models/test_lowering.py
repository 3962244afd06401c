"""Compiled code is reused for a model that computes the same, and for no other."""

import gc
import sys
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import sir

import epijax as ej
from epijax.tracing import MOST_KEPT, compilation, quick_jit

settings = types.SimpleNamespace()
ARGUMENTS = {"population": 1e4, "beta": 0.5, "initial": {"I": 10}}


class Recovery(eqx.Module):
    weight: jax.Array

    def __call__(self, infectious):
        return self.weight * settings.rate


class WithModule(ej.Model):
    compartments = ("S", "I", "R")
    net: Recovery

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", self.net(state["I"]))]


class WithImport(ej.Model):
    compartments = ("S", "I", "R")

    def flows(self, state):
        import edited_settings

        return [ej.Infection("S", "I"), ej.Flow("I", "R", edited_settings.rate)]


@pytest.mark.parametrize(
    "build", [lambda: WithModule(net=Recovery(jnp.ones(())), **ARGUMENTS), lambda: WithImport(**ARGUMENTS)]
)
def test_an_edit_is_seen_however_flows_reaches_it(build, monkeypatch):
    monkeypatch.setitem(sys.modules, "edited_settings", settings)
    model = build()
    for settings.rate in (0.2, 0.3, 0.2):
        expected = ej.simulate(ej.SIR(gamma=settings.rate, **ARGUMENTS), [40], dt=1)["R"]
        np.testing.assert_allclose(ej.simulate(model, [40], dt=1)["R"], expected, rtol=1e-12)


class Everything(ej.Model):
    compartments = ("S", "I", "R")

    def initial_state(self):
        return super().initial_state() | {"R": jnp.full(2, settings.immune)}

    def infectiousness(self):
        return {"I": settings.weight}

    def flows(self, state):
        moves = ej.Flow("S", "S", settings.moves)
        return [ej.Infection("S", "I"), ej.Flow("I", "R", settings.rates, name="recoveries"), moves]

    def derived(self, state):
        return {"shown": 2 * state[settings.shown]}

    def accumulated(self, state, flows):
        return {"cost": settings.price * flows[settings.priced]}


FIRST = {"immune": 0.0, "weight": 1.0, "shown": "infections", "price": 1.0, "priced": "cases"}
FIRST |= {"rates": pd.Series({"a": 0.2, "b": 0.3}), "moves": sparse.csr_array([[0, 0.1], [0, 0]])}
EDITS = {"immune": 5.0, "weight": 0.5, "shown": "recoveries", "price": 2.0, "priced": "recoveries"}
EDITS |= {"rates": pd.Series({"b": 0.2, "a": 0.3}), "moves": sparse.csr_array([[0, 0.2], [0, 0]])}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_in_any_method_lowers_the_model_again(name):
    model = Everything(population=[50, 70], groups=["a", "b"], beta=np.eye(2), initial={"I": 1})
    vars(settings).update(FIRST)
    first = ej.System(model).dynamics
    assert ej.System(model.replace(beta=2 * np.eye(2))).dynamics is first
    setattr(settings, name, EDITS[name])
    assert ej.System(model).dynamics is not first


@pytest.mark.slow
def test_the_tracker_sees_an_edit():
    class Tracked(ej.Model):
        compartments = ("S", "I", "R")

        def flows(self, state):
            return [ej.Infection("S", "I"), ej.Flow("I", "R", 1 / settings.days)]

    counts = pd.Series(np.round(20 * np.exp(0.08 * np.arange(50))), pd.date_range("2024-01-01", periods=50))
    for settings.days in (3.0, 8.0):
        tracked = ej.track(counts, model=Tracked(population=1e8, beta=0.5, initial={"I": 1}), population=1e8)
        assert tracked.to_pandas()["Rt"].iloc[-10] == pytest.approx(1 + 0.08 * settings.days, rel=0.03)


@pytest.mark.parametrize("dt", [0.05, pytest.param(None, marks=pytest.mark.slow)])
def test_a_class_may_read_a_traced_value(dt):
    def infectious(rate):
        class Local(ej.Model):
            compartments = ("S", "I", "R")

            def flows(self, state):
                return [ej.Infection("S", "I"), ej.Flow("I", "R", rate)]

        return ej.simulate(Local(population=99, beta=0, initial={"I": 3}), [2], dt=dt)["I"][0]

    rates = np.array([0.1, 0.3])
    np.testing.assert_allclose(jax.vmap(jax.grad(infectious))(rates), -6 * np.exp(-2 * rates), rtol=1e-6)


def test_code_that_has_long_gone_unused_is_freed(monkeypatch):
    made, compile = [], jax.stages.Lowered.compile

    def noted(lowered):
        made.append(weakref.ref(executable := compile(lowered)))
        return executable

    with monkeypatch.context() as patch:
        patch.setattr(jax.stages.Lowered, "compile", noted)
        compilation._ahead_of_time.cache_clear()
        ej.simulate(sir(), 3, dt=1)
    assert made[0]() is not None
    other = quick_jit(lambda count: count)
    for count in range(MOST_KEPT):
        other(count)
    gc.collect()
    assert made[0]() is None
