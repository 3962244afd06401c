"""Cost-effectiveness against brute force, and sensitivities against plain regressions and closed forms."""

import itertools
import pickle
from fractions import Fraction

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.decisions.cost_effectiveness import frontier_of

DRAWS = {"gain": stats.norm.ppf((np.arange(2000) + 0.5) / 2000, 2, 1)}
SCENARIOS = {
    "usual": lambda gain: {"cost": 100.0, "QALYs": 10 + 0 * gain},
    "half": lambda gain: {"QALYs": 10.5, "cost": 400.0},
    "screening": lambda gain: {"cost": 700.0, "QALYs": 10 + gain},
    "waste": lambda gain: {"cost": 900.0, "QALYs": 9.0},
}


def beaten_by_a_mixture(point, points):
    cost, effect = point
    for (cheap, little), (dear, much) in itertools.permutations(points, 2):
        if (
            little < effect < much
            and cheap + Fraction(int(effect - little), int(much - little)) * int(dear - cheap) < cost
        ):
            return True
    return False


def test_the_frontier_is_that_of_brute_force_with_ties():
    rng = np.random.default_rng(0)
    for _ in range(400):
        points = rng.integers(6, size=(rng.integers(2, 9), 2)).tolist()
        table = frontier_of(*(pd.Series(column, dtype=float) for column in zip(*points, strict=True)))
        is_plain = [any(c <= p[0] and e >= p[1] and [c, e] != p for c, e in points) for p in points]
        is_mixed = [beaten_by_a_mixture(point, points) for point in points]
        assert table["dominance"].tolist() == np.where(is_plain, "plain", np.where(is_mixed, "extended", "")).tolist()
        assert table["dominated"].tolist() == np.logical_or(is_plain, is_mixed).tolist()
        for (cost, effect), row in zip(points, table.itertuples(), strict=True):
            # The least willingness to pay at which nothing less effective is better.
            least = max([(cost - c) / (effect - e) for c, e in points if e < effect], default=0)
            is_cheapest = cost == min(points)[0]
            assert row.icer == pytest.approx(np.nan if row.dominated or is_cheapest else least, nan_ok=True)


def test_cost_effectiveness_has_its_closed_forms():
    result = ej.compare(DRAWS, SCENARIOS, more_is_better="QALYs")
    assert result.summary().loc[("QALYs", "screening"), ["change", "better"]].tolist() == pytest.approx(
        [2, stats.norm.cdf(2)], 1e-3
    )
    assert result.summary().loc[("cost", "half"), "better"] == 0
    np.testing.assert_allclose(result.averted["screening"]["QALYs"], -DRAWS["gain"], atol=1e-12)
    table = result.cost_effectiveness(cost="cost", effect="QALYs", thresholds=[250, 400])
    assert table["dominance"].tolist() == ["", "extended", "", "plain"]
    assert table.loc["screening", ["icer", "versus"]].tolist() == [pytest.approx(300), "usual"]
    for price in (250, 400):
        row = pickle.loads(pickle.dumps(table)).by_threshold.loc[price, "screening"]
        gap = abs(2 - 600 / price)
        expected = [
            2 * price - 600,
            stats.norm.cdf(2 - 600 / price),
            price * (stats.norm.pdf(gap) - gap * stats.norm.sf(gap)),
        ]
        np.testing.assert_allclose(row[["net_benefit", "best", "evpi"]], expected, rtol=2e-3)
    assert [len(ej.plot(each).axes) for each in (table, result)] == [3, 8]
    plt.close("all")


