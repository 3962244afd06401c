"""Sparse matrices give what dense ones do, also where nothing dense is ever formed."""

import sys
import types

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import central_difference

import epijax as ej


def links(size, seed=0, columns=None):
    """Rows that sum to 1, with a hub that everyone visits and a place that nobody else does."""
    rng = np.random.default_rng(seed)
    matrix = rng.random((size, columns or size))
    matrix *= rng.random(matrix.shape) < 4 / size
    matrix[:, 0], matrix[:, 1] = 0.1, 0
    matrix += np.eye(*matrix.shape)
    return matrix / matrix.sum(axis=1, keepdims=True)


def places(size, form=np.asarray, kind="mobility", strength=1.0):
    rng = np.random.default_rng(1)
    arguments = {
        "mobility": {"beta": rng.uniform(0.2, 0.6, size), "mobility": form(links(size))},
        "fewer places": {
            "beta": 0.5,
            "mobility": form(links(size, columns=5)),
            "infectious_mobility": form(links(size, 2, 5)),
        },
        "beta": {"beta": form(links(size) * rng.uniform(0.2, 0.6, size)), "mixing": "alive"},
        "movement": {"beta": form(np.diag(rng.uniform(0.2, 0.6, size))), "movement": form(0.05 * links(size))},
        "schedules": {
            "beta": ej.Step([3], [1, rng.random(size)]) * form(links(size)) * rng.random((size, 1)),
            "movement": ej.Smooth([4], [form(0.1 * links(size)), form(0.1 * links(size, 3))]),
        },
    }[kind]
    model = ej.SEIRD(
        population=rng.uniform(1e3, 1e5, size),
        sigma=0.3,
        gamma=0.2,
        mu=0.01,
        initial={"I": np.eye(size)[2]},
        **arguments,
    )
    return model.replace(beta=strength * model.beta)


KINDS = ["mobility", "fewer places", "beta", "movement", "schedules"]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "size"), [("mobility", 40), ("movement", 40), *((kind, 250) for kind in KINDS)])
def test_sparse_equals_dense(kind, size):
    dense, thin = places(size, kind=kind), places(size, sparse.csr_array, kind)
    runs = [ej.simulate(model, [10, 40], dt=0.5) for model in (dense, thin)]
    np.testing.assert_allclose(runs[1]["cases"], runs[0]["cases"], rtol=1e-10)
    matrix = np.asarray(ej.next_generation_matrix(dense, 5))
    np.testing.assert_allclose(ej.next_generation_matrix(thin, 5), matrix, atol=1e-12)
    assert ej.r0(thin, 5) == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-9)
    assert ej.growth_rate(thin, 5) == pytest.approx(float(ej.growth_rate(dense, 5)), abs=1e-9)
    if kind in KINDS[:3]:
        np.testing.assert_allclose(ej.rt(thin, runs[1]), ej.rt(dense, runs[0]), rtol=1e-9)
        np.testing.assert_allclose(ej.final_size(thin)["D"], ej.final_size(dense)["D"], rtol=1e-9)


@pytest.mark.slow
def test_a_final_size_near_the_threshold():
    dense, thin = (ej.scale_to_r0(places(250, form), 1.01) for form in (np.asarray, sparse.coo_matrix))
    np.testing.assert_allclose(ej.final_size(thin)["D"], ej.final_size(dense)["D"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "measure"),
    [
        ("mobility", lambda model: ej.simulate(model, [30], dt=0.5)["D"].sum()),
        ("beta", lambda model: ej.final_size(model)["D"].sum()),
        ("mobility", ej.r0),
        ("movement", ej.r0),
        ("movement", ej.growth_rate),
    ],
)
def test_derivatives_with_many_places(kind, measure):
    model = places(250, sparse.csr_array, kind)
    value = jax.jit(lambda p: measure(model.replace(beta=p[0] * model.beta, gamma=p[1])))
    point = np.array([1.1, 0.2])
    np.testing.assert_allclose(jax.grad(value)(point), central_difference(value, point), rtol=1e-5)


@pytest.mark.slow
def test_many_places_in_a_sweep_and_no_false_second_derivative():
    model = places(250, sparse.csr_array)

    def outcome(scale):
        scaled = model.replace(beta=scale * model.beta)
        return {"r0": ej.r0(scaled), "ill": ej.simulate(scaled, [9], dt=1)["I"].sum()}

    swept = ej.sweep(outcome, {"scale": [1.0, 2.0]})
    np.testing.assert_allclose([swept["r0"][1], swept["ill"][1]], list(outcome(2.0).values()))
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(lambda scale: outcome(scale)["r0"])(1.0)


def test_a_sparse_matrix_over_one_level():
    population = pd.DataFrame(np.arange(1, 81).reshape(2, 40) * 100.0).rename_axis(index="age", columns="place")
    dense, thin = (
        ej.SIR(
            population=population,
            beta={"age": [[0.5, 0.1], [0.2, 0.3]]},
            mobility=form(links(40)),
            gamma=0.2,
            initial={"I": 1},
        )
        for form in (np.asarray, sparse.csc_array)
    )
    np.testing.assert_allclose(ej.simulate(thin, 9, dt=1)["I"], ej.simulate(dense, 9, dt=1)["I"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda M: {"mobility": 2 * M}, "sum must be 1"),
        (lambda M: {"mobility": ej.Step([5], [M, 2 * M])}, "sum must be 1"),
        (lambda M: {"movement": -M}, "not negative"),
        (lambda M: {"movement": M[:5]}, "square matrix"),
        (lambda M: {"movement": ej.Step([5], [M, 0])}, "multiply it by a schedule"),
        (lambda M: {"movement": ej.Step([5], [1, 0]) + M}, "whole matrices"),
        (lambda M: {"gamma": M}, "gamma has shape"),
    ],
)
def test_bad_sparse_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        places(40).replace(**changes(sparse.csr_array(links(40))))


def test_a_schedule_multiplies_from_either_side():
    matrix, closure = sparse.csr_array(links(40)), ej.Step([5], [1, 0.5])
    for beta in (matrix * closure, closure * matrix):
        model = places(40, kind="beta").replace(beta=beta)
        assert ej.r0(model, 9) == pytest.approx(0.5 / 0.21)


@pytest.mark.slow
def test_links_that_run_one_way_give_the_right_value_or_none():
    river = sparse.diags_array([np.linspace(0.1, 0.3, 250), np.full(249, 0.2)], offsets=[0, -1])
    model = ej.SIR(population=np.full(250, 1e3), beta=river, gamma=0.2, initial={})
    assert [ej.r0(model), ej.growth_rate(model)] == pytest.approx([1.5, 0.1], rel=1e-9)
    traced = jax.jit(ej.r0)(model)
    assert np.isnan(traced) or traced == pytest.approx(1.5)


def test_a_model_can_be_built_while_another_thread_imports_scipy(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.sparse", types.ModuleType("scipy.sparse"))
    assert ej.SIR(population=100, beta=0.5, gamma=0.2, initial={"I": 1}).beta == 0.5
