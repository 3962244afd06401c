"""Particle filters against the exact forward algorithm, closed forms and published values."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import published
import pytest
from scipy import stats

import epijax as ej

pytestmark = pytest.mark.slow

PEOPLE, GAMMA = 12, 0.3
SICK = pd.Series([3, 4, np.nan, 7, 4, 2], index=np.arange(1, 7))


def sir(beta):
    return ej.SIR(population=PEOPLE, beta=beta, gamma=GAMMA, initial={"I": 2})


def small(data=SICK, **options):
    return ej.Problem(sir, {"beta": (0.1, 4)}, ej.Observation("I", data), **{"stochastic": True, "dt": 1} | options)


S, I = np.indices((PEOPLE + 1, PEOPLE + 1)).reshape(2, -1)


def transition_matrix(beta):
    infected = S[:, None] - S[None, :]
    infections = stats.binom.pmf(infected, S[:, None], -np.expm1(-beta * I[:, None] / PEOPLE))
    return infections * stats.binom.pmf(I[:, None] + infected - I[None, :], I[:, None], -np.expm1(-GAMMA))


def forward(beta):
    """Each report's log-likelihood, and the law of the state after each."""
    law, matrix = ((S == PEOPLE - 2) & (I == 2)).astype(float), transition_matrix(beta)
    shares, laws = [], []
    for count in SICK:
        law = law @ matrix * (1 if np.isnan(count) else stats.poisson.pmf(count, I))
        shares.append(np.log(law.sum()))
        law /= law.sum()
        laws.append(law)
    return np.array(shares), np.array(laws)


@pytest.fixture(scope="module")
def grid():
    betas = np.linspace(0.1, 4, 79)
    return betas, np.array([forward(beta)[0].sum() for beta in betas])


@pytest.fixture(scope="module")
def fit():
    return ej.fit(small(), samples=64, starts=8)


def test_the_filter_matches_the_forward_algorithm():
    shares, laws = forward(1.2)
    results = [ej.particle_filter(small(), {"beta": 1.2}, seed=seed) for seed in range(20)]
    estimates = np.array([result.log_likelihood for result in results])
    assert estimates.mean() == pytest.approx(shares.sum(), abs=0.015)
    errors = np.array([result.standard_error for result in results])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(ddof=1), rel=0.4)
    first = results[0]
    assert first.shares.to_numpy() == pytest.approx(shares, abs=0.04)
    assert first.shares.sum() == pytest.approx(first.log_likelihood)
    assert np.asarray(first.states["I"]).mean(axis=0) == pytest.approx(laws @ I, abs=0.2)
    before = laws[0] @ transition_matrix(1.2)
    weights = stats.poisson.pmf(4, I)
    assert first.ess.iloc[1:3].tolist() == pytest.approx(
        [2000 * (before @ weights) ** 2 / (before @ weights**2), 2000], rel=0.03
    )
    assert [len(ej.plot(first, series).axes) for series in (None, "I")] == [2, 1]


def test_a_collapse_names_its_report():
    with pytest.warns(UserWarning, match="collapsed at the report of 900 'I' on day 4.*Try more particles"):
        ej.particle_filter(small(SICK.replace(7, 900)), {"beta": 0.1})


def test_fit_finds_the_exact_maximum(fit, grid, tmp_path):
    assert forward(fit.params["beta"])[0].sum() > grid[1].max() - 0.03
    assert -fit.value == pytest.approx(grid[1].max(), abs=0.1)
    fit.save(tmp_path / "fit.json")
    loaded = ej.load(tmp_path / "fit.json", small())
    assert loaded.params == fit.params
    assert loaded.to_pandas()["log_likelihood"].sum() == pytest.approx(grid[1].max(), abs=0.1)


def test_infer_matches_the_posterior_on_a_grid(fit, grid, tmp_path):
    betas, heights = grid
    density = np.exp(heights)
    cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
    posterior = ej.infer(fit, warmup=100, draws=750)
    draws = posterior.samples["beta"].ravel()
    assert stats.kstest(draws, lambda beta: np.interp(beta, betas, cumulative / cumulative[-1])).statistic < 0.04
    posterior.save(tmp_path / "posterior.nc")
    assert "PMMH" in repr(ej.load(tmp_path / "posterior.nc"))


def test_a_forecast_continues_from_the_filtered_state(fit):
    def stopped(model):
        return model.replace(beta=0.0)

    ahead = ej.forecast(fit, 2, scenario=stopped, noise=False, draws=2000).draws.mean(axis=1)
    sick = np.mean([forward(beta)[1][-1] @ I for beta in np.quantile(fit._rivals, (np.arange(20) + 0.5) / 20)])
    assert ahead.to_numpy() == pytest.approx(sick * np.exp(-GAMMA * np.array([1, 2])), abs=0.12)
    with pytest.raises(ValueError, match=r"Use a later ej\.Pulse"):
        ej.forecast(fit, 2, scenario=lambda model: model.replace(pulses=[ej.Pulse("S", "R", times=3, fraction=1)]))


