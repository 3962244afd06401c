"""Movement, stages, pulses, periods and levels: what they do, and what is refused."""

import dataclasses
import inspect

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_solves, central_difference, sir, two_groups
from textbook import Cholera

import epijax as ej
from epijax import Flow, Infection, Pulse

BOTH = pytest.mark.parametrize("dt", [None, 0.03125], ids=["adaptive", "fixed"])
MOVES = np.array([[0, 0.1], [0.03, 0]])


def with_flows(flows, compartments=("S", "I", "R"), **members):
    return type("Own", (ej.Model,), {"compartments": compartments, "flows": lambda self, x: flows(x), **members})


def own(*flows, **arguments):
    model = with_flows(lambda x: flows)(**{"population": 1e3, "beta": 0.5, "initial": {"I": 1}} | arguments)
    return ej.simulate(model, 30, dt=0.25)


def plain_sir(t, y):
    return np.outer([-1, 1, 0], 0.6e-3 * y[0] * y[1]) + np.outer([0, -1, 1], 0.2 * y[1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: own(Infection("S", "I", by="i")), r"infectious compartment in by= .* 'i'. Did you mean 'I'"),
        (lambda: own(Infection("S", "I", by=["I"])), "by must be a compartment"),
        (lambda: own(Infection("S", "I", mixing="live")), "Did you mean 'alive'"),
        (lambda: own(Infection("S", "I", beta=[1, 2])), r"beta of shape \(2,\)"),
        (lambda: own(Infection("S", "I", beta=-1)), "input is invalid"),
        (lambda: own(Infection("S", "I"), stages={"I": 2}), "no ej.Flow ends it"),
        (lambda: own(Flow(None, "I", MOVES), population=[1, 1], beta=MOVES), r"rate of shape \(2, 2\)"),
        (lambda: sir(stages={"I": 0}), r"stages\['I'\] must be a whole number of at least 1"),
        (lambda: sir(stages={"I": 2.5}), "whole number"),
        (lambda: sir(stages={"E": 2}), "compartment in stages 'E'"),
        (lambda: sir(stages=3), "stages must map"),
        (lambda: sir(movement=0.1), "square matrix"),
        (lambda: two_groups(movement=-MOVES), "movement must be finite and not negative"),
        (lambda: two_groups(movement=np.ones((3, 3))), "square matrix"),
        (lambda: two_groups(gamma=MOVES), r"gamma has shape \(2, 2\)"),
        (lambda: ej.ageing([5, 0]), "rising ages"),
        (lambda: Pulse("S", "R", times=1, fraction=1.2), "fraction of the pulse from S to R must lie between 0 and 1"),
        (lambda: Pulse("S", "R", times=1), "either fraction= or count="),
        (lambda: Pulse(None, "I", times=1, fraction=0.1), "needs count="),
        (lambda: Pulse("S", "R", times=-1, count=1), "Pulse times must be finite and not negative"),
        (lambda: Pulse("S", "R", times=1, count=1, period=0), "period must be a positive"),
        (lambda: sir(pulses=[Pulse("S", "V", times=1, count=1)]), "compartment in pulses 'V'"),
        (lambda: sir(pulses=[Pulse("S", "R", times=1, count=-1)]), "count of the pulse"),
        (lambda: sir(pulses=[Flow("S", "R", 1)]), "list of ej.Pulse"),
        (lambda: two_groups(pulses=[Pulse("S", "R", times=1, fraction=[0.5, 2])]), "at most 1"),
        (lambda: two_groups(pulses=[Pulse(times=1, fraction=np.full((2, 2), 0.6))]), "at most 1 in each row"),
        (lambda: jax.jit(lambda days: Pulse("S", "R", times=1, count=1, period=days))(9.0), "list the times"),
        (lambda: ej.Step([400], [1, 2], period=365), "within its period"),
        (lambda: sir(beta=1 - ej.Step([5], [0.5, 1.2])), "beta must be finite and not negative"),
        (lambda: sir(gamma=1 / ej.Step([5], [5, 0])), "gamma must be finite"),
        (lambda: jax.jit(lambda t: ej.simulate(sir(beta=ej.Step([1], [1, 2], period=3)), t))(jnp.ones(2)), "np.arange"),
        (lambda: Cholera(population=9, beta=1, initial={}, pulses=[Pulse("I", "W", times=1, count=1)]), "shedding"),
        (lambda: with_flows(list, auxiliary=("R", "w"))(population=1, beta=1, initial={}), "in auxiliary 'w'"),
        (lambda: with_flows(list, auxiliary=("S",))(population=1, beta=1, initial={}), "List it later"),
    ],
)
def test_bad_structure_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_released_models_own_members_keep_their_meaning():
    class Older(ej.Model):
        compartments = ("S", "I", "R")
        pulses = "a note"
        gamma: ej.Rate
        movement: ej.Rate
        stages: int = eqx.field(static=True, default=2)

        def auxiliary(self):
            return self.gamma * self.movement * self.stages

        def flows(self, state):
            return [Infection("S", "I"), Flow("I", "R", self.auxiliary())]

    model = Older(0.5, 0.2, population=1000, beta=0.6, initial={"I": 3})
    assert (model.gamma, model.movement, model.pulses) == (0.5, 0.2, "a note")
    assert [ej.r0(model), ej.r0(model.replace(movement=0.1, stages=1))] == pytest.approx([3, 12])


