import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import Hospital, sir, two_groups

import epijax as ej

ROWS = [[0.9, 0.1], [0.2, 0.8]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sir(initial={"i": 1}), "compartment in initial 'i'. Did you mean 'I'"),
        (lambda: sir(initial=5), "initial must map"),
        (lambda: sir(gamma=-0.1), "gamma must be finite and not negative, but is -0.1"),
        (lambda: sir(beta=np.nan), "beta must be finite"),
        (lambda: sir(beta="fast"), "beta must be a number"),
        (lambda: sir(gamma=None), "gamma must be a number"),
        (lambda: sir(beta=ej.Step([3], [0.5, -1])), r"beta .* at index \[1\]"),
        (lambda: sir(beta=lambda t: 0.5 if t < 3 else 0.1), "ej.Step in place of"),
        (lambda: sir(initial={"I": 600, "R": 500}), "more people than population.*100"),
        (lambda: sir(initial={"S": 5, "I": 1}), "leave 'S' out"),
        (lambda: sir(mixing="densty"), "Did you mean 'density'"),
        (lambda: sir(beta=[[1, 2], [3, 4]]), "population is one number"),
        (lambda: sir(immune_newborns=0.2), "needs births"),
        (lambda: sir(births=1, immune_newborns=1.2), "fraction"),
        (lambda: sir().replace(gama=1), "Did you mean 'gamma'"),
        (lambda: two_groups(beta=0.5), r"matrix of shape \(2, 2\)"),
        (lambda: two_groups(beta=[[1, 2], [3]]), "rectangular"),
        (lambda: two_groups(mu=[1, 2, 3]), r"mu has shape \(3,\)"),
        (lambda: two_groups(initial={"I": {"yong": 1}}), "Did you mean 'young'"),
        (lambda: two_groups(mu={"old": 0.1}), "no value for the group 'young'"),
        (lambda: two_groups(groups=["a", "a"]), "groups"),
        (lambda: two_groups(beta=0.5, mobility=[[0.9, 0.2], [0.2, 0.8]]), r"row of mobility.*1.1 at index \[0\]"),
        (lambda: two_groups(mobility=ROWS), "one value for each of 2 places"),
        (lambda: two_groups(infectious_mobility=ROWS), "needs mobility"),
        (lambda: ej.Step([5, 2], [1, 2, 3]), "must be sorted"),
        (lambda: ej.Step([5], [1]), "one more value"),
        (lambda: ej.Smooth([5], [1, 2], width=0), "width must be positive"),
        (lambda: ej.simulate(sir(), [3, 1]), "times must be sorted"),
        (lambda: ej.simulate(sir(), [-1, 1]), "times must be finite and not negative"),
        (lambda: ej.simulate(sir(), []), "at least one time"),
        (lambda: ej.simulate(sir(), 5, dt=0), "dt must be a positive"),
        (lambda: ej.simulate(sir(), 5, dt=1, rtol=1e-3), "one or the other"),
        (lambda: jax.jit(lambda t: ej.simulate(sir(), t, dt=1))(jnp.ones(2)), "np.arange"),
        (lambda: Hospital(population=9, beta=1, initial={}, waning=-1), "waning must be"),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_constants_are_checked_under_jit_too():
    with pytest.raises(ValueError, match="gamma"):
        jax.jit(lambda beta: sir(beta=beta, gamma=-1))(0.5)


def test_a_misspelt_compartment_in_a_flow_is_named():
    class Typo(ej.Model):
        compartments = ("S", "I", "R")

        def flows(self, state):
            return [ej.Infection("S", "I"), ej.Flow("I", "r", 0.1)]

    with pytest.raises(ValueError, match="Did you mean 'R'"):
        ej.simulate(Typo(population=10, beta=1, initial={"I": 1}), 1, dt=1)


def test_lists_may_hold_traced_values():
    model = jax.jit(lambda b: two_groups(beta=[[b, 2], [3, 5]], initial={"E": [b, 0]}))(7)
    np.testing.assert_array_equal(model.beta, [[7, 2], [3, 5]])
    np.testing.assert_array_equal(model.initial_state()["S"], [1093, 700])


def test_schedules_take_their_values():
    step, smooth = ej.Step([2, 5], [3, 7, 11]), ej.Smooth([30], [0.4, 0.1], width=10)
    assert [step(t) for t in (1.9, 2, 4.9, 5)] == [3, 7, 7, 11]
    assert [ej.Step(range(1, 7), range(7))(t) for t in (0.5, 3, 9)] == [0, 3, 6]
    np.testing.assert_allclose([smooth(t) for t in (25, 30, 35)], [0.4, 0.25, 0.1])
    np.testing.assert_allclose((np.array([1, 2]) * step * smooth)(3), [2.8, 5.6])
    np.testing.assert_allclose([ej.random_walk(2, [0.1, -0.4])(t) for t in (0, 99)], [2, 2 * np.exp(-0.3)])


