import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from support import compilations

import epijax as ej

SQUARE = {"x": ([-2.0, -2.0], 2.0)}


def in_a_disc(area, **options):
    return ej.minimize(
        lambda x: x.sum(), SQUARE, constraints=lambda x: {"disc": x @ x - area, "box": x - 1.5}, starts=4, **options
    )


def test_the_optimum_what_binds_and_the_multipliers_match_a_closed_form():
    plan = in_a_disc(2.0)
    assert plan.feasible
    assert plan.converged
    np.testing.assert_allclose(plan.params["x"], -1, atol=1e-5)
    assert -1e-7 < plan.constraints["disc"] <= 0 == plan.violation
    assert plan.binding["disc"] is True
    assert plan.binding["box"].tolist() == [False, False]
    assert plan.multipliers["disc"] == pytest.approx(0.5, rel=1e-4)  # The optimum is -sqrt(2 area).
    assert plan.multipliers["box"].tolist() == [0, 0]
    assert "1 of 3 constraints bind" in repr(plan)
    np.testing.assert_array_equal(in_a_disc(2.0).params["x"], plan.params["x"])


@pytest.mark.usefixtures("tuned")
def test_new_numbers_reuse_the_compiled_code():
    in_a_disc(2.0)
    with compilations() as compiled:
        assert in_a_disc(0.5).value == pytest.approx(-1)
    assert not compiled


def test_when_nothing_is_feasible_it_gives_the_least_violation():
    with pytest.warns(UserWarning, match=r"Nothing feasible.*violation is 0.25, in constraints\['disc'\]"):
        plan = in_a_disc(-0.25)
    assert not plan.feasible
    assert not plan.converged
    assert plan.violation == pytest.approx(0.25, rel=1e-6)
    assert np.isnan(plan.multipliers["disc"])
    assert "NOT feasible" in repr(plan)


@pytest.mark.slow
def test_wild_scales_and_a_region_of_nan():
    constraints = [lambda rate, count: 1e9 * (3e-5 - rate * count), lambda count: jnp.sqrt(9e5 - count) - 1e4]
    plan = ej.minimize(
        lambda rate, count: 1e-12 * (1e10 * rate + count / 3),
        {"rate": (0, 1e-4), "count": (1, 1e6)},
        constraints=constraints,
        starts=4,
    )
    assert plan.converged
    assert plan.params == pytest.approx({"rate": 10**-7.5, "count": 3 * 10**2.5}, rel=1e-3)


@pytest.mark.slow
def test_hundreds_of_variables_and_constraints_match_linear_programming():
    rng = np.random.default_rng(0)
    costs, needs = rng.uniform(1, 2, 200), rng.uniform(0.5, 1, 300)
    supply = rng.random((300, 200)) * (rng.random((300, 200)) < 0.05) + np.eye(300, 200)
    exact = scipy.optimize.linprog(costs, -supply, -needs, bounds=(0, 10))
    plan = ej.minimize(lambda x: costs @ x, {"x": (np.zeros(200), 10)}, constraints=lambda x: needs - supply @ x)
    assert plan.converged
    assert plan.value == pytest.approx(exact.fun, rel=1e-6)
    np.testing.assert_allclose(plan.multipliers, -exact.ineqlin.marginals, atol=1e-4)


@pytest.mark.slow
def test_a_kink_has_its_multiplier_and_the_search_is_global():
    def loss(x):
        return jnp.sum(x) + 3 * jnp.exp(-10 * (x[0] + 0.4) ** 2)  # A ridge hides the best corner from half the box.

    plan = ej.minimize(loss, SQUARE, constraints=lambda x: jnp.abs(x).max() - 1.8)
    np.testing.assert_allclose(plan.params["x"], -1.8, atol=1e-5)
    assert plan.multipliers == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("constraints", [None, lambda a: a - 4], ids=["free", "constrained"])
def test_a_loss_with_no_gradient_says_so(constraints):
    with pytest.warns(UserWarning, match="has no gradient"):
        best = ej.minimize(lambda a: jnp.round(a), {"a": (0, 5)}, constraints=constraints, samples=32, starts=2)
    assert not best.converged


