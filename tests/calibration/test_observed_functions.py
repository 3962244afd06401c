"""A function of the run, with the options that could change its meaning."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax as ej

PEOPLE = pd.DataFrame({"low": [3e4, 6e3], "high": [1e4, 4e3]}, pd.Index(["young", "old"], name="age"))
WEEKS = np.arange(7, 50, 7)


def build(beta):
    people = PEOPLE.rename_axis(columns="risk")
    rates = {"beta": beta * np.array([[0.8, 0.2], [0.3, 0.3]]), "gamma": 0.2, "mu": 0.02}
    return ej.SIRD(population=people, strata={"risk": list(PEOPLE)}, initial={"I": 10}, **rates)


def loss(function, data, **options):
    observation = ej.Observation(function, data, noise=ej.Gaussian(1), **options)
    return float(ej.Problem(build, {"beta": (0, 1)}, observation, dt=0.5).loss(beta=0.5))


def without_error(data):
    return pytest.approx(-data.count().sum() * stats.norm.logpdf(0))


@pytest.fixture(scope="module")
def run():
    return ej.simulate(build(0.5), 49, dt=0.5)


def test_alive_is_the_living(run):
    living = PEOPLE.to_numpy().sum() - run["D"].sum(axis=(1, 2))
    data = pd.Series(1e5 * run["I"].sum(axis=(1, 2)) / living)[WEEKS]
    assert loss(lambda run: 1e5 * run["I"].sum((1, 2)) / run["alive"].sum((1, 2)), data) == without_error(data)


def test_columns_that_name_a_level_are_matched_by_label(run):
    data = pd.DataFrame(run["I"].sum(axis=2), columns=PEOPLE.index).loc[WEEKS]
    for columns in (["young", "old"], ["old", "young"]):
        assert loss(lambda run: run["I"].sum(-1), data[columns]) == without_error(data)


@pytest.mark.parametrize("rate", [lambda run: run["I"] / run["alive"], lambda run: run["I"] / PEOPLE.to_numpy()[None]])
def test_a_rate_is_not_summed_over_groups(rate):
    with pytest.raises(ValueError, match="cannot be summed over the 2"):
        loss(rate, pd.Series(0.1, WEEKS), group="old")


def test_a_share_of_everyone_is_summed_over_groups(run):
    data = pd.Series(1e5 * run["I", "old"].sum(-1) / (5e4 - run["D"].sum(axis=(1, 2))))[WEEKS]
    summed = loss(lambda run: 1e5 * run["I"] / run["alive"].sum((1, 2), keepdims=True), data, group="old")
    assert summed == without_error(data)


def test_a_delay_does_not_change_the_length_of_a_window(run):
    def mean_of_three(run):
        return jnp.convolve(run["I"].sum((1, 2)), np.ones(3) / 3)[: run.times.size]

    data = pd.Series(run["I"].sum(axis=(1, 2))).rolling(3).mean().shift()[WEEKS]
    with pytest.raises(ValueError, match="adds times between"):
        loss(mean_of_three, data, delay=[0, 1])
    assert loss(mean_of_three, data.reindex(range(50)), delay=[0, 1]) == without_error(data)


def test_a_series_of_delays_is_read_by_its_days(run):
    infectious = pd.Series(run["I"].sum(axis=(1, 2)))
    data = (0.75 * infectious.shift(3) + 0.25 * infectious.shift(1))[WEEKS]
    assert loss("I", data, delay=pd.Series([3, 1, 3, 3]).value_counts(normalize=True)) == without_error(data)
    assert loss("I", data, delay=pd.Series([0, 0.25, 0, 0.75], list("abcd"))) == without_error(data)
    with pytest.raises(ValueError, match="Drop the negative delays"):
        loss("I", data, delay=pd.Series({-1: 0.5, 2: 0.5}))
