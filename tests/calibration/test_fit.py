import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import compilations, sir

import epijax as ej

pytestmark = pytest.mark.slow
DAYS = np.arange(1, 31)


def counts(seed):
    return pd.Series(np.random.default_rng(seed).poisson(ej.simulate(sir(), DAYS, dt=0.25)["I"]), DAYS)


def problem_for(data, gamma=(0.01, 1)):
    return ej.Problem(
        lambda beta, gamma: sir(beta=beta, gamma=gamma), {"beta": (0, 2), "gamma": gamma}, [ej.Observation("I", data)]
    )


@pytest.fixture(scope="module")
def fit():
    return ej.fit(problem_for(counts(0)))


@jax.jit
def curve(p):
    return ej.simulate(sir(beta=p[0], gamma=p[1]), DAYS, dt=0.125)["I"]


def deviance(p):
    return -stats.poisson.logpmf(counts(0), curve(np.array(p))).sum()


def test_estimates_errors_and_profile_limits_against_scipy(fit):
    best = optimize.minimize(deviance, [0.5, 0.3], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    np.testing.assert_allclose(fit.summary()["estimate"], best.x, rtol=1e-4)
    slopes = np.asarray(jax.jacfwd(curve)(best.x))
    fisher = slopes.T @ (slopes / np.asarray(curve(best.x))[:, None])
    np.testing.assert_allclose(fit.summary()["sd"], np.sqrt(np.diag(np.linalg.inv(fisher))), rtol=0.03)
    for beta in fit.profile().loc["beta", ["lower", "upper"]]:
        held = optimize.minimize_scalar(lambda gamma, beta=beta: deviance([beta, gamma]), bounds=(0.1, 0.3))
        assert 2 * (held.fun - best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    assert fit.model.beta == fit.params["beta"]


def test_new_data_with_other_gaps_does_not_compile(fit):
    problem = problem_for(counts(1).where(DAYS % 5 > 0))
    with compilations() as compiled:
        assert ej.fit(problem).params != fit.params
    assert not compiled


def test_a_parameter_on_a_bound_is_named(fit):
    with pytest.warns(UserWarning, match="fit misses I"), pytest.warns(UserWarning, match="On a bound.*gamma"):
        pinned = ej.fit(problem_for(counts(0), gamma=(0.25, 1)))
    assert pinned.params["gamma"] == pytest.approx(0.25)
    assert pinned.profile().loc["gamma", "note"] == "reaches a bound"


def test_a_fit_is_saved_and_loaded(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = ej.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    with pytest.raises(ValueError, match=r"ej.load\(path, problem\)"):
        loaded.profile()
    assert ej.load(tmp_path / "fit.json", fit.problem).model.gamma == fit.params["gamma"]
    with pytest.warns(UserWarning, match="data or start are not those"):
        ej.load(tmp_path / "fit.json", problem_for(counts(1)))

    record = json.loads((tmp_path / "fit.json").read_text())
    for text, message in {
        json.dumps(record | {"version": 99}): "upgrade epijax",
        "{": "damaged",
        "[]": "damaged",
    }.items():
        (tmp_path / "bad.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            ej.load(tmp_path / "bad.json")


def test_a_stored_version_1_fit_opens():
    stored = ej.load(Path(__file__).parent / "fit_version_1.json", problem_for(counts(0)))
    assert stored.summary().loc["beta", "lower"] < 0.6 < stored.summary().loc["beta", "upper"]
    assert stored.model.gamma == pytest.approx(0.2, rel=0.05)


def test_parameters_that_act_only_together_are_not_identified_and_a_coarse_step_is_refined():
    fast = pd.Series(ej.simulate(sir(beta=2.1, gamma=0.5), DAYS[:10], dt=0.01)["I"], DAYS[:10])
    problem = ej.Problem(
        lambda contacts, risk, gamma: sir(beta=contacts * risk, gamma=gamma),
        {"contacts": (1, 20), "risk": (0.05, 0.5), "gamma": (0.1, 1)},
        [ej.Observation("I", fast, noise=ej.Gaussian(3))],
        dt=1,
    )
    with pytest.warns(UserWarning, match=r"Not identified by the data: contacts, risk\."):
        fit = ej.fit(problem)
    assert fit.dt < 0.5
    with pytest.raises(ValueError, match="no standard errors for contacts, risk"):
        ej.forecast(fit, 7)
    assert fit.model.beta == pytest.approx(2.1, rel=1e-3)


@pytest.mark.slow
def test_a_forecast_from_early_growth_alone_warns():
    early = pd.Series(ej.simulate(sir(), DAYS[:6], dt=0.25)["I"], DAYS[:6])
    problem = ej.Problem(sir, {"beta": (0.3, 2), "gamma": (0.05, 1)}, [ej.Observation("I", early)])
    with pytest.warns(UserWarning, match="Not identified"):
        fit = ej.fit(problem)
    with pytest.warns(UserWarning, match=r"do not identify .*Use ej\.infer"):
        ej.forecast(fit, 7)


@pytest.mark.parametrize(
    ("kind", "rates"),
    [
        (ej.SEIR, {"sigma": 0.3}),
        (ej.SIRD, {"mu": 0.02}),
        (ej.SEIRD, {"sigma": 0.3, "mu": 0.02}),
        (ej.SEIRA, {"sigma": 0.3, "asymptomatic_fraction": 0.4}),
    ],
)
def test_known_parameters_are_recovered(kind, rates):
    def build(**params):
        return kind(population=1e5, initial={"I": 30}, **params)

    truth, rng = {"beta": 0.7, "gamma": 0.2} | rates, np.random.default_rng(4)
    run = ej.simulate(build(**truth), 2 * DAYS, dt=0.25)
    observed = [name for name in ("E", "I", "D", "asymptomatic") if name in run and run[name].any()]
    observations = [ej.Observation(name, pd.Series(rng.poisson(run[name]), 2 * DAYS)) for name in observed]
    table = ej.fit(ej.Problem(build, dict.fromkeys(truth, (0, 1)), observations)).summary()
    assert np.all(abs(table["estimate"] - pd.Series(truth)) < 3 * table["sd"])
    assert np.all(table["sd"] < 0.05 * table["estimate"])


def test_an_unobserved_group_is_recovered_and_under_reporting_is_seen():
    beta = np.array([[0.3, 0.2], [0.25, 0.5]]) / 6e5
    start = {"I": [300, 200], "R": [900, 500], "D": [20, 10]}
    truth = ej.SEIRD(
        population=[4e5, 2e5],
        beta=beta,
        sigma=0.3,
        gamma=0.2,
        mu=[0.01, 0.02],
        mixing="density",
        initial=start | {"E": [250, 160]},
    )
    run = ej.simulate(truth, 50, dt=0.25).to_xarray("2021-01-01")
    cases, deaths = (run[name].to_pandas().set_axis(["city", "suburb"], axis=1) for name in ("cases", "D"))
    options = {"coupling": ej.theory.coupling(truth), "initial": {name: run[name][3].to_numpy() for name in start}}
    with pytest.warns(UserWarning, match="Not identified"):
        halved = ej.estimate_unobserved(cases * [1, 0.5], deaths, [4e5, 2e5], **options)
    assert halved.under_reported
    np.testing.assert_allclose(halved.to_pandas()["estimate"], cases["suburb"][halved.to_pandas().index], rtol=0.1)
    with pytest.raises(ValueError, match="in their order"):
        ej.estimate_unobserved(cases, deaths, pd.Series({"suburb": 4e5, "city": 2e5}), model=truth)
    with pytest.raises(ValueError, match="missing on 2021-01-01"):
        ej.estimate_unobserved(cases, deaths, [4e5, 2e5], start="2021-01-01")


def test_a_gross_misfit_is_named(fit):
    with pytest.warns(UserWarning, match="misses I by far more than the noise"):
        ej.fit(problem_for(counts(0) * np.resize([0.3, 1.7], 30)))