def test_predictive_runs_ignore_the_reports():
    drawn = ej.predictive(small(), noise=False, draws=1000).draws
    first_day = 2 * np.exp(-GAMMA) - (PEOPLE - 2) * np.expm1(-np.linspace(0.1, 4, 500) * 2 / PEOPLE).mean()
    assert drawn.iloc[0].mean() == pytest.approx(first_day, abs=0.2)


def test_every_kind_of_observation_is_read_as_a_deterministic_problem_reads_it():
    """Pulses of a count move people without chance, so the two likelihoods must be equal."""

    class Moved(ej.Model):
        compartments = ("S", "R")

        def flows(self, state):
            return []

    def build(size):
        pulses = [ej.Pulse("S", "R", times=[0.5, 1.5, 1.7, 4.5, 5.5, 5.6, 5.7], count=[10, 20])]
        return Moved(population=[size, 300], groups=["a", "b"], beta=np.eye(2), initial={}, pulses=pulses)

    daily = pd.Series([9, 21, np.nan, 12, 8, 30, 25], index=np.arange(1, 8))
    uneven = pd.Series([25, 60, 65], index=[2, 6, 6.5])
    observations = [
        ej.Observation(
            "R", daily, increments=True, delay=ej.Delay("lag", longest=4), weekday=np.arange(1, 8), fraction=0.7
        ),
        ej.Observation("R", uneven, group="a", noise=ej.Gaussian([3, 5, 9]), weight=[1, 0.5, 2], name="level"),
        ej.Observation("R", uneven, group="b", increments=True, noise=ej.HeavyTailed(0.1), delay=[0.6, 0.4]),
        ej.Observation("R", uneven, noise=ej.Binomial([100, 150, 120], sensitivity=0.9), name="survey"),
        ej.Observation("S", uneven, noise=lambda mean: dist.Normal(mean, np.array([90.0, 80, 70]))),
    ]
    bounds, params = {"size": (100, 300), "lag": (0.5, 3)}, {"size": 200, "lag": 1.5}
    filtered = ej.particle_filter(ej.Problem(build, bounds, observations, stochastic=True, dt=1), params, particles=2)
    assert filtered.log_likelihood == pytest.approx(-ej.Problem(build, bounds, observations, dt=1).loss(**params))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small().loss(beta=1), "particle_filter"),
        (lambda: small(loss="rmse"), "Leave out loss"),
        (lambda: ej.particle_filter(small(stochastic=False), {"beta": 1}), "stochastic=True"),
        (lambda: ej.particle_filter(small(), {}), "needs 'beta'"),
        (lambda: ej.infer(small(), method="svi"), "needs gradients"),
        (lambda: ej.fit(small(stochastic=False), particles=100), "particles= is for"),
    ],
)
def test_a_mismatch_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore:The filter collapsed")  # As the published filters nearly do, at a few reports.
@pytest.mark.parametrize(
    ("name", "particles", "replicates", "value", "allowed"),
    [
        ("consett", 10_000, 4, -104.31, 0.15),
        ("school", 20_000, 16, -74.58, 0.8),
        ("eyam", 15_000, 4, -40.518, 0.6),
        ("london", 1000, 2, -3804.9, 5),
    ],
)
def test_published_log_likelihoods(data_dir, name, particles, replicates, value, allowed):
    problem = getattr(published, name)(data_dir / "stochastic")
    params = getattr(published, name.upper())
    filtered = ej.particle_filter(problem, params, particles=particles, replicates=replicates)
    assert filtered.log_likelihood == pytest.approx(value, abs=allowed)


def test_each_draw_has_luck_of_its_own():
    def left(gamma):
        model = ej.SIR(population=100, beta=0, gamma=gamma, initial={"I": 100})
        return ej.simulate_stochastic(model, [2], dt=1)["I"][0, 0]

    scenarios = {"plain": left, "inside jit": jax.jit(left)}
    outcomes = ej.compare({"gamma": np.full(2000, 0.3)}, scenarios).outcomes
    law = stats.binom(100, np.exp(-0.6))
    assert (outcomes["plain"].mean(), outcomes["plain"].std()) == pytest.approx((law.mean(), law.std()), abs=0.4)
    np.testing.assert_array_equal(outcomes["plain"], outcomes["inside jit"])


def test_a_fit_says_if_no_particle_can_give_a_report():
    def build(beta):
        return ej.SEIR(population=PEOPLE, beta=beta, sigma=1, gamma=GAMMA, initial={"I": 2})

    onsets = ej.Observation("cases", pd.Series([1, 1, 2, 2], [1, 2, 3, 4]), increments=True)
    with pytest.warns(UserWarning) as said:  # noqa: PT030 (the search may complain too)
        ej.fit(ej.Problem(build, {"beta": (0.1, 4)}, onsets, stochastic=True, dt=1))
    assert any("on day 1" in str(each.message) and "shorten dt" in str(each.message) for each in said)
