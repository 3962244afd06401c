"""The three analyses of docs/targets.md, against twins in SciPy and closed forms."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, optimize, stats

pytestmark = pytest.mark.slow
PAGE = (Path(__file__).parent.parent / "docs/targets.md").read_text(encoding="utf-8")


def defined(number):
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    scope = {"__name__": "gallery"}
    exec(blocks[0] + blocks[number], scope)
    plt.close("all")
    return scope


def test_resistance_is_at_the_mode_of_a_twin_that_integrates_to_equilibrium():
    page = defined(1)
    tau = page["doses"] * 365 / 60_000

    def loss(beta, cost, k):
        def slopes(_, state):
            S, R, Sr, Rs = state.reshape(4, -1)
            X, sensitive, resistant = 1 - S - R - Sr - Rs, beta * (S + Sr), beta * (1 - cost) * (R + Rs)
            single = [
                sensitive * X - (0.65 + tau + k * resistant) * S,
                resistant * X - (0.65 + k * sensitive) * R + tau * (Sr + Rs),
            ]
            return np.ravel([*single, k * resistant * S - (0.65 + tau) * Sr, k * sensitive * R - (0.65 + tau) * Rs])

        start = np.repeat([0.25, 0.25, 0, 0], 27)
        S, R, Sr, Rs = (
            integrate.solve_ivp(slopes, (0, 1e5), start, "LSODA", rtol=1e-10, atol=1e-14).y[:, -1].reshape(4, -1)
        )
        carried = S + R + Sr + Rs
        data = stats.binom.logpmf(page["resistant"], page["isolates"], 0.01 + 0.98 * (R + Rs) / carried).sum()
        data += stats.norm.logpdf(0.5, carried.mean(), 0.004 / stats.norm.ppf(0.975))
        return (
            -data
            - stats.gamma.logpdf(beta, 5, scale=0.35)
            - stats.beta.logpdf(cost, 1.5, 8.5)
            - stats.lognorm.logpdf(k, 1)
        )

    fit = page["pneumococcus"]
    best = np.array(list(fit.params.values()))
    assert fit.value == pytest.approx(loss(*best), abs=1e-4)
    for axis in np.linalg.cholesky(fit.covariance).T:
        assert loss(*(best + 0.1 * axis)) > fit.value < loss(*(best - 0.1 * axis))


def test_the_force_of_infection_is_that_of_the_closed_form(data_dir):
    page = defined(2)
    survey = page["survey"]
    exposure = np.clip(20 * np.arange(1, 5) - (80 - survey.index.to_numpy())[:, None], 0, 20)

    def loss(log_force):
        positives = stats.binom.logpmf(
            survey["n_seropositive"], survey["n_sample"], -np.expm1(-exposure @ np.exp(log_force))
        )
        return -positives.sum() - stats.lognorm.logpdf(np.exp(log_force), 2, scale=np.exp(-6)).sum()

    best = optimize.minimize(loss, np.full(4, -6.0))
    assert page["chagas"].value == pytest.approx(best.fun, abs=1e-5)
    np.testing.assert_allclose(page["chagas"].params["force"], np.exp(best.x), rtol=1e-3)


def test_early_treatment_matches_a_twin_and_the_published_figures():
    page = defined(3)
    mu_e, mu_l, mu_t, p, r, rho, b, price = page["draws"].to_numpy().T

    def totals(early):
        def slopes(_, state, early):
            N, S, E, L, T, _, _ = state.reshape(7, -1)
            new = rho * S * (E + L) / (S + E + L + T)
            people = [15_000 * (1 - b) - 0.015 * N, 15_000 * b - 0.015 * S - new, new - (0.015 + mu_e + p + early) * E]
            people += [p * E - (0.015 + mu_l + r) * L, r * L + early * E - (0.015 + mu_t) * T]
            return np.ravel([*people, N + S + E + L + T, T])

        state = np.ravel([1e6 * (1 - b), 1e6 * b - 1000, 1000 + 0 * b, *np.zeros((4, b.size))])
        for years, rate in ((30, 0), (21, early)):
            state[5 * b.size :] = 0
            state = integrate.solve_ivp(slopes, (0, years), state, "DOP853", t_eval=[years], args=(rate,), rtol=1e-9).y[
                :, 0
            ]
        return state.reshape(7, -1)[5:]

    gained, treated = totals(r) - totals(0)
    np.testing.assert_allclose(-page["result"].averted["early"]["life-years"], gained, rtol=1e-4)
    icer = page["table"].loc["early", "icer"]
    assert icer == pytest.approx(np.mean(price * treated) / gained.mean(), rel=1e-4)
    # Menzies et al. took monthly Euler steps, and both results have Monte Carlo error.
    assert [gained.mean(), *np.quantile(gained, [0.025, 0.975]), icer] == pytest.approx(
        [130e3, 64e3, 228e3, 947], rel=0.08
    )
