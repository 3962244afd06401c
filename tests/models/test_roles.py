"""What a compartment is taken to be: dead, a risk class, part of a denominator, or none of those."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from support import assert_solves, sir

import epijax as ej
from epijax import Flow, Infection


def model_of(compartments, flows, arguments, **members):
    members |= {"compartments": tuple(compartments), "flows": lambda self, state: flows}
    return type("Own", (ej.Model,), members)(**{"population": 1e6} | arguments)


RISK = [Infection("Low", "I"), Infection("High", "I", susceptibility=6), Flow("I", "R", 0.1)]
RISK_ARGUMENTS = {"beta": 0.08, "initial": {"High": 2e5, "I": 1}}


@pytest.mark.parametrize("measure", [ej.r0, ej.growth_rate, ej.next_generation_matrix, jax.jit(ej.r0)])
def test_a_second_susceptible_compartment_that_starts_full_is_asked_about(measure):
    with pytest.warns(UserWarning, match=r"puts everyone in Low.*risk_classes = \('Low', 'High'\)"):
        measure(model_of(("Low", "High", "I", "R"), RISK, RISK_ARGUMENTS))


def test_either_answer_gives_its_closed_form():
    kinds = model_of(("Low", "High", "I", "R"), RISK, RISK_ARGUMENTS, risk_classes=("Low", "High"))
    assert ej.r0(kinds) == pytest.approx(1.6, rel=1e-12)
    assert ej.growth_rate(kinds) == pytest.approx(0.06, rel=1e-12)
    assert ej.scale_to_r0(kinds, 3.2).beta == pytest.approx(0.16, rel=1e-12)
    assert ej.outbreak_probability(kinds) == pytest.approx(1 - 1 / 1.6, rel=1e-5)
    assert ej.r0(model_of(("Low", "High", "I", "R"), RISK, RISK_ARGUMENTS, risk_classes=())) == pytest.approx(0.8)


def test_risk_classes_with_their_own_courses_agree_with_groups():
    flows = [Infection("S", "I"), Flow("I", "R", 0.2), Infection("T", "J", 3), Flow("J", "Q", 0.1)]
    arguments = {"beta": 0.3, "initial": {"T": 1e5, "J": 5e4, "Q": 5e4, "R": 1e5}}
    model = model_of("SIRTJQ", flows, arguments, risk_classes=("S", "T"), infectiousness=lambda _: {"I": 1, "J": 1})
    assert ej.r0(model) == pytest.approx(0.3 * (0.8 / 0.2 + 3 * 0.2 / 0.1), rel=1e-12)


def test_the_recovered_and_the_empty_raise_no_question():
    reinfected = [Infection("S", "I"), Flow("I", "R", 0.1), Infection("R", "I", 0.3), Flow("R", "S", 0.01)]
    assert ej.r0(model_of("SIR", reinfected, {"beta": 0.2, "initial": {"R": 4e5}})) == pytest.approx(2)
    empty = model_of(("Low", "High", "I", "R"), RISK, {"beta": 0.08, "initial": {"High": 0}})
    assert ej.r0(empty) == pytest.approx(0.8)


def test_a_d_that_people_leave_for_the_living_is_asked_about():
    flows = [Infection("S", "I"), Flow("I", "D", 0.1), Flow("D", "S", 0.01)]
    arguments = {"beta": 0.3, "mixing": "alive", "births": 100, "background_mortality": 1e-4, "initial": {"I": 10}}
    with pytest.warns(UserWarning, match=r"'D' is taken to be the dead.*dead = \(\)") as caught:
        ej.System(model_of("SID", flows, arguments))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="from D to S leads back"):
        ej.System(model_of("SID", flows[:2], arguments | {"pulses": [ej.Pulse("D", "S", times=3, fraction=0.5)]}))
    ej.System(model_of("SID", flows, arguments, dead=("D",)))
    ej.System(model_of("SID", [*flows[:2], Flow("D", None, 0.5)], arguments))

    def equations(t, y):
        S, I, D = y
        new = 0.3 * S * I / (S + I + D)
        return np.array([100 - new + 0.01 * D, new - 0.1 * I, 0.1 * I - 0.01 * D]) - 1e-4 * y

    assert_solves(model_of("SID", flows, arguments, dead=()), equations, [400.0])


def test_slips_in_the_lists_of_compartments_are_caught():
    flows = [Infection("S", "I"), Flow("I", "Died", 0.1)]
    arguments = {"beta": 0.3, "mixing": "alive", "initial": {"I": 10}}
    with pytest.warns(UserWarning, match="dead lists 'Dead', which is no compartment"):
        ej.System(model_of(("S", "I", "Died"), flows, arguments, dead=("Dead",)))
    one, listed = (ej.System(model_of(("S", "I", "Died"), flows, arguments, dead=dead)) for dead in ("Died", ["Died"]))
    np.testing.assert_array_equal(one(0, one.y0 + 1e5), listed(0, one.y0 + 1e5))
    with pytest.raises(ValueError, match="lists the compartment 'I' twice"):
        model_of(("S", "I", "I", "Died"), flows, arguments)
    with pytest.raises(ValueError, match="names a compartment 'cases'"):
        ej.System(model_of(("S", "I", "cases", "Died"), flows, arguments))
    with pytest.raises(ValueError, match="Unknown compartment in risk_classes 'Hihg'"):
        model_of(("Low", "High", "I", "R"), RISK, RISK_ARGUMENTS, risk_classes=("Low", "Hihg"))


WARD = [Infection("S", "I"), Flow("I", "R", 0.15), Flow("I", "H", 0.05)]


def ward(flows=WARD, **changes):
    return model_of("SIRH", flows, {"beta": 0.5, "mixing": ["R", "S", "I"], "initial": {"I": 100}} | changes)


def test_a_listed_denominator_agrees_with_scipy():
    sizes, contacts = np.array([6e5, 4e5]), np.array([[0.4, 0.1], [0.2, 0.5]])

    def equations(t, y):
        S, I, R, H = y
        new = S * (contacts @ (I / (S + I + R)))
        return [-new, new - 0.2 * I, 0.15 * I + 0.1 * H, 0.05 * I - 0.1 * H]

    flows = [*WARD, Flow("H", "R", 0.1)]
    assert_solves(ward(flows, population=sizes, beta=contacts), equations, [30.0, 80.0])
    own = [Infection("S", "I", mixing=("S", "I", "R")), *flows[1:]]
    assert_solves(ward(own, population=sizes, beta=contacts, mixing="density"), equations, [30.0, 80.0], dt=0.05)


def test_a_listed_denominator_has_the_final_size_of_its_closed_form():
    def residual(S):  # With a quarter of the removed leaving, S / S0 = (N / N0)^(beta / 0.05).
        return S - (1e6 - 100) * (1 - 0.25 * (1e6 - S) / 1e6) ** (0.5 / 0.05)

    assert ej.final_size(ward())["S"] == pytest.approx(brentq(residual, 0, 9e5, xtol=1e-9), rel=1e-9)
    assert ej.r0(ward()) == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: ward([*WARD, Flow("H", "R", 0.1)]), "from H to R changes the denominator"),
        (lambda: ward(mixing=("S", "R")), "from S to I changes the denominator"),
        (lambda: ward([*WARD, Flow("R", "H", 0.1)]), "must come from a single infectious compartment"),
    ],
)
def test_a_denominator_that_changes_otherwise_has_no_final_size(model, reason):
    with pytest.raises(ValueError, match=reason):
        ej.final_size(model())


@pytest.mark.slow
def test_listing_the_living_is_mixing_alive_everywhere():
    def results(mixing):
        options = {"population": [6e3, 4e3], "beta": [[0.5, 0.1], [0.2, 0.6]], "mixing": mixing, "initial": {"I": 20}}
        model = ej.SIRD(**options, gamma=0.15, mu=0.05)
        endemic = model.replace(births=[6, 4], background_mortality=1e-3)
        mobile = model.replace(beta=[0.5, 0.7], mobility=[[0.8, 0.2], [0.3, 0.7]], stages={"I": 3})
        return [
            ej.final_size(model)["S"],
            ej.theory.FinalSizeMap(model).r0_identity(),
            ej.equilibrium(endemic)["I"],
            ej.rt(mobile, ej.simulate(mobile, 30, dt=0.5)),
            ej.simulate(model.replace(strata={"dose": ["none", "one"]}), [30], dt=0.5)["S"],
            ej.simulate_stochastic(model, [30], runs=3, dt=0.5)["D"],
            *(ej.allocate(model, 3000, efficacy=0.7, leaky=leaky).to_pandas().to_numpy(float) for leaky in (0, 1)),
        ]

    for listed, alive in zip(results(("S", "I", "R")), results("alive"), strict=True):
        np.testing.assert_allclose(listed, alive, rtol=1e-9)


@pytest.mark.parametrize(
    ("mixing", "message"),
    [
        (("S", "X"), "Unknown compartment in mixing 'X'"),
        (("S", "S"), "lists a compartment twice"),
        ("S", r"write mixing=\('S',\)"),
        ((), "Unknown mixing"),
        (("I", "R"), "counts nobody while everyone is in S"),
    ],
)
def test_a_denominator_that_makes_no_sense_is_refused(mixing, message):
    with pytest.raises(ValueError, match=message):
        ej.r0(sir(mixing=mixing))


def test_a_vector_may_be_the_denominator_unless_people_move():
    flows = [
        Infection("S", "I", by="V", mixing=("U", "V")),
        Flow("I", "S", 0.1),
        Infection("U", "V"),
        Flow("V", "U", 0.5),
    ]
    arguments = {"population": [1e3], "beta": 0.4, "initial": {"U": 5e3, "V": 1}}
    assert ej.r0(model_of("SIUV", flows, arguments, auxiliary=("U", "V"))) == pytest.approx(0.4 / 0.05**0.5)
    with pytest.raises(ValueError, match="auxiliary and stays in its place"):
        ej.r0(model_of("SIUV", flows, arguments | {"mobility": [[1]]}, auxiliary=("U", "V")))


@pytest.mark.parametrize("population", [1e3, [1e3, 2e3]])
def test_a_model_without_infection_needs_no_beta(population):
    model = model_of(("Well", "Ill"), [Flow("Well", "Ill", 0.1)], {"population": population, "initial": {}})
    expected = np.multiply(population, np.exp(-1))
    np.testing.assert_allclose(ej.simulate(model, [10])["Well"][0], expected, rtol=1e-7)
    np.testing.assert_allclose(ej.simulate(model, [10], dt=0.1)["Well"][0], expected, rtol=1e-7)
    for analysis in (ej.r0, ej.final_size, ej.equilibrium, lambda model: ej.scale_to_r0(model, 2)):
        with pytest.raises(ValueError, match=r"ej\.Infection"):
            analysis(model)


def test_an_infection_needs_its_own_beta_or_the_models():
    own = model_of("SIR", [Infection("S", "I", beta=0.6), Flow("I", "R", 0.2)], {"initial": {"I": 1}})
    assert ej.r0(own) == pytest.approx(3)
    with pytest.raises(ValueError, match="this model has none"):
        ej.scale_to_r0(own, 2)
    with pytest.raises(ValueError, match="so it needs beta="):
        ej.r0(model_of("SIR", [Infection("S", "I"), Flow("I", "R", 0.2)], {"initial": {"I": 1}}))
    with pytest.raises(TypeError, match="beta"):
        ej.SIR(population=9, gamma=1, initial={})


@pytest.mark.parametrize("high", [{"a": 2e5}, {"a": 1e5, "b": 1e5}, {"b": 2e5}])
def test_a_risk_class_counts_once_in_whichever_stratum_it_starts(high):
    arguments = {"beta": 0.08, "strata": {"kind": ["a", "b"]}, "initial": {"High": high}}
    model = model_of(("Low", "High", "I", "R"), RISK, arguments, risk_classes=("Low", "High"))
    assert ej.r0(model) == pytest.approx(1.6, rel=1e-9)


def test_risk_classes_that_cannot_be_are_named():
    with pytest.warns(UserWarning, match="'Hihg',. names no compartment"):
        ej.r0(model_of(("Low", "High", "I", "R"), RISK, RISK_ARGUMENTS, risk_classes=("Hihg",)))
    with pytest.raises(ValueError, match="risk_classes lists 'I', but no"):
        ej.r0(model_of(("Low", "High", "I", "R"), RISK, RISK_ARGUMENTS, risk_classes=("High", "I")))