def test_structure_is_an_argument_like_any_other():
    model = two_groups(stages={"E": 2}, movement=MOVES).replace(gamma=0.3)
    assert {"stages", "movement", "pulses"} < set(inspect.signature(ej.SEIRD).parameters)
    assert model.stages == {"E": 2}
    assert "stages={'E': 2}" in repr(model)
    assert dataclasses.replace(model, stages=None).stages is None
    np.testing.assert_array_equal(model.replace(movement=2 * model.movement).movement, 2 * MOVES)


def test_migrants_are_no_new_cases_and_imports_are_infections():
    run = ej.simulate(two_groups(movement=MOVES, stages={"I": 3}), 60, dt=0.25)
    np.testing.assert_allclose(run["cases"].sum(1), (run["I"] + run["R"] + run["D"]).sum(1))
    np.testing.assert_allclose(sum(run[name] for name in "SEIRD").sum(1), 1800)
    imports = own(Infection("S", "I"), Flow("S", "I", 1e-3), Flow(None, "I", 2), Flow("I", "R", 0.2))
    np.testing.assert_allclose(imports["infections"], imports["I"] + imports["R"] - 1, atol=1e-9)


def test_migrants_written_by_hand_keep_their_compartments_but_not_their_counts():
    def flows(x):
        moves = [flow for name in x for flow in (Flow(name, None, MOVES.sum(1)), Flow(None, name, x[name] @ MOVES))]
        return [Infection("S", "I"), Flow("I", "R", 0.2), *moves]

    arguments = {"population": [1e3, 2e3], "beta": 0.5 * np.eye(2), "initial": {"I": [1, 0]}}
    model = with_flows(flows)(**arguments)
    run = ej.simulate(model, 30, dt=0.25)
    np.testing.assert_allclose(run["I"], ej.simulate(ej.SIR(gamma=0.2, movement=MOVES, **arguments), 30, dt=0.25)["I"])
    assert list(run.to_pandas()) == ["S", "I", "R"]
    for refused in (lambda: run["cases"], lambda: ej.r0(model)):
        with pytest.raises(ValueError, match="movement=M"):
            refused()


