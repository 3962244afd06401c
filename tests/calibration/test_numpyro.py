"""Draws from other samplers, numpyro's constrained priors, JAX keys, and what ArviZ is given."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions.transforms import ExpTransform, OrderedTransform
from scipy import stats
from support import sir

import epijax as ej
from epijax.calibration.engines.ode import nuts, warmup
from epijax.calibration.engines.particle import pmmh
from epijax.simulation.stochastic.generator import splitmix_key
from epijax.support.errors import require_seed

COUNTS = np.array([12, 30, 3])
GROUPS = ["a", "b", "c"]
CONCENTRATION = np.array([2.0, 1.5, 4.0])
ORDERED = dist.TransformedDistribution(dist.Normal(0, 1).expand([3]), OrderedTransform())
ROUGH = "ignore:The effective sample size|The chains|Draws with"


def still(infected):
    return ej.SIR(population=np.full(3, 1e3), groups=GROUPS, beta=np.zeros((3, 3)), gamma=0, initial={"I": infected})


def shared_out():
    """Poisson counts of a total that is shared out: the shares are Dirichlet, and the total is gamma."""
    priors = {"shares": dist.Dirichlet(CONCENTRATION), "total": dist.Gamma(4, 0.1)}
    reports = ej.Observation("I", pd.DataFrame([COUNTS], [1], GROUPS))
    return ej.Problem(lambda shares, total: still(shares * total), priors, reports, dt=1)


def exact_draws(shape=(4, 250)):
    rng = np.random.default_rng(0)
    return {"shares": rng.dirichlet(CONCENTRATION + COUNTS, shape), "total": rng.gamma(49, 1 / 1.1, shape)}


def test_the_fit_of_a_simplex_is_the_conjugate_mode_with_its_curvature(tmp_path):
    problem = shared_out()
    fit = ej.fit(problem)
    weights = CONCENTRATION + COUNTS - 1
    mode = weights / weights.sum()
    np.testing.assert_allclose([*fit.params["shares"], fit.params["total"]], [*mode, 48 / 1.1], rtol=1e-5)
    np.testing.assert_allclose(
        fit.covariance.iloc[:3, :3], (np.diag(mode) - np.outer(mode, mode)) / weights.sum(), 1e-3
    )
    np.testing.assert_allclose(fit.to_pandas()["expected"], mode * 48 / 1.1, rtol=1e-5)
    assert fit.value == pytest.approx(float(problem.loss(**fit.params)))
    assert fit.profile()["lower"].isna().tolist() == [True, True, True, False]
    fit.save(tmp_path / "fit.json")
    assert ej.fit(problem, init=ej.load(tmp_path / "fit.json", problem).params).value == pytest.approx(fit.value)
    means = ej.predictive(fit, noise=False).draws
    np.testing.assert_allclose((means / means.sum()).std(axis=1), np.sqrt(mode * (1 - mode) / weights.sum()), rtol=0.15)
    with pytest.raises(ValueError, match="sum to 1"):
        ej.fit(problem, init={"shares": [0.5, 0.5, 0.5], "total": 40})


@pytest.mark.slow
def test_the_posterior_of_a_simplex_is_dirichlet_and_arviz_has_what_it_needs():
    arviz = pytest.importorskip("arviz")
    posterior = ej.infer(shared_out(), seed=jax.random.key(3))
    shares, total = posterior.samples["shares"], posterior.samples["total"]
    exact = stats.dirichlet(CONCENTRATION + COUNTS)
    np.testing.assert_array_less(np.abs(shares.mean(axis=(0, 1)) - exact.mean()), 0.08 * exact.var() ** 0.5)
    np.testing.assert_allclose(shares.var(axis=(0, 1)), exact.var(), rtol=0.15)

    tree = posterior.to_arviz()
    np.testing.assert_allclose(tree.log_prior["total"], stats.gamma.logpdf(total, 4, scale=10))
    np.testing.assert_allclose(tree.log_prior["shares"][0], stats.dirichlet.logpdf(shares[0].T, CONCENTRATION))
    stated = sum(tree.log_prior.data_vars.values()) + sum(
        each[..., 0] for each in tree.log_likelihood.data_vars.values()
    )
    assert np.ptp(posterior.stats["lp"] - stated.to_numpy() - np.log(total * shares.prod(axis=2))) < 1e-8
    assert np.all(posterior.stats["n_steps"] < 2 ** posterior.stats["tree_depth"])
    assert 0.7 < posterior.stats["acceptance_rate"].mean() < 0.98
    assert np.ptp(posterior.stats["step_size"]) == 0
    if hasattr(arviz, "psense_summary"):
        assert not arviz.diagnose(tree, show_diagnostics=False)
        assert len(arviz.psense_summary(tree)) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not identified by the data. unconstrained levels")
@pytest.mark.parametrize("is_positive", [False, True])
def test_an_ordered_vector_matches_importance_sampling_from_its_prior(is_positive):
    prior = dist.TransformedDistribution(ORDERED, ExpTransform()) if is_positive else ORDERED
    data = np.array([0.9, 0.2, 1.4])  # Out of order, so the constraint matters.
    reports = ej.Observation("I", pd.DataFrame([100 + data], [1], GROUPS), noise=ej.Gaussian(0.7))
    problem = ej.Problem(lambda levels: still(100 + jnp.clip(levels, -99, 99)), {"levels": prior}, reports, dt=1)
    levels = ej.infer(ej.fit(problem), target_accept=0.95).samples["levels"]
    assert (np.diff(levels) > 0).all()
    free = np.random.default_rng(0).normal(size=(400_000, 3))
    draws = np.cumsum(np.column_stack([free[:, 0], np.exp(free[:, 1:])]), axis=1)
    draws = np.exp(np.minimum(draws, 9)) if is_positive else draws
    weights = stats.norm.pdf(data, draws, 0.7).prod(axis=1)
    np.testing.assert_allclose(levels.mean(axis=(0, 1)), weights @ draws / weights.sum(), atol=0.04)


def test_other_samplers_draws_can_be_forecast_compared_and_saved(tmp_path):
    problem, draws = shared_out(), exact_draws()
    posterior = ej.Posterior.from_draws(problem, draws | {"a deterministic site": np.ones(3)})
    expected = (draws["shares"] * draws["total"][..., None]).reshape(-1, 3)
    np.testing.assert_allclose(ej.forecast(posterior, 1, noise=False).draws.T, expected, rtol=1e-9)
    compared = ej.compare(posterior, {"a": lambda shares: shares[0], "c": lambda shares: shares[2]})
    np.testing.assert_allclose(compared.averted["c"], (draws["shares"] @ [1, 0, -1]).ravel(), atol=1e-12)
    posterior.save(tmp_path / "p.nc")
    loaded = ej.load(tmp_path / "p.nc", problem)
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    assert (loaded.method, loaded.summary()["ess"].min() > 400) == ("external", True)
    with pytest.warns(UserWarning, match="chains disagree"):
        ej.Posterior.from_draws(problem, draws | {"total": draws["total"] + 9 * np.arange(4)[:, None]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda draws: draws.pop("total"), "needs 'total' too"),
        (lambda draws: draws.update(exact_draws(1000)), r"needs \(chain, draw, 3\).*group_by_chain=True"),
        (lambda draws: draws.update(total=draws["total"][:2]), r"shape \(4, 250\), but has shape \(2, 250\)"),
        (lambda draws: draws.update(total=-draws["total"]), "total = -.*outside its bounds.*unconstrained"),
        (lambda draws: draws.update(total=draws["total"] * np.nan), "must be finite"),
        (lambda draws: draws.update(shares=2 * draws["shares"]), "sum to 1"),
    ],
)
def test_bad_draws_are_refused(change, message):
    change(draws := exact_draws())
    with pytest.raises(ValueError, match=message):
        ej.Posterior.from_draws(shared_out(), draws)


def test_draws_outside_a_support_that_moves_are_refused():
    priors = {"most": (1, 9), "size": lambda most: dist.Uniform(0, most)}
    problem = ej.Problem(lambda size: sir(initial={"I": size}), priors, ej.Observation("I", pd.Series([3], [1])))
    with pytest.raises(ValueError, match="'size' lie outside its prior"):
        ej.Posterior.from_draws(problem, {"most": np.full((1, 4), 2.0), "size": [[1, 1, 3, 1]]})


def test_a_network_or_an_improper_prior_gets_advice():
    data = ej.Observation("I", pd.Series([3], [1]))
    with pytest.raises(ValueError, match=r"equinox module.*optax loop.*docs/jax\.md"):
        ej.Problem(lambda net: sir(), {"net": eqx.nn.Linear(1, 1, key=jax.random.key(0))}, data)
    with pytest.raises(ValueError, match="OrderedTransform"):
        ej.Problem(lambda days: sir(), {"days": dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))}, data)


def test_a_seed_may_be_a_key_of_either_kind():
    keys = [jax.random.key(7), jax.random.PRNGKey(7), *jax.random.split(jax.random.key(7))]
    assert [require_seed(key) == require_seed(keys[0]) for key in keys] == [True, True, False, False]
    calls = [
        lambda seed: ej.predictive(shared_out(), draws=5, seed=seed).draws,
        lambda seed: ej.simulate_stochastic(sir(), 9, dt=1, runs=3, seed=seed)["I"],
        lambda seed: ej.sobol_indices(lambda a, b: a * b, {"a": (0, 1), "b": (0, 1)}, samples=8, seed=seed).summary(),
    ]
    for call in calls:
        first, same, other = (np.asarray(call(key)) for key in keys[:3])
        assert (np.array_equal(first, same), np.array_equal(first, other)) == (True, False)
    assert ej.minimize(lambda x: (x - 1) ** 2, {"x": (0, 3)}, seed=keys[0]).params["x"] == pytest.approx(1)
    with pytest.raises(ValueError, match=r"one jax\.random\.key"):
        ej.fit(shared_out(), seed=jax.random.split(keys[0]))


def test_the_samplers_keys_give_independent_normal_draws():
    def step(key, _):
        key, *children = jax.random.split(key, 3)
        return key, jnp.concatenate([jax.random.normal(child, (2,)) for child in children])

    draws = np.asarray(jax.lax.scan(step, splitmix_key(jnp.zeros(2, jnp.uint32)), length=20_000)[1])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T), np.eye(8), atol=0.03)


def interrupt(monkeypatch, module, after):
    calls, on_threads = [], module.on_threads

    def interrupted(*args):
        calls.append(None)
        if len(calls) > after:
            raise KeyboardInterrupt
        return on_threads(*args)

    monkeypatch.setattr(module, "on_threads", interrupted)


@pytest.mark.slow
@pytest.mark.filterwarnings(ROUGH)
def test_ctrl_c_after_the_warm_up_keeps_the_draws_so_far(monkeypatch, tmp_path):
    options = {"warmup": 10, "draws": 300, "chains": 2}
    whole = ej.infer(shared_out(), **options)
    interrupt(monkeypatch, warmup, after=3)
    with pytest.warns(UserWarning, match="interrupted, so each chain has 200 draws"):
        part = ej.infer(shared_out(), **options)
    np.testing.assert_array_equal(part.samples["total"], whole.samples["total"][:, :200])
    part.save(tmp_path / "p.nc")
    assert (whole.interrupted, "interrupted" in repr(ej.load(tmp_path / "p.nc"))) == (False, True)
    with pytest.raises(KeyboardInterrupt):
        ej.infer(shared_out(), **options)

    data = ej.Observation("I", pd.Series([5, 7], [1, 2]))
    interrupt(monkeypatch, pmmh, after=4)
    with pytest.warns(UserWarning, match="each chain has 50 draws"):
        ej.infer(ej.Problem(lambda b: sir(beta=b), {"b": (0, 1)}, data, stochastic=True, dt=1), particles=64, **options)


def test_trees_that_reach_their_greatest_depth_get_a_warning():
    table = np.zeros((2, 100, 10))
    assert nuts.Transitions.of(table).depth_warning() is None
    table[0, :6, -2] = nuts.DEEPEST_TREE
    assert nuts.Transitions.of(table).stats["reached_max_treedepth"].sum() == 6
    assert "In 3% of the draws" in nuts.Transitions.of(table).depth_warning()
