"""Strata, and groups that start empty."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import brentq
from support import Hospital, assert_solves, sir, two_groups

import epijax as ej

AGES = pd.Series([5e5, 5e5], pd.Index(["young", "old"], name="age"))
CONTACTS = np.array([[0.3, 0.1], [0.1, 0.3]])
DOSE = {"dose": ["none", "one"]}
VACCINATING = np.array([[0, 0.02], [0, 0]])


def test_against_scipy():
    model = ej.SIR(population=AGES, beta={"age": CONTACTS, "dose": [1, 0.4]}, strata=DOSE, gamma={"dose": [0.2, 0.3]},
                   movement={"dose": VACCINATING}, births=[5, 0], initial={"I": 10})  # fmt: skip

    def equations(t, y):
        S, I, _ = y = y.reshape(3, 2, 2)
        new = S * (CONTACTS @ I.sum(axis=1) / 5e5)[:, None] * [1, 0.4]
        change = np.array([[[5, 0], [0, 0]] - new, new - I * [0.2, 0.3], I * [0.2, 0.3]])
        return change + 0.02 * y[..., :1] * [-1, 1]

    run = assert_solves(model, equations, [0, 40, 90])
    assert run["S"].shape == (3, 2, 2)
    assert run["I"][0].tolist() == [[10, 0], [10, 0]]
    np.testing.assert_array_equal(run["S", "old", "one"], run["S"][:, 1, 1])
    assert run.to_xarray()["S"].dims == ("time", "age", "dose")


def places(**changes):
    people = pd.DataFrame([[3e3, 1e3], [2e3, 4e3], [1e3, 1e3]], list("abc"), ["x", "y"]).rename_axis(
        index="place", columns="age"
    )
    arguments = {"beta": {"age": 2 * CONTACTS}, "mobility": {"place": 0.1 + 0.7 * np.eye(3)}, "gamma": [0.2, 0.25]}
    return ej.SIR(population=people, initial={"I": {("a", "x"): 5}}, **arguments | changes)


class Malaria(ej.Model):
    compartments = ("S", "I", "R", "U", "V")
    auxiliary = ("U", "V")

    def flows(self, state):
        return [
            ej.Infection("S", "I", by="V"),
            ej.Flow("I", "R", 0.1),
            ej.Infection("U", "V", by="I", beta=0.15),
            ej.Flow("V", None, 0.1),
        ]


SHAPES = {
    "no groups": sir,
    "two groups": two_groups,
    "stages, alive": lambda **more: two_groups(stages={"I": 3}, mixing="alive", mu=0.0, **more),
    "births and pulses": lambda **more: two_groups(
        births=[3, 1], pulses=[ej.Pulse(None, "I", times=9, count=2)], **more
    ),
    "more places than groups": lambda **more: two_groups(
        beta=[0.4, 0.5, 0.6], mobility=[[0.5, 0.3, 0.2], [0, 0.1, 0.9]], **more
    ),
    "sparse": lambda **more: two_groups(beta=sparse.csr_array(2 * CONTACTS), **more),
    "levels": places,
    "a user's": lambda **more: Hospital(
        population=[800, 900], beta=ej.Step([9], [2, 1]) * CONTACTS, initial={"E": 4}, **more
    ),
    "vectors": lambda **more: Malaria(
        population=[900, 500], beta=0.2 * np.eye(2) + 0.01, initial={"I": 2, "U": 3000}, **more
    ),
}


@pytest.mark.parametrize(
    "shape", [pytest.param(name, marks=[pytest.mark.slow] * (place > 1)) for place, name in enumerate(SHAPES)]
)
def test_a_stratum_that_changes_nothing_changes_no_total_r0_or_final_size(shape):
    rng = np.random.default_rng(len(shape))
    plain = SHAPES[shape]()
    still = SHAPES[shape](strata={"dose": list("pqr")})
    moving = still.replace(movement={"dose": rng.uniform(0, 0.1, (3, 3))})
    whole, split = (ej.simulate(model, [15, 40], dt=0.25) for model in (plain, moving))
    for name in whole:
        np.testing.assert_allclose(split[name].sum(axis=-1), whole[name], rtol=1e-9)
    for analysis in (ej.r0, ej.growth_rate):
        assert analysis(moving) == pytest.approx(float(analysis(plain)), rel=1e-8)
    if shape not in ("births and pulses", "a user's", "stages, alive"):
        shares = rng.dirichlet(np.ones(3))
        spread = {name: np.multiply.outer(count, shares) for name, count in plain.initial_state().items()}
        ends = ej.final_size(still.replace(initial=spread))
        np.testing.assert_allclose(ends["R"].sum(axis=-1), ej.final_size(plain)["R"], rtol=1e-8)


def test_initial_may_name_a_stratum_and_a_copy_keeps_it_all():
    model = ej.SIR(
        population=AGES, beta=CONTACTS, gamma=[0.1, 0.2], strata=DOSE, initial={"R": {"one": 50}, "I": {"old": 3}}
    )
    for each in (model, model.replace(beta=1.0 * model.beta), model.replace(population=AGES[::-1])):
        state = each.initial_state()
        assert state["S"].tolist() == [[5e5 - 50, 0], [5e5 - 53, 0]]
        assert state["R"].tolist() == [[0, 50], [0, 50]]
        assert each.gamma.tolist() == [[0.1], [0.2]]
    assert model.strata == {"dose": ("none", "one")}
    for strata in (None, {"dose": list("abc")}):
        with pytest.raises(ValueError, match="Build a new model"):
            model.replace(strata=strata)


def test_the_first_stratum_takes_the_susceptibles_that_initial_leaves_out_and_a_pulse_moves_them_on():
    pulse = ej.Pulse("S", "S", times=1, fraction={"dose": [[0, 0.5], [0, 0]]})
    model = ej.SIR(population=AGES, beta=0 * CONTACTS, gamma=0, strata=DOSE, initial={"S": {"one": 90}, "I": 10})
    run = ej.simulate(model.replace(pulses=[pulse]), 1, dt=1)
    assert run["S", "old"].tolist() == [[499_900, 90], [249_950, 250_040]]
    with pytest.raises(ValueError, match="initial lists 'S'"):
        model.replace(initial={"S": 90})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"strata": ["none", "one"]}, "must name a level"),
        ({"strata": {"age": ["a", "b"]}}, "the same members in the same order"),
        ({"beta": {"age": CONTACTS, "dose": np.ones((2, 2))}}, "strata share their contacts"),
        ({"initial": {"R": {"one": 6e5}}}, "more people than population"),
    ],
)
def test_bad_strata_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        ej.SIR(**{"population": AGES, "beta": CONTACTS, "gamma": 0.2, "strata": DOSE, "initial": {}} | changes)


def test_members_called_strata_or_accumulated_keep_their_meaning():
    class Own(Hospital):
        strata: ej.Rate = 2.0

        def accumulated(self, run, name):
            return run[name][-1]

    model = Own(population=100, beta=0.5, strata=3, initial={"I": 1})
    assert model.strata == 3
    assert model.accumulated(ej.simulate(model, 3, dt=1), "R").shape == ()


def traced(build):
    jax.eval_shape(lambda: ej.simulate(build(), 1, dt=1))


def by_vaccine(**changes):
    people = pd.DataFrame({"no": AGES, "yes": 0.0}).rename_axis(columns="vaccine")
    arguments = {"population": people, "beta": {"age": CONTACTS}, "movement": {"vaccine": VACCINATING}}
    return ej.SIR(**arguments | changes, gamma=0.2, initial={"I": {"no": 10}})


def second_group(**changes):
    return ej.SIR(**{"population": [1e6, 0], "beta": CONTACTS, "gamma": 0.2, "initial": {"I": [9, 0]}} | changes)


class Referring(ej.Model):
    compartments = ("S", "I")

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("S", "S", VACCINATING)]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (by_vaccine, "strata="),
        (lambda: by_vaccine(mixing="alive"), "strata="),
        (lambda: by_vaccine(mixing="density"), "strata="),
        (lambda: by_vaccine(mixing="alive", beta={"age": CONTACTS, "vaccine": np.ones((2, 2))}), "strata="),
        (lambda: second_group(movement=VACCINATING), "mixing='alive'"),
        (lambda: second_group(movement=VACCINATING, population=[1e6, 1]), "mixing='alive'"),
        (lambda: second_group(births=[0, 40]), "mixing='alive'"),
        (lambda: second_group(pulses=[ej.Pulse(times=5, fraction=VACCINATING)]), "mixing='alive'"),
        (lambda: second_group(movement=VACCINATING, mobility=np.eye(2), beta=0.4), "mixing='alive'"),
        (lambda: Referring(population=[1e6, 0], beta=CONTACTS, initial={}), "mixing='alive'"),
    ],
)
def test_people_who_move_out_of_transmissions_sight_are_warned_of(build, words):
    with pytest.warns(UserWarning, match=words):
        traced(build)


def test_what_is_right_stays_quiet_and_the_advice_gives_the_right_answer():
    traced(second_group)
    traced(lambda: second_group(movement=VACCINATING, mixing="alive"))
    traced(lambda: second_group(movement=VACCINATING.T))
    traced(lambda: by_vaccine(mixing="density", beta={"age": CONTACTS / 5e5, "vaccine": np.ones((2, 2))}))
    model = ej.SIR(population=AGES, beta={"age": CONTACTS}, gamma=0.2, strata={"vaccine": ["no", "yes"]},
                   movement={"vaccine": VACCINATING}, initial={"I": 10})  # fmt: skip
    infected = brentq(lambda z: 1e6 - z - (1e6 - 20) * np.exp(-2 * z / 1e6), 1e3, 1e6)
    assert ej.simulate(model, [1000])["R"].sum() == pytest.approx(infected, rel=1e-7)


@pytest.mark.slow
def test_allocate_and_chance_on_a_stratified_model():
    plain, split = two_groups(), two_groups(strata=DOSE, movement={"dose": VACCINATING})
    best = [ej.allocate(model, 500, days=150) for model in (plain, split)]
    np.testing.assert_allclose(best[1].doses.sum(axis=-1), best[0].doses, atol=0.5)
    assert best[1].value == pytest.approx(best[0].value, rel=1e-5)
    for options in ({}, {"dt": 0.25}):
        means = [
            ej.simulate_stochastic(model, [40], runs=400, **options)["D"].reshape(400, -1).sum(axis=1)
            for model in (plain, split)
        ]
        assert means[1].mean() == pytest.approx(float(means[0].mean()), abs=float(means[0].std()) * 4 / 200**0.5)


def test_risk_groups_are_strata_that_the_population_has():
    people = pd.DataFrame({"low": [4e5, 2e5], "high": [1e5, 3e5]}, AGES.index).rename_axis(columns="risk")
    rates = {"beta": {"age": CONTACTS, "risk": [1, 3]}, "gamma": 0.25, "strata": {"risk": ["low", "high"]}}
    model = ej.SIR(population=people, initial={"I": {("young", "low"): 1e-3}}, **rates)
    exposed = people.to_numpy() @ [1, 3] / 5e5
    assert ej.r0(model) == pytest.approx(np.linalg.eigvals(exposed[:, None] * CONTACTS / 0.25).max())
    assert ej.r0(ej.scale_to_r0(model, 1.4)) == pytest.approx(1.4)
    attack = np.full((2, 2), 0.9)
    for _ in range(200):
        attack = 1 - np.exp(-np.outer(CONTACTS @ (attack * people.to_numpy()).sum(axis=1) / 5e5 / 0.25, [1, 3]))
    for infections in (ej.final_size(model)["infections"], ej.simulate(model, [900])["infections"][-1]):
        np.testing.assert_allclose(infections / model.population, attack, rtol=1e-6)

    by_initial = ej.SIR(population=AGES, initial={"S": {"high": 1e5}, "I": 1}, **rates)
    with pytest.warns(UserWarning, match="give population with that level"):
        ej.r0(by_initial)
    assert ej.r0(by_initial.replace(movement={"risk": VACCINATING})) == pytest.approx(1.6)