def test_more_may_be_better_and_an_effect_may_be_a_burden():
    single = ej.compare(DRAWS, {"usual": lambda: 0.0, "new": lambda gain: gain}, more_is_better=True)
    assert single.summary().loc["new", "better"] == pytest.approx(stats.norm.cdf(2), 1e-3)
    twins = {"usual": lambda: {"cost": 0.0, "DALYs": 9.0}} | dict.fromkeys(
        "ab", lambda gain: {"cost": 50.0, "DALYs": 9 - gain}
    )
    table = ej.compare(DRAWS, twins).cost_effectiveness(effect="DALYs", burden=True, thresholds=1e9)
    assert table["icer"].tolist() == pytest.approx([np.nan, 25, 25], nan_ok=True)
    assert table.by_threshold["best"].tolist() == pytest.approx([0.023, 0.4885, 0.4885], abs=1e-3)
    for call, message in [
        (lambda: single.cost_effectiveness(), "a cost and an effect"),
        (lambda: ej.compare(DRAWS, twins).cost_effectiveness(effect="DALY"), "Did you mean 'DALYs'"),
        (lambda: ej.compare(DRAWS, twins, more_is_better="QALYs"), "Unknown outcome"),
        (lambda: ej.compare(DRAWS, twins | {"c": lambda: {"cost": 1.0}}), "'c' differs"),
        (lambda: ej.compare(DRAWS, twins, more_is_better=True).cost_effectiveness(effect="DALYs", burden=True), "told"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_prcc_is_the_correlation_of_what_regressions_on_ranks_leave():
    rng = np.random.default_rng(1)
    draws = pd.DataFrame(rng.normal(size=(300, 3)) @ rng.normal(size=(3, 3)), columns=list("abc")).round(1)
    outputs = {"y": np.exp(draws["a"]) - draws["b"] ** 3 + np.sin(9 * draws["c"])}
    table = ej.prcc(lambda a, b, c: {"y": jnp.exp(a) - b**3 + jnp.sin(9 * c)}, draws).summary().loc["y"]
    ranks = draws.assign(**outputs).rank()
    for name in draws:
        others = ranks.drop(columns=[name, "y"]).assign(one=1)
        left = ranks[[name, "y"]] - others.to_numpy() @ np.linalg.lstsq(others, ranks[[name, "y"]])[0]
        r = left.corr().iloc[0, 1]
        limits = np.tanh(np.arctanh(r) + stats.norm.ppf([0.025, 0.975]) / np.sqrt(300 - 3 - 2))
        np.testing.assert_allclose(table.loc[name], [r, *limits], atol=1e-9)


def test_prcc_takes_ranges_priors_and_posteriors():
    result = ej.prcc(
        lambda a, b, c: jnp.array([a, a - 3 * b]), {"a": dist.Gamma(2, 1), "b": (0, 1), "c": dist.Beta(2, 2)}
    )
    table = result.summary()["prcc"]
    np.testing.assert_allclose(table["value[0]"], [1, 0, 0], atol=1e-4)
    assert (table["value[1]"].round().tolist(), len(ej.plot(result).axes)) == ([1, -1, 0], 2)
    plt.close("all")
    data = ej.Observation("I", pd.Series([3], [1]))
    problem = ej.Problem(
        lambda b, g: ej.SIR(population=9, beta=b, gamma=g, initial={"I": 1}), {"b": (0, 1), "g": (0, 1)}, data
    )
    posterior = ej.Posterior.from_draws(
        problem, dict(zip("bg", np.random.default_rng(0).random((2, 2, 500)), strict=True))
    )
    assert ej.prcc(lambda model: ej.r0(model), posterior).summary()["prcc"].round().tolist() == [1, -1]
    with pytest.raises(ValueError, match="'c' never varies, or follows"):
        ej.prcc(lambda a: a, pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(3), 50), columns=list("abc")))
    with pytest.warns(UserWarning, match="two draws, and not as a range"):
        ej.compare({"gain": (0, 2)}, SCENARIOS)
    with pytest.raises(ValueError, match="follows from the others"):
        ej.prcc(lambda a, b: a, pd.DataFrame({"a": np.arange(9), "b": -np.arange(9)}))


def test_sobol_indices_of_a_sum_are_its_priors_shares_of_the_variance():
    priors = {
        "a": dist.LogNormal(0, 0.4),
        "b": (0, 2),
        "c": dist.Gamma(3, 2),
        "d": dist.Beta(2, 5),
        "e": dist.Weibull(1, 2),
    }
    variances = np.array([float(each.variance) if hasattr(each, "variance") else 1 / 3 for each in priors.values()])
    table = ej.sobol_indices(lambda **drawn: sum(drawn.values()), priors).summary()
    np.testing.assert_allclose(table[["first", "total"]].T, [variances / variances.sum()] * 2, atol=0.01)
    with pytest.raises(ValueError, match="depends on no other"):
        ej.sobol_indices(lambda a, b: a, {"a": (0, 1), "b": lambda a: dist.Normal(a, 1)})