@BOTH
def test_pulses_act_in_order_and_show_at_their_own_time(dt):
    def shift(source, target, amount):
        return lambda y: y + np.outer(np.eye(3)[target] - np.eye(3)[source], amount(y))

    vaccinate, seed = shift(0, 2, lambda y: 0.2 * y[0]), shift(0, 1, lambda y: 4)
    pulses = [
        Pulse("S", "R", times=[20, 0, 7.3, 99], fraction=0.2, name="doses"),
        Pulse("S", "I", times=[3, 7.3], count=4),
    ]
    jumps = {0: vaccinate, 3: seed, 7.3: lambda y: seed(vaccinate(y)), 20: vaccinate}
    run = assert_solves(sir(initial={}, pulses=pulses), plain_sir, 20, jumps, dt)
    np.testing.assert_allclose(run["infections"], 1000 - run["S"] - run["doses"], atol=1e-9)
    np.testing.assert_allclose(run["cases"], run["infections"])


@pytest.mark.parametrize("dt", [0.125, pytest.param(None, marks=pytest.mark.slow)], ids=["fixed", "adaptive"])
def test_derivatives_in_a_pulses_time_and_size(dt):
    def outcome(p):
        pulses = [Pulse("S", "I", times=p[0], count=p[1]), Pulse("S", "R", times=p[2], fraction=p[3], period=6)]
        model = sir(initial={}, stages={"I": 2}, beta=ej.Step([p[4]], [0.6, 0.4], period=7), pulses=pulses)
        return ej.simulate(model, [5, 12, 25], dt=dt)["R"]

    point = np.array([2.4, 3, 4.5, 0.1, 3.3])
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(outcome))(point), central_difference(jax.jit(outcome), point), rtol=2e-5, atol=1e-6
    )


@pytest.mark.slow
@BOTH
def test_a_pulse_on_an_output_day_has_its_derivative_from_before(dt):
    def infected(day):
        return ej.simulate(sir(population=1e12, initial={}, pulses=[Pulse("S", "I", times=day, count=1)]), 4, dt=dt)[
            "I"
        ]

    for day in (2.0, 4.0):
        days = np.arange(5) - day
        np.testing.assert_allclose(jax.jacfwd(infected)(day), -0.4 * np.exp(0.4 * days) * (days >= 0), rtol=1e-5)


@BOTH
def test_a_pulse_that_takes_more_than_there_are_fails(dt):
    def left(count):
        return ej.simulate(sir(beta=0, pulses=[Pulse("S", "R", times=2, count=count)]), 3, dt=dt)["S"][-1]

    assert left(997) == 0
    with pytest.raises(ej.SolveError, match="more than its source holds"):
        left(998)


def test_a_pulse_takes_from_every_stage_and_may_cross_groups():
    pulses = [Pulse("I", "R", times=2, count={"young": 1}), Pulse("I", "I", times=2, fraction=[[0, 0.5], [0, 0]])]
    plain = two_groups(beta=np.zeros((2, 2)), mu=0, stages={"I": 4})
    expected, run = (ej.simulate(model, [2, 6], dt=0.25)["I"] for model in (plain, plain.replace(pulses=pulses)))
    share = (1 - 1 / expected[0, 0]) / 2
    np.testing.assert_allclose(run, share * expected[:, [0, 0]])


def test_a_tiny_seed_by_pulse_keeps_its_digits():
    model = sir(population=1e9, initial={}, pulses=[Pulse(None, "I", times=5, count=1e-20)])
    assert ej.simulate(model, [55])["I"][0] == pytest.approx(1e-20 * np.exp(20), rel=1e-6, abs=0)


@pytest.mark.parametrize("options", [{}, {"dt": 0.25}, {"dt": 0.25, "solver": diffrax.Tsit5()}], ids=str)
@pytest.mark.parametrize("day", [2, 2.3])
def test_a_periodic_step_is_the_step_written_out(day, options):
    periodic, written = (
        ej.Step([day, 5], [0.2, 0.9, 0.4], period=7),
        ej.Step([day, 5, 7, 7 + day, 12, 14], [0.2, 0.9, 0.4] * 2 + [0.2]),
    )
    assert [periodic(t) for t in (0, 3, 6, 7, 703, -1)] == [0.2, 0.9, 0.4, 0.2, 0.9, 0.4]
    ours, theirs = (ej.simulate(sir(beta=beta), 15, **options)["I"] for beta in (periodic, written))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("dt", [None, 1])