def test_the_mean_over_draws_and_a_constraint_with_a_probability():
    demand = np.random.default_rng(0).normal(100, 10, 4000)

    def stocked(**options):
        return ej.minimize(
            lambda stock, level, demand: stock + (level - demand) ** 2,
            {"stock": (0, 500), "level": (0, 500)},
            constraints=lambda stock, demand: [demand - stock, stock - 400],
            over=pd.DataFrame({"demand": demand}),
            starts=4,
            **options,
        )

    plan = stocked(probability=0.9, draws=400)
    seen, unseen = demand[plan.seen], np.delete(demand, plan.seen)
    stock, level = plan.params.values()
    assert stock == pytest.approx(np.sort(seen)[-34])  # 40 of the 400, less a standard error of 6.
    assert level == pytest.approx(seen.mean(), rel=1e-5)
    assert plan.multipliers == pytest.approx([1, 0], abs=1e-4)
    assert plan.probability == np.mean(unseen <= stock)
    assert plan.unseen_value == pytest.approx(stock + np.mean((level - unseen) ** 2))
    assert scipy.stats.norm(100, 10).cdf(stock) == pytest.approx(0.9, abs=0.03)
    every = stocked(probability=1)
    assert every.params["stock"] == pytest.approx(demand[every.seen].max())
    with pytest.warns(UserWarning, match="hold in only .* of the draws that the search did not see"):
        stocked(probability=0.999, draws=10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The constraints hold in only")  # The promise is of the mean over seeds.
def test_many_controls_do_not_overfit_the_draws():
    needs = np.random.default_rng(0).normal(size=(4000, 12))
    options = {"constraints": lambda x, needs: needs - x, "over": {"needs": needs}, "probability": 0.85}
    plans = [ej.minimize(lambda x: x.sum(), {"x": (np.zeros(12), 10)}, seed=seed, **options) for seed in range(4)]
    held = [scipy.stats.norm.cdf(plan.params["x"]).prod() for plan in plans]
    assert np.mean(held) == pytest.approx(0.875, abs=0.025)  # It aims one standard error high.


@pytest.mark.slow
def test_the_least_control_that_keeps_prevalence_under_a_cap_is_that_of_miclo_spiro_and_weibull():
    def prevalence(cut, times=100, dt=1):
        beta = 0.5 * ej.Step(np.arange(1, 100), 1 - cut)
        return ej.simulate(ej.SIR(population=1, beta=beta, gamma=0.25, initial={"I": 0.01}), times, dt=dt)["I"]

    def under(cap):
        bounds = {"cut": (np.zeros(100), 1)}
        return ej.minimize(lambda cut: cut.sum(), bounds, constraints=lambda cut: prevalence(cut) - cap)

    plan = under(0.1)
    assert plan.converged
    assert plan.value == pytest.approx(2.338063, rel=0.02)
    days = np.flatnonzero(plan.params["cut"] > 1e-3)
    assert (days[0], days[-1] + 1) == pytest.approx((11.00, 22.29), abs=1)
    assert prevalence(plan.params["cut"], np.linspace(0, 100, 1001), dt=None).max() <= 0.1 * 1.002
    assert plan.multipliers.sum() == pytest.approx((plan.value - under(0.10001).value) / 1e-5, rel=1e-3)


@pytest.mark.slow
def test_a_plan_is_drawn_with_what_binds():
    plan = in_a_disc(2.0)
    figure = ej.plot(dataclasses.replace(plan, params={"a": 1.0, "b": np.ones((3, 2)), **plan.params}))
    assert figure.axes[-1].get_title() == "constraints['disc']"
    assert figure.axes[-1].lines[-1].get_ydata() == [plan.constraints["disc"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": lambda a: jnp.array([a, jnp.log(-1 - a)])}, r"constraints\[1\] is NaN"),
        ({"constraints": lambda a: a < 1}, "return a - b"),
        ({"constraints": lambda a: None}, "returned None"),
        ({"constraints": 3}, "must be a function"),
        ({"constraints": lambda b: b}, "'b'"),
        ({"constraints": lambda a: a, "probability": 0.9}, "Give both"),
        ({"constraints": lambda a: a, "optimizer": optax.adam(0.1)}, "Leave it out"),
        ({"constraints": lambda a, b: a, "over": {"b": [1, 2]}, "probability": 90}, "at most 1"),
        ({"over": {"b": [1, 2]}}, "No function takes what is drawn"),
        ({"over": {"a": [1, 2]}}, "both drawn and given bounds"),
        ({"over": {"b": [1, np.nan]}}, "'b' are NaN"),
        ({"over": {"b": [1, 2], "c": [1, 2, 3]}}, "same number of draws"),
        ({"over": [1, 2]}, "must be a posterior"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        ej.minimize(lambda a: a, {"a": (0, 1)}, **options)


def test_every_element_at_its_limit_binds_and_equal_ones_share_a_multiplier():
    factors = np.geomspace(1, 100, 50)
    plan = ej.minimize(
        lambda x: -3 * x[0] - x[1],
        SQUARE,
        constraints=lambda x: {"same": jnp.full(150, x[0] - 1), "scaled": factors * (x[1] - 0.5), "slack": x - 1.01},
        starts=2,
    )
    assert plan.converged
    assert [int(part.sum()) for part in map(plan.binding.get, ("same", "scaled", "slack"))] == [150, 50, 0]
    np.testing.assert_allclose(plan.multipliers["same"], 3 / 150, rtol=1e-6)
    np.testing.assert_allclose(plan.multipliers["scaled"] * factors, 1 / 50, rtol=1e-6)


def test_many_different_constraints_through_one_corner_all_bind():
    angles = np.linspace(0, np.pi / 2, 200)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    plan = ej.minimize(lambda x: -x.sum(), SQUARE, constraints=lambda x: normals @ (x - 1), starts=2)
    assert plan.converged
    assert plan.binding.all()
    assert plan.multipliers.min() >= 0
    np.testing.assert_allclose(plan.multipliers @ normals, [1, 1], rtol=1e-6)


FAR_BOUNDS = [(1e9 - 100, 1e9 + 100), (0, 2e9), (-1e12, 1e12)]


@pytest.mark.parametrize("bounds", FAR_BOUNDS)
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_contradiction_far_from_zero_is_not_feasible(bounds, unit):
    with pytest.warns(UserWarning, match="Nothing feasible"):
        plan = ej.minimize(
            lambda x: x, {"x": bounds}, constraints=lambda x: unit * jnp.array([1e9 + 30 - x, x - 1e9]), starts=2
        )
    assert not plan.feasible
    assert plan.violation == pytest.approx(15 * unit, rel=1e-3)


@pytest.mark.parametrize("lower", [0, 1e9 - 100])
def test_a_constraint_just_beyond_a_large_bound_is_not_feasible(lower):
    with pytest.warns(UserWarning, match="Nothing feasible"):
        plan = ej.minimize(lambda x: x, {"x": (lower, 1e9)}, constraints=lambda x: 1e9 + 30 - x, starts=2)
    assert plan.violation == pytest.approx(30, rel=1e-3)


@pytest.mark.parametrize("bounds", FAR_BOUNDS)
def test_a_narrow_window_far_from_zero_is_found(bounds):
    plan = ej.minimize(
        lambda x: x, {"x": bounds}, constraints=lambda x: [1e9 - 20 - x, 1e9 - x, x - 1e9 - 30], starts=2
    )
    assert plan.converged
    assert plan.violation == 0
    assert plan.params["x"] == pytest.approx(1e9, rel=1e-10)
    assert plan.multipliers == pytest.approx([0, 1, 0])


@pytest.mark.parametrize("shift", [0, 1e6, 1e9])
@pytest.mark.parametrize("is_equality", [False, True])
def test_a_shift_moves_the_optimum_and_nothing_else(shift, is_equality):
    def constraints(x):
        excess = jnp.sum((x - shift) ** 2) - 200
        return [excess, -excess if is_equality else excess - 50]

    bounds = {"x": (np.full(2, shift - 20), shift + 20)}
    plan = ej.minimize(lambda x: jnp.sum(x - shift), bounds, constraints=constraints, starts=4)
    assert plan.converged
    assert plan.violation <= 1e-13 * shift + 1e-9
    np.testing.assert_allclose(plan.params["x"] - shift, -10, atol=1e-2)
    assert plan.binding.tolist() == [True, is_equality]
    assert plan.multipliers[0] - plan.multipliers[1] == pytest.approx(1 / 20, rel=1e-3)


def test_ctrl_c_keeps_the_starts_that_were_finished(monkeypatch):
    solve = ej.optimization.constrained.solve_with_discarding
    finished = []

    def interrupted(*arguments):
        if len(finished) == 2:
            raise KeyboardInterrupt
        finished.append(solve(*arguments))
        return finished[-1]

    monkeypatch.setattr(ej.optimization.constrained, "solve_with_discarding", interrupted)
    with pytest.warns(UserWarning, match="interrupted.*2 starts"):
        plan = in_a_disc(2.0)
    assert (plan.starts, plan.value) == (2, pytest.approx(-2))