def test_the_force_of_infection_has_the_infected_in_rows():
    state = {
        name: jnp.array(counts)
        for name, counts in zip("SEIRD", [[9.0, 9], [0, 0], [11, 13], [0, 0], [2, 3]], strict=True)
    }
    for mixing, sizes in {"density": [1, 1], "frequency": [1100, 700], "alive": [20, 22]}.items():
        force = two_groups(beta=[[2, 3], [5, 7]], mixing=mixing).force_of_infection(state)
        np.testing.assert_allclose(force, np.array([[2, 3], [5, 7]]) @ np.divide([11, 13], sizes))


def test_the_population_present_in_each_place():
    model = two_groups(beta=0.5, mobility=ROWS)
    np.testing.assert_allclose(model.present(model.population), [990 + 140, 110 + 560])


def test_labelled_input_is_matched_by_label():
    backwards = ["old", "young"]
    beta, mu = pd.DataFrame([[7, 5], [3, 2]], backwards, backwards), pd.Series([0.2, 0.1], backwards)
    model = two_groups(
        population=pd.Series({"young": 9, "old": 4}), groups=None, beta=beta, mu=mu, initial={"I": {"old": 1}}
    )
    assert model.groups == ("young", "old")
    assert [model.beta.tolist(), model.mu.tolist(), model.initial["I"].tolist()] == [
        [[2, 3], [5, 7]],
        [0.1, 0.2],
        [0, 1],
    ]
    assert "mu=[0.1, 0.2]" in repr(model)


def test_a_closure_can_be_a_sum_or_a_mask():
    home, school = np.array([[2, 3], [5, 7]]), np.array([[11, 0], [0, 0]])
    summed, masked = home + school * ej.Step([9], [1, 0]), (home + school) * ej.Step([9], [1, home / (home + school)])
    for beta in (summed, masked):
        np.testing.assert_allclose([two_groups(beta=beta).at(t).beta for t in (8, 9)], [home + school, home])


def test_numbers_as_labels_and_labels_that_only_nearly_match():
    assert two_groups(groups=[10, 20], gamma=pd.Series({20: 0.2, 10: 0.1})).gamma.tolist() == [0.1, 0.2]
    assert two_groups(gamma=pd.Series([0.2, 0.1], index=[7, 3])).gamma.tolist() == [0.2, 0.1]
    swapped = ej.Step([5], [{"a": 0.1, "b": 0.2}, {"b": 0.4, "a": 0.3}])
    assert two_groups(groups=None, gamma=swapped).at(6).gamma.tolist() == [0.3, 0.4]
    with pytest.raises(ValueError, match="group in beta 'Old'"):
        two_groups(beta=pd.DataFrame(np.ones((2, 2)), ["Old", "young"], ["old", "young"]))
    with pytest.raises(ValueError, match="several values for the group 'old'"):
        two_groups(mu=pd.Series([1, 2, 3], ["old", "young", "old"]))


def test_labelled_values_in_a_schedule_are_matched_by_label():
    backwards = ["old", "young"]
    beta, mu = pd.DataFrame([[7, 5], [3, 2]], backwards, backwards), pd.Series([0.2, 0.1], backwards)
    model = two_groups(
        beta=ej.Step([9], [beta, [[11, 13], [17, 19]]]),
        mu=mu * ej.Smooth([9], [1, 2], width=1),
        gamma=ej.Step([9], pd.DataFrame({"old": [0.3, 0.4], "young": [0.5, 0.6]})),
        sigma=ej.random_walk({"old": 1, "young": 2}, [0.0]),
    )
    for each in (model, model.replace(population=[1200, 700])):
        assert [each.at(t).beta.tolist() for t in (0, 10)] == [[[2, 3], [5, 7]], [[11, 13], [17, 19]]]
        np.testing.assert_allclose(
            [each.at(10).mu, each.at(10).gamma, each.at(10).sigma], [[0.2, 0.4], [0.6, 0.4], [2, 1]]
        )
    with pytest.raises(ValueError, match="group in mu 'yong'"):
        two_groups(mu=ej.Step([9], [0, {"old": 1, "yong": 2}]))


DATES = pd.to_datetime(["2023-10-01"])


@pytest.mark.parametrize("times", [DATES, DATES - DATES, DATES.to_numpy("datetime64[D]"), DATES.to_series(), DATES[0]])
def test_dates_are_not_taken_for_days(times):
    model = ej.SIR(population=100, beta=0.5, gamma=0.2, initial={"I": 1})
    uses = [
        lambda: ej.Step(times, [1, 0]),
        lambda: ej.Pulse("S", "R", times=times, fraction=0.5),
        lambda: ej.simulate(model, times),
        lambda: ej.r0(model, times),
    ]
    for use in uses:
        with pytest.raises(ValueError, match="not dates or durations"):
            use()