def test_a_century_of_terms_is_no_longer_a_program_than_a_year(dt):
    def operations(days):
        terms = ej.Step([6, 100, 115, 200, 251, 300, 307, 356], [0.3, 0.5] * 4 + [0.3], period=365)
        lowered = jax.jit(lambda gamma: ej.simulate(sir(beta=terms, gamma=gamma), days, dt=dt)["I"]).lower(0.2)
        return lowered.as_text().count("stablehlo.")

    assert operations(36500) < 1.15 * operations(365)


def test_schedules_can_be_subtracted_and_divided():
    cut, days = ej.Step([5], [0, 0.4]), ej.Smooth([9], [4, 2], width=1)
    for t, (c, d) in {0: (0, 4), 6: (0.4, 4), 10: (0.4, 2)}.items():
        values = [
            (1 - cut)(t),
            (days - cut)(t),
            (days / 2)(t),
            (1 / days)(t),
            (np.array([1, 2]) / days)(t)[1],
            (cut / days)(t),
        ]
        assert values == pytest.approx([1 - c, d - c, d / 2, 1 / d, 2 / d, c / d])
    assert ej.r0(sir(beta=0.6 * (1 - cut), gamma=1 / days), t=6) == pytest.approx(0.36 * 4)


REGIONS, AGES = ["north", "south", "isles"], ["young", "old"]
TABLE = pd.DataFrame([[1e3, 2e3], [5e2, 7e2], [90, 40]], pd.Index(REGIONS, name="region"), pd.Index(AGES, name="age"))
CONTACTS = pd.DataFrame([[0.6, 0.1], [0.2, 0.3]], AGES, AGES)
COMMUTING = np.array([[0.8, 0.2, 0], [0.1, 0.9, 0], [0.1, 0, 0.9]])
MIGRATION = 0.01 * np.array([[0, 1, 0], [0, 0, 2], [3, 0, 0]])


def levelled(**changes):
    arguments = {
        "population": TABLE.stack(),
        "beta": CONTACTS,
        "mobility": COMMUTING,
        "gamma": {"old": 0.1, "young": 0.2},
    }
    return ej.SIR(**arguments | {"initial": {"I": {("south", "old"): 2}}} | changes)


def flat(**changes):
    """The same model with its products written out, as contacts between groups."""
    N, shares = TABLE.to_numpy().ravel(), np.kron(COMMUTING, np.eye(2))
    beta = shares @ np.kron(np.eye(3), CONTACTS) @ np.diag(1 / (shares.T @ N)) @ shares.T
    return ej.SIR(
        **{
            "population": N,
            "beta": beta,
            "mixing": "density",
            "gamma": [0.2, 0.1] * 3,
            "initial": {"I": 2 * np.eye(6)[3]},
        }
        | changes
    )


@pytest.mark.slow
def test_levels_equal_the_product_written_out():
    model = levelled(movement={"age": ej.ageing([0, 1]), "region": MIGRATION}, births={"young": 1, "old": 0})
    twin = flat(movement=np.kron(np.eye(3), ej.ageing([0, 1])) + np.kron(MIGRATION, np.eye(2)), births=[1, 0] * 3)
    run, expected = (ej.simulate(each, 40, dt=0.25) for each in (model, twin))
    np.testing.assert_allclose(run["cases"], expected["cases"].reshape(41, 3, 2))
    np.testing.assert_allclose(ej.next_generation_matrix(model), ej.next_generation_matrix(twin), atol=1e-14)
    np.testing.assert_allclose(ej.rt(model, run), ej.rt(twin, expected))
    assert ej.growth_rate(model) == pytest.approx(float(ej.growth_rate(twin)))
    np.testing.assert_allclose(ej.final_size(levelled())["R"].ravel(), ej.final_size(flat())["R"])
    assert ej.r0(ej.scale_to_r0(model, 2)) == pytest.approx(2)


