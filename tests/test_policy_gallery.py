"""The gallery's policy models, against versions in SciPy and their finite differences."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import reference

import epijax as ej

pytestmark = pytest.mark.slow
EXPECTED = reference("policy")
PAGE = (Path(__file__).parent.parent / "docs/policy-gallery.md").read_text(encoding="utf-8")


@pytest.fixture
def defined(data_dir):
    """What the first block of code defines, under the heading that has these words."""

    def names(words):
        sections = PAGE.split("\n## ")
        own = next(section for section in sections if words in section.splitlines()[0])
        scope = {"__name__": "gallery"}
        for section in (sections[0], own):
            exec(re.findall(r"^```python\n(.*?)^```", section, re.DOTALL | re.MULTILINE)[0], scope)
        return scope

    return names


@pytest.mark.parametrize("dt", [None, 0.5])
def test_lockdowns(defined, dt):
    lockdowns, expected = defined("intensive care")["lockdowns"], EXPECTED["lockdowns"]

    def outcomes(on, off):
        run = lockdowns(on, off, dt)
        values = jnp.array([6.7e7 - run["S"][-1], run["days locked"][-1], run["H"].max()])
        return values, values

    (by_on, by_off), values = jax.jit(jax.jacrev(outcomes, (0, 1), has_aux=True))(2000.0, 1000.0)
    np.testing.assert_allclose(values, [*expected["infected_and_days"], expected["peak"]], rtol=1e-3)
    np.testing.assert_allclose(by_on, [*expected["by_on"], expected["peak_by_on"]], rtol=1e-2)
    np.testing.assert_allclose(by_off[:2], expected["by_off"], rtol=1e-2)


def test_minimize_finds_the_highest_safe_trigger(defined):
    lockdowns = defined("intensive care")["lockdowns"]
    beds = lambda on: lockdowns(on, 1000, 0.5)["H"] - 5000  # noqa: E731
    plan = ej.minimize(lambda on: -on, {"on": (1000, 5000)}, constraints=beds)
    assert plan.converged
    assert plan.params["on"] == pytest.approx(EXPECTED["lockdowns"]["highest_safe"], rel=1e-3)


@pytest.mark.parametrize("dt", [None, 0.25])
def test_the_rollout(defined, dt):
    rolled_out = defined("roll-out")["rolled_out"]
    deaths, slope = jax.jit(jax.value_and_grad(lambda doses: rolled_out(doses, dt)["D"][-1].sum()))(3e5)
    assert deaths == pytest.approx(EXPECTED["rollout"]["deaths"], rel=1e-3)
    assert slope == pytest.approx(EXPECTED["rollout"]["by_doses"], rel=1e-2)


def test_gonorrhoea(defined):
    names, expected = defined("gonorrhoea"), EXPECTED["gonorrhoea"]
    draw = names["draws"].iloc[0].to_dict()
    beta = draw.pop("beta")
    cost, slopes = jax.jit(jax.value_and_grad(lambda *pair: names["ten_years_cost"](*pair, **draw), (0, 1)))(0.33, beta)
    assert cost == pytest.approx(expected["cost"], rel=1e-5)
    np.testing.assert_allclose(slopes, [expected["by_uptake"], expected["by_beta"]], rtol=1e-2)


def test_rsv_after_twenty_years_and_in_the_milder_year_of_its_cycle(defined):
    rsv, expected = defined("RSV")["rsv"], EXPECTED["rsv"]
    days = np.array([0, 100, 365.0])

    def admissions(q):
        model = rsv(q, 0.183, 23.0)
        burnt_in = ej.simulate(model, 7300 + days, dt=0.5)
        cycle = ej.equilibrium(model, period=730, dt=0.5)
        cycling = ej.simulate(model.replace(initial=cycle), np.append(days, 365 + days[1:]), dt=0.5)
        years = jnp.diff(cycling["admissions"].sum(axis=1)).reshape(2, 2)
        return jnp.array([jnp.diff(burnt_in["admissions"].sum(axis=1)), years[years.sum(axis=1).argmin()]])

    values, slopes = jax.jit(lambda q: jax.jvp(admissions, (q,), (1.0,)))(9.0)
    np.testing.assert_allclose(values, [expected["after_20_years"], expected["on_cycle"]], rtol=1e-5)
    np.testing.assert_allclose(slopes, [expected["by_q"], expected["on_cycle_by_q"]], rtol=1e-2)


def test_tuberculosis(defined):
    names, expected = defined("tuberculosis"), EXPECTED["tuberculosis"]

    def notified(contact, dt=18.25):
        run = ej.simulate(
            names["tuberculosis"](contact, 1.2, 0.5, 3000.0), names["since_1800"](range(2012, 2022)), dt=dt
        )
        return jnp.diff(run["notifications"].sum(axis=1), axis=0)

    values, slopes = jax.jit(lambda contact: jax.jvp(notified, (contact,), (1.0,)))(10.0)
    np.testing.assert_allclose([values, notified(10.0, None)], [expected["notifications"]] * 2, rtol=1e-5)
    np.testing.assert_allclose(slopes[-1], expected["by_contact"], rtol=1e-2)


def test_switzerland(defined):
    names, expected = defined("Switzerland"), EXPECTED["switzerland"]

    def log_likelihood(lag):
        run = ej.simulate(names["switzerland"](**names["near_theirs"] | {"lag": lag}), [expected["survey_day"]])
        return jax.scipy.stats.binom.logpmf(83, 775, run["R"][0] / 8.57e6)

    value, slope = jax.value_and_grad(log_likelihood)(7.0)
    assert value == pytest.approx(expected["survey_log_likelihood"], rel=1e-5)
    assert slope == pytest.approx(expected["by_lag"], rel=1e-2)


def test_europe(defined):
    europe, expected = defined("11 countries")["europe"], EXPECTED["europe"]
    variance = np.log(1 + (9.1 / 22.9) ** 2)
    delay = np.diff(stats.lognorm(variance**0.5, scale=22.9 * np.exp(-variance / 2)).cdf(np.arange(84) - 0.5))

    def delayed(log_R0):
        run = ej.simulate(europe(jnp.exp(log_R0), np.exp(-1.3), np.exp(4)), 83)
        return delay[::-1] @ jnp.diff(run["infections"], axis=0)

    values, slopes = jax.jvp(delayed, (1.3,), (1.0,))
    np.testing.assert_allclose(values, expected["delayed_infections"], rtol=1e-5)
    np.testing.assert_allclose(slopes, expected["by_log_R0"], rtol=1e-2)
