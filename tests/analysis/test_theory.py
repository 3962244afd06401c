import numpy as np
import pytest
from support import two_groups

import epijax as ej

pytestmark = pytest.mark.slow
N, GAMMA, START = np.array([1e5, 7e4]), np.array([0.2, 0.3]), {"I": np.array([50.0, 0]), "R": np.array([900.0, 300])}
S0 = N - START["I"] - START["R"]


def active(beta=((0.5, 0.11), (0.07, 0.4)), mu=(0.05, 0.03)):
    return ej.SIRD(population=N, beta=beta, gamma=GAMMA, mu=mu, initial=START, mixing="alive")


def test_the_map_and_the_hypotheses_are_the_papers():
    rng, seen = np.random.default_rng(2), set()
    for _ in range(60):
        beta, mu, x = (
            rng.uniform(0.3, 1, (2, 2)) * 10 ** rng.uniform(-2, 0),
            rng.uniform(0.01, 0.2, 2),
            S0 * rng.random(2),
        )
        share = mu / (GAMMA + mu)
        Z = (1 - share) * N + share * START["R"]
        T, slopes = ej.theory.FinalSizeMap(active(beta, mu)), beta / (GAMMA + mu) / Z
        np.testing.assert_allclose(T(x), S0 * np.prod(((share * x + Z) / N) ** (beta / mu), axis=1))
        expected = [
            (beta / mu >= 1).all(),
            ((beta / mu).sum(1) < 1).all(),
            (slopes.sum(1) < 1 / S0).all(),
            (slopes @ S0 < 1).all(),
        ]
        assert list(T.hypotheses().values()) == expected
        seen |= set(enumerate(expected))
    assert len(seen) == 8


def test_the_iterates_close_in_on_the_final_size():
    T, limit = ej.theory.FinalSizeMap(active()), np.asarray(ej.final_size(active())["S"])
    lower, upper = T.bracket(60)
    assert np.all(np.diff(lower[:20], axis=0) > 0)
    assert np.all(np.diff(upper[:20], axis=0) < 0)
    np.testing.assert_allclose([lower[-1], upper[-1], T.newton(8)[-1]], [limit] * 3, rtol=1e-9)
    left, right = T.r0_identity()
    assert float(left) == pytest.approx(float(right), rel=1e-10)


def test_the_lower_limit_is_wrong_for_an_unreached_group():
    lower, upper = ej.theory.FinalSizeMap(active(beta=[[0.5, 0.1], [0, 0.9]])).bracket(60)
    assert upper[-1, 1] == S0[1] > 2 * lower[-1, 1]


def test_the_error_bounds_hold_under_h2d_and_are_infinite_otherwise():
    model = active(beta=[[0.1, 0.05], [0.06, 0.15]])
    T = ej.theory.FinalSizeMap(model)
    error = np.abs(np.asarray(T.bracket(60)[0]) - np.asarray(ej.final_size(model)["S"]))
    for bound in T.error_bounds(60):
        assert np.all(error[:25] <= bound[:25] * (1 + 1e-9))
        assert bound[50].max() < bound[2].min() / 1000 < np.inf
    assert np.isinf(ej.theory.FinalSizeMap(active()).error_bounds(60)).all()


@pytest.mark.parametrize("model", [active(), two_groups()], ids=["alive", "frequency"])
def test_the_first_integral_is_conserved(model):
    run = ej.simulate(model, 60, dt=0.25)
    np.testing.assert_allclose(
        ej.theory.FinalSizeMap(model).conserved(run), np.tile(np.log(run["S"][0]), (61, 1)), atol=1e-5
    )


def test_lemma_3_1():
    run = ej.simulate(two_groups(), 60, dt=0.25)
    ratio = np.asarray(run["S"][:, 0] / run["S"][:, 1])
    np.testing.assert_allclose(ratio, ratio[0] * np.exp(run["D"] @ ej.theory.coupling(two_groups())), rtol=1e-5)


def test_the_bounds_hold_on_random_pairs_that_satisfy_the_hypotheses():
    rng, times, exceeded_as_printed = np.random.default_rng(3), np.arange(0, 60.1, 0.25), 0
    for _ in range(100):
        first, v = rng.uniform(1e-6, 5e-6, 2), rng.uniform(-5e-6, 5e-5, 2)
        sigma, gamma, mu = rng.uniform(0.15, 0.5, 2), rng.uniform(0.1, 0.3, 2), rng.uniform(0.01, 0.05, 2)
        initial = {"E": rng.uniform(0, 200, 2), "I": rng.uniform(1, 50, 2), "D": rng.uniform(0, 9, 2)}
        pair = []
        for spread in (0, 10 ** rng.uniform(-3, -0.7)):
            wobble = rng.uniform(-spread, spread, 5)
            rates = {"sigma": sigma * (1 + wobble[0]), "gamma": gamma + 0.1 * wobble[1], "mu": mu + 0.01 * wobble[2]}
            row = first * (1 + wobble[3:])
            pair.append(
                two_groups(
                    population=[1e5, 4e4], beta=[row, row + rates["mu"] * v], initial=initial, mixing="density", **rates
                )
            )
        model, truth = pair
        assert all(ej.theory.comparable(model, truth).values())
        run, true = (ej.simulate(each, times, dt=0.125) for each in pair)
        known = {"S1": true["S"][:, 0], "D1": true["D"][:, 0], "D2": true["D"][:, 1]}
        bounds = ej.theory.unobserved_bounds(
            model, run, **known, true_rates={name: rate[1] for name, rate in rates.items()}
        )
        for name in ("S", "E", "I", "R", "cases"):
            assert np.all(np.abs(true[name] - run[name])[:, 1] <= bounds[name] + 1e-4), name
        exceeded_as_printed += np.any(np.abs(true["cases"] - run["cases"])[:, 1] > bounds["printed"] + 1e-4)
    assert exceeded_as_printed


@pytest.mark.parametrize(
    ("change", "broken"),
    [
        ({"beta": [[0.5, 0.02], [0.2, 0.3]]}, {"i"}),
        ({"sigma": [0.3, 0.4]}, {"ii"}),
        ({"gamma": [0.19, 0.2]}, {"iii"}),
        ({"mu": [0.01, 0.08]}, {"i", "iv"}),
        ({"initial": {"I": [6, 0]}}, {"start"}),
    ],
)
def test_each_broken_hypothesis_is_named(change, broken):
    assert {
        name for name, holds in ej.theory.comparable(two_groups(), two_groups(**change)).items() if not holds
    } == broken


def test_hypothesis_v_compares_deaths():
    verdicts = [
        ej.theory.comparable(two_groups(), two_groups(sigma=0.31), times=60, epsilon=e)["v"] for e in (0.01, 100)
    ]
    assert verdicts == [False, True]


def test_the_papers_estimator_finds_beta_over_mu_and_not_v():
    run = ej.simulate(two_groups(), 60, dt=0.25)
    estimate = ej.theory.estimate_coupling(run["S"][:, 0], *run["D"].T)
    np.testing.assert_allclose(estimate, [-0.5 / 1100 / 0.01, 0.02 / 700 / 0.07], rtol=0.02)