def test_results_have_both_dimensions():
    run = ej.simulate(levelled(), 5, dt=1)
    assert run.to_xarray()["I"].dims == ("time", "region", "age")
    assert (
        run.to_pandas().loc[(0, "south", "old"), "I"]
        == run["I", "south", "old"][0]
        == run["I", {"age": "old"}][0, 1]
        == 2
    )
    np.testing.assert_array_equal(run["I", ["isles", "north"]], run["I"][:, np.array([2, 0])])
    assert ej.final_size(levelled()).to_pandas().index.names == ["region", "age"]
    assert "region: north, south, isles; age: young, old" in repr(run)


def test_every_way_to_give_a_value_by_level():
    by_region = pd.Series({"isles": 3, "north": 1, "south": 2})
    expected = np.outer([1, 2, 3], [0.2, 0.1])
    table = pd.DataFrame(expected, REGIONS, AGES)
    for gamma in (
        expected,
        table.T,
        table.stack().swaplevel().iloc[::-1],
        {"region": by_region, "age": [0.2, 0.1]},
        ej.Step([1], [0, by_region]) * np.array([0.2, 0.1]),
        ej.Step([1], [1, table.iloc[::-1]]),
        {"region": lambda t: jnp.arange(1.0, 4), "age": ej.Smooth([0], [0, [0.2, 0.1]], width=1)},
    ):
        model = levelled(gamma=gamma)
        for each in (model, model.replace(births=1)):
            np.testing.assert_allclose(each.at(2).gamma, expected)
    for population in (TABLE, TABLE.stack().to_xarray().sel(region=REGIONS, age=AGES)):
        assert levelled(population=population).groups == levelled().groups
    by_hand = levelled(population=TABLE.to_numpy(), groups={"region": REGIONS, "age": AGES})
    np.testing.assert_allclose(by_hand.present(by_hand.population), COMMUTING.T @ TABLE)


def test_one_region_can_lock_down():
    lockdown = ej.Step([5], [1, pd.Series({"north": 0.5, "south": 1, "isles": 1})])
    alone = levelled(mobility=None)
    for beta in (CONTACTS * lockdown, alone.beta * lockdown, {"age": CONTACTS, "region": lockdown}):
        ratios = [np.diag(ej.next_generation_matrix(alone.replace(beta=beta), t) / ej.r0(alone)) for t in (0, 6)]
        np.testing.assert_allclose(ratios[1] / ratios[0], [0.5, 0.5, 1, 1, 1, 1])


def test_a_multiindex_with_a_matrix_over_all_its_rows_stays_on_one_axis():
    assert flat(population=TABLE.stack()).population.shape == (6,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gamma": np.ones(4)}, "gamma has 4 groups, which matches no level"),
        ({"gamma": {"young": 1, "Old": 1}}, "Did you mean 'old'"),
        ({"gamma": {"age": [1, 2, 3]}}, r"shape \(3,\) for the level 'age'"),
        ({"gamma": {"age": 1, "regoin": 1}}, "Did you mean 'region'"),
        ({"gamma": np.ones((2, 3))}, "fits neither"),
        ({"gamma": CONTACTS}, "is a matrix"),
        ({"beta": 0.3}, "square matrix over a level"),
        ({"mobility": {"age": COMMUTING}}, "for the level 'age'"),
        ({"mobility": 2 * COMMUTING}, "sum must be 1"),
        ({"movement": {"region": -MIGRATION}}, "movement must be finite and not negative"),
        ({"population": TABLE.iloc[:2].stack(), "mobility": None, "gamma": [1, 2]}, "fits region and age. Say which"),
        ({"population": TABLE.stack().iloc[1:]}, r"no value for the group \('north', 'young'\)"),
        ({"population": TABLE.rename_axis(columns=None)}, "rename_axis"),
        ({"population": TABLE.to_numpy()}, "name them"),
    ],
)
def test_mismatched_levels_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        levelled(**changes)
