"""Reproduction numbers, final sizes and equilibria of strains, vectors, reservoirs, stages and movement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize
from support import central_difference, sir, two_groups
from textbook import PROGRAMS, SIS, Cholera, Malaria, Vaccination

import epijax as ej
from epijax import Flow, Infection


def model_of(compartments, flows, infectious=None, auxiliary=(), **arguments):
    members = {"compartments": tuple(compartments), "auxiliary": tuple(auxiliary), "flows": lambda self, x: flows(x)}
    members |= {"infectiousness": lambda self: infectious} if infectious else {}
    return type("Own", (ej.Model,), members)(**{"population": 1e3, "beta": 0.1, "initial": {"I": 1}} | arguments)


def two_strains(second, **arguments):
    return model_of(
        "SIJR", lambda x: [Infection("S", "I"), second(x), Flow("I", "R", 0.2), Flow("J", "R", 0.2)], **arguments
    )


def water(**arguments):
    def flows(x):
        return [Infection("S", "I"), Flow("I", "R", 0.25), Flow(None, "W", 10 * x["I"]), Flow("W", None, 0.1)]

    return model_of("SIRW", flows, {"W": 1}, **{"population": 1e4, "beta": 0.005} | arguments)


def malaria(**changes):
    return Malaria(**{"population": 1e3, "beta": 0.1, "initial": {"I": 1, "U": 4990, "V": 10}} | changes)


def test_two_strains():
    model = two_strains(lambda x: Infection("S", "J", by="J", beta=0.6))
    assert [ej.r0(model), ej.growth_rate(model)] == pytest.approx([3, 0.4])
    np.testing.assert_allclose(ej.next_generation_matrix(model), [[0.5, 0], [0, 3]])
    assert ej.scale_to_r0(model, 4).beta == pytest.approx(0.8)
    with pytest.raises(ValueError, match="with beta=0 R0 is 3"):
        ej.scale_to_r0(model, 2)
    with pytest.raises(ValueError, match="several routes compete for S"):
        ej.final_size(model)


UNDECLARED = {
    "strain": (lambda: two_strains(lambda x: Flow("S", "J", 0.6 * x["J"] / 1e3)), r"Infection\('S', 'J', by='J'"),
    "strain with imports, over the living": (
        lambda: two_strains(lambda x: Flow("S", "J", 0.1 * (x["J"] + 1) / sum(x.values()))),
        r"Infection\('S', 'J', by='J'",
    ),
    "vector": (
        lambda: model_of(
            "SIUV",
            lambda x: [
                Infection("S", "I"),
                Flow("I", "S", 0.05),
                Flow("U", "V", 0.15 * x["I"] / 1e3),
                Flow("V", "U", 0.1),
            ],
            {"V": 1},
            initial={"I": 1, "U": 500},
        ),
        r"Infection\('U', 'V', by='I'.*auxiliary = \('U', 'V'\)",
    ),
    "vector among the people": (
        lambda: model_of("SIUV", lambda x: malaria().flows(x), initial={"I": 1, "U": 500}),
        r"auxiliary = \('U', 'V'\)",
    ),
    "water": (
        lambda: model_of(
            "SIW",
            lambda x: [
                Infection("S", "I"),
                Flow("S", "I", 1e-5 * x["W"]),
                Flow("I", "S", 0.2),
                Flow(None, "W", x["I"]),
                Flow("W", None, 1),
            ],
            auxiliary="W",
        ),
        r"Infection\('S', 'I', by='W'",
    ),
    "births": (
        lambda: model_of("SI", lambda x: [Infection("S", "I"), Flow("I", "S", 0.2), Flow(None, "I", 0.01 * x["I"])]),
        r"susceptibility=1 / state\['S'\], by='I'",
    ),
    "reinfection": (
        lambda: model_of("SIR", lambda x: [Infection("S", "I"), Flow("I", "R", 0.2), Flow("R", "I", 1e-4 * x["I"])]),
        r"Infection\('R', 'I', by='I'",
    ),
}


@pytest.mark.parametrize("name", UNDECLARED)
def test_undeclared_transmission_is_refused_with_the_line_to_write(name):
    make, line = UNDECLARED[name]
    with pytest.raises(ValueError, match=line):
        ej.r0(make())


def test_every_measure_refuses_a_hidden_strain_and_under_jit_gives_nan():
    model = UNDECLARED["strain"][0]()
    for measure in (ej.growth_rate, ej.next_generation_matrix, lambda m: ej.rt(m, ej.simulate(m, 3, dt=1))):
        with pytest.raises(ValueError, match=r"Declare it as an ej\.Infection"):
            measure(model)
    assert np.isnan(jax.jit(ej.r0)(model))


def test_the_advice_for_infected_births_gives_the_closed_form():
    def flows(x):
        born = Infection("S", "I", susceptibility=1 / x["S"], by="I", beta=0.01, mixing="density")
        return [Infection("S", "I"), Flow("I", "S", 0.2), born]

    assert ej.r0(model_of("SI", flows)) == pytest.approx(0.11 / 0.2)


def test_feedbacks_that_cannot_grow_are_no_transmission():
    def flows(x):
        campaign, newborn = Flow("S", "V", 20 / (x["S"] + x["V"])), Flow(None, "M", 1e-4 * sum(x.values()))
        return [
            Infection("S", "I"),
            Flow("I", "R", 0.2),
            campaign,
            newborn,
            Flow("M", "S", 0.01),
            Flow("S", "R", 1e-4 * x["I"]),
        ]

    assert ej.r0(model_of("SIRVM", flows)) == pytest.approx(0.5)


@pytest.mark.parametrize("auxiliary", ["", "W"])
def test_water_grows_at_the_closed_form_rate(auxiliary):
    model = water(auxiliary=auxiliary)
    assert ej.growth_rate(model) == pytest.approx((-0.35 + np.sqrt(0.15**2 + 4 * 0.05)) / 2)
    assert ej.r0(model) == pytest.approx(2)


def test_water_is_not_people():
    run = ej.simulate(water(auxiliary="W", initial={"I": 1, "W": 2e4}), 300, dt=0.25)
    assert run["S"][0] == 9999
    np.testing.assert_allclose(run["cases"], 1e4 - run["S"])
    line = r"auxiliary = \('W',\)"
    with pytest.raises(ValueError, match=line):
        ej.simulate(water(), 3, dt=1)["cases"]
    with pytest.raises(ValueError, match=line):
        ej.simulate(water(initial={"W": 5}), 3, dt=1)


def test_a_reservoir_that_grows_by_itself_has_no_r0():
    def with_growth(rate):
        model = water()
        return model_of("SIRW", lambda x: [*model.flows(x), Flow(None, "W", rate * x["W"])], {"W": 1}, "W", beta=0.005)

    assert ej.r0(with_growth(0.05)) == pytest.approx(4)
    with pytest.raises(ej.SolveError, match="grows by itself"):
        ej.r0(with_growth(0.2))


def test_hosts_and_vectors():
    model, squared = malaria(), 0.1 * 0.15 * 5 / (0.05 * 0.1)
    np.testing.assert_allclose(ej.next_generation_matrix(model), [[0, 0.1 / 0.1], [0.15 * 5 / 0.05, 0]])
    assert ej.r0(model) == pytest.approx(np.sqrt(squared))
    assert ej.growth_rate(model) == pytest.approx((-0.15 + np.sqrt(0.05**2 + 4 * 0.1 * 0.75)) / 2)
    assert ej.scale_to_r0(model, 2).beta == pytest.approx(0.1 * 4 / squared)
    run = ej.simulate(model, 30, dt=0.25)
    np.testing.assert_allclose(ej.rt(model, run), np.sqrt(squared * run["S"] / 1e3 * run["U"] / 5e3))
    np.testing.assert_allclose(run["cases"], run["infections"] + 1)
    steady = ej.equilibrium(model)
    assert steady["I"] == pytest.approx(1e3 * (squared - 1) / (squared + 0.15 / 0.1), rel=1e-10)
    assert steady["infections"] == pytest.approx(0.05 * float(steady["I"]))
    assert steady.stable


def test_mosquitoes_stay_at_home_while_people_commute():
    shares, N, M = np.array([[0.8, 0.2], [0.1, 0.9]]), np.array([1e3, 3e3]), np.array([9e3, 1e3])
    model = malaria(population=N, mobility=shares, initial={"U": M})
    bites = shares / (shares.T @ N)[None, :]
    there_and_back = (N[:, None] * 0.1 * bites / 0.1) @ (M[:, None] * 0.15 * bites.T / 0.05)
    assert ej.r0(model) == pytest.approx(np.sqrt(np.abs(np.linalg.eigvals(there_and_back)).max()))


def test_stages_keep_r0_the_final_size_and_the_deaths_but_change_the_growth():
    plain = two_groups()
    staged = plain.replace(stages={"E": 3, "I": 4})
    np.testing.assert_allclose(ej.next_generation_matrix(staged), ej.next_generation_matrix(plain))
    for name in ("S", "R", "D", "cases", "deaths"):
        np.testing.assert_allclose(ej.final_size(staged)[name], ej.final_size(plain)[name], rtol=1e-10)
    model = ej.SEIR(population=1e3, beta=0.6, sigma=0.3, gamma=0.2, stages={"E": 3, "I": 4}, initial={"I": 1})
    wearing = optimize.brentq(
        lambda r: 0.6 / r * (1 + r / 0.9) ** -3 * (1 - (1 + r / 0.8) ** -4) - 1, 1e-3, 1, xtol=1e-14
    )
    assert ej.growth_rate(model) == pytest.approx(wearing, rel=1e-9)


def test_r0_with_movement():
    moves, N, beta = np.array([[0, 0.3], [0.05, 0]]), np.array([1e3, 4e3]), np.diag([0.9, 0.1])
    model = ej.SIR(population=N, beta=beta, gamma=0.2, movement=moves, initial={"I": 1})
    V = np.diag(0.2 + moves.sum(axis=1)) - moves.T
    np.testing.assert_allclose(ej.next_generation_matrix(model), beta @ np.linalg.inv(V))
    assert ej.growth_rate(model) == pytest.approx(np.linalg.eigvals(beta - V).max())


TRANSFER = np.array([[0, 0.1], [0.02, 0.05]])
SETTLING = {
    "two routes and a reservoir": lambda: Cholera(population=1e4, beta=0.1, stages={"I": 2}, initial={"W": 30}),
    "vectors that are not replaced": lambda: model_of(
        "SIRUV",
        lambda x: [
            Infection("S", "I", by="V"),
            Flow("I", "R", 0.1),
            Infection("U", "V", by="I", beta=0.1),
            Flow("V", None, 0.2, "dead"),
        ],
        auxiliary="UV",
        initial={"I": 1, "U": 5e3},
    ),
    "transfers between groups": lambda: model_of(
        "SIHR",
        lambda x: [Infection("S", "I"), Flow("I", "H", TRANSFER, "moved"), Flow("I", "R", 0.1), Flow("H", "R", 0.3)],
        {"I": 1, "H": 0.5},
        population=[1e3, 2e3],
        beta=np.diag([0.5, 0.3]),
        initial={"I": [1, 0]},
    ),
    "stages, a step and pulses": lambda: sir(
        beta=ej.Step([9], [0.6, 0.5]), stages={"I": 3}, pulses=[ej.Pulse("S", "R", times=[4, 12], fraction=0.1)]
    ),
    "a campaign that ends": lambda: Vaccination(
        population=1e3, beta=0.3, rate=ej.Step([20], [0.01, 0]), initial={"I": 1}
    ),
}


@pytest.mark.parametrize("name", SETTLING)
def test_a_final_size_is_where_a_run_ends(name):
    model = SETTLING[name]()
    final, run = ej.final_size(model, dt=0.125), ej.simulate(model, [1500], dt=0.125)
    assert final.names == run.names
    np.testing.assert_allclose([final[each] for each in run], [run[each][0] for each in run], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: model_of("SIR", lambda x: [Infection("S", "I"), Flow("I", "R", 0.2), Infection("R", "I", 0.1)]),
            "R to I is a reinfection",
        ),
        (
            lambda: model_of("SIR", lambda x: [Infection("S", "I"), Flow("I", "R", 0.2), Flow("R", "S", 0.1)]),
            "R to S makes them susceptible",
        ),
        (lambda: two_groups(movement=np.ones((2, 2))), "movement"),
        (lambda: two_groups(stages={"I": 2}, mixing="alive"), "without stages"),
        (lambda: sir(pulses=[ej.Pulse("S", "R", times=1, period=9, fraction=0.1)]), "period"),
        (
            lambda: model_of(
                "SIW",
                lambda x: [Infection("S", "I", by="W"), Flow("I", None, 1), Flow(None, "W", x["I"] ** 2)],
                auxiliary="W",
            ),
            "not proportional",
        ),
    ],
)
def test_a_refused_final_size_names_the_true_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        ej.final_size(make())


def endemic(beta, mu=4e-5):
    return ej.SEIR(
        population=1e6, beta=beta, sigma=1 / 8, gamma=0.2, births=1e6 * mu, background_mortality=mu, initial={}
    )


@pytest.mark.slow
def test_equilibria_over_a_range_of_r0():
    def steady(beta):
        result = ej.equilibrium(endemic(beta))
        return {"S": result["S"], "I": result["I"], "stable": result.stable}

    R0 = np.array([0, 0.3, 0.999, 1.001, 2, 17, 500])
    beta = R0 * (0.2 + 4e-5) * (1 + 8 * 4e-5)
    swept = ej.sweep(steady, {"beta": beta})
    np.testing.assert_allclose(swept["S"], 1e6 / np.maximum(R0, 1), rtol=1e-10)
    np.testing.assert_allclose(swept["I"], 40 * np.maximum(R0 - 1, 0) / np.maximum(beta, 1e-9), rtol=1e-8)
    assert swept["stable"].all()


@pytest.mark.slow
def test_an_equilibrium_keeps_what_is_conserved_and_picks_the_winning_strain():
    closed = ej.equilibrium(SIS(population=[10, 1e9], beta=np.diag([0.6, 0.4]), gamma=0.2, initial={}))
    np.testing.assert_allclose(closed["I"], [10 * 2 / 3, 5e8])
    model = two_strains(lambda x: Infection("S", "J", by="J", beta=0.6), beta=0.5, births=1, background_mortality=1e-3)
    winner = ej.equilibrium(model)
    assert [winner["S"], winner["I"]] == pytest.approx([1e3 * 0.201 / 0.6, 0])
    dying = ej.equilibrium(
        ej.SIRD(population=1e3, beta=0.6, gamma=0.1, mu=0.1, births=1, background_mortality=1e-3, initial={})
    )
    assert [dying["S"], dying["D"], dying["deaths"]] == pytest.approx([335, np.inf, 0.1 * float(dying["I"])])


@pytest.mark.parametrize(("stages", "is_stable"), [(1, True), (40, False)])
@pytest.mark.slow
def test_a_fixed_span_of_immunity_makes_the_equilibrium_unstable(stages, is_stable):
    model = model_of(
        "SIR",
        lambda x: [Infection("S", "I"), Flow("I", "R", 0.2), Flow("R", "S", 0.01)],
        beta=0.5,
        stages={"R": stages},
    )
    steady, late = ej.equilibrium(model), ej.simulate(model, np.arange(5000, 5400), dt=0.5)["I"]
    assert steady["I"] == pytest.approx(600 / 21)
    assert steady.stable == (np.ptp(late) < 1e-3) == is_stable


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2.4", "2.7", "3.2", "3.3", "4.1", "4.4", "7.1", "8.2", "8.4"])
def test_a_textbook_equilibrium_is_a_root_of_its_equations_with_infection(name):
    model, _, equations, _ = PROGRAMS[name]()
    steady = ej.equilibrium(model)
    y = np.array([np.atleast_1d(steady[each]) for each in model.compartments])
    is_finite = np.isfinite(y)
    change = np.reshape(equations(1e6, np.where(is_finite, y, 0)), y.shape)
    assert np.all(np.abs(change[is_finite]) <= 1e-10 * y[is_finite])
    assert steady["infections"].sum() > 0


def test_no_equilibrium_is_said():
    with pytest.raises(ValueError, match=r"nothing renews.*ej.final_size"):
        ej.equilibrium(sir())
    with pytest.raises(ValueError, match="period"):
        ej.equilibrium(endemic(ej.Step([9], [1, 2], period=20)))
    for model in (sir(births=1, background_mortality=0.0), sir(births=0.0, background_mortality=0.0)):
        with pytest.raises(ej.SolveError, match="No single equilibrium"):
            ej.equilibrium(model)


MEASURES = {
    "equilibrium": lambda p: ej.equilibrium(malaria(beta=p[0], biting=p[1], initial={"U": 1e4 * p[2]}))["I"],
    "r0": lambda p: ej.r0(
        two_groups(movement=p[0] * np.array([[0, 1], [2, 0]]), gamma=p[1], sigma=p[2], stages={"I": 2})
    ),
    "growth": lambda p: ej.growth_rate(Cholera(population=1e4, beta=p[0], water=p[1] * p[2], initial={})),
    "final size": lambda p: ej.final_size(Cholera(population=1e4, beta=p[0], water=p[1] / 30, initial={"W": p[2]}))[
        "R"
    ],
    "scaling": lambda p: ej.scale_to_r0(malaria(beta=p[0], biting=p[1]), 9 * p[2]).beta,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
def test_first_and_second_derivatives_match_finite_differences(name):
    value, point = jax.jit(MEASURES[name]), np.array([0.1, 0.15, 0.3])
    first = jax.jit(jax.grad(value))
    for exact, fn in ((first(point), value), (jax.jit(jax.hessian(value))(point), first)):
        np.testing.assert_allclose(exact, central_difference(fn, point), rtol=1e-5, atol=1e-8 * jnp.abs(exact).max())


def random_structure(rng):
    """A model with random parts, and a function that gives it at any strength of transmission."""
    groups = int(rng.integers(1, 4))
    shape, rate = (groups, groups), lambda: rng.uniform(0.1, 0.6, groups)
    flows = [Infection("S", "E"), Flow("E", "I", rate()), Flow("I", "R", rate()), Flow("A", "R", rate())]
    flows += [Flow("W", None, rate()), Flow("V", "U", rate())]
    options = [
        [Flow("E", "A", rate()), Infection("S", "E", by="A", beta=0.1 * rng.random(shape), mixing="alive")],
        [Infection("S", "A", by="A", beta=0.05 * rng.random(shape))],
        [Infection("S", "E", by="W", beta=0.02)],
        [Infection("U", "V", by={"I": 1, "A": 0.5}, beta=0.1), Infection("S", "I", by="V", beta=0.05)],
        [Flow("R", "S", rate() / 10)],
        [Flow("I", "E", 0.1 * rng.random(shape))],
    ]
    flows += [flow for option in options if rng.random() < 0.5 for flow in option]
    shedding = rate()
    extras = {"stages": {"E": 2, "I": 3}, "movement": 0.1 * rng.random(shape), "background_mortality": 0.01}
    chosen = {name: value for name, value in extras.items() if rng.random() < 0.5}
    population = np.full(groups, 1e3)
    if "movement" in chosen:  # Balanced flows keep the state without infection steady.
        chosen["movement"] += chosen["movement"].T
    if "background_mortality" in chosen:
        chosen["births"] = 0.01 * population
    return model_of(
        "SEIARWUV",
        lambda x: [*flows, Flow(None, "W", shedding * x["I"])],
        auxiliary="WUV",
        population=population,
        beta=rng.random(shape) / groups,
        initial={"E": 1e-30, "A": 1e-30, "U": 2e3},
        **chosen,
    )


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 12))])
def test_growth_r0_and_a_simulation_agree_on_random_structures(seed):
    model = random_structure(np.random.default_rng(seed))
    for factor in (0.05, 0.7, 2):
        scaled = model.replace(beta=factor * model.beta)
        growth, run = ej.growth_rate(scaled), ej.simulate(scaled, [0, 110, 120], dt=0.125)
        assert np.sign(growth) == np.sign(ej.r0(scaled) - 1)
        infected = sum(run[name] for name in "EIA").sum(axis=1)
        assert np.sign(infected[2] - infected[1]) == np.sign(growth)
        if growth > 0.05:
            assert np.log(infected[2] / infected[1]) / 10 == pytest.approx(float(growth), rel=0.02)
        people = sum(run[name] for name in "SEIAR").sum(axis=1)
        np.testing.assert_allclose([people, (run["U"] + run["V"]).sum(axis=1) / 2], float(model.population.sum()))


@pytest.mark.slow
def test_random_equilibria_match_the_fixed_point_of_the_force():
    rng, mu = np.random.default_rng(0), 5e-5
    for _ in range(60):
        N, gamma, waning = 10 ** rng.uniform(0, 9, 4), 10 ** rng.uniform(-2, 0, 4), rng.choice([0, 1e-3, 1])
        beta = 10 ** rng.uniform(-2, 1.5, (4, 4)) * gamma * (rng.random((4, 4)) < 0.5)
        force = np.full(4, 1e3)
        for _ in range(3000):
            share = force / (gamma + mu) / (1 + force / (gamma + mu) * (1 + gamma / (waning + mu)))
            force = beta @ share
        model = Waning(
            population=N, beta=beta, gamma=gamma, waning=waning, births=mu * N, background_mortality=mu, initial={}
        )
        np.testing.assert_allclose(ej.equilibrium(model)["I"] / N, share, rtol=1e-7, atol=1e-15)


class Waning(ej.Model):
    compartments = ("S", "I", "R")
    gamma: ej.Rate
    waning: ej.Rate

    def flows(self, state):
        return [Infection("S", "I"), Flow("I", "R", self.gamma), Flow("R", "S", self.waning)]


def tuberculosis(*more):
    flows = [Infection("S", "I"), Flow("I", "R", 0.02), Flow("R", "I", 1e-3), Infection("R", "I", 0.3), *more]
    return model_of("SIR", lambda x: flows, beta=0.01, births=0.1, background_mortality=1e-4)


def test_relapse_counts_though_the_recovered_can_be_reinfected():
    model, V = tuberculosis(), np.array([[0.0201, -1e-3], [-0.02, 1.1e-3]])
    assert ej.r0(model) == pytest.approx(0.01 * np.linalg.inv(V)[0, 0])
    assert ej.growth_rate(model) == pytest.approx(np.linalg.eigvals(np.diag([0.01, 0]) - V).max())
    assert ej.simulate(model.replace(beta=0), 99, dt=1)["infections"][-1] == 0
    with pytest.raises(ValueError, match="or a relapse"):
        ej.r0(tuberculosis(Flow("S", "I", 1e-6)))
    assert ej.r0(tuberculosis(Flow(None, "I", 1e-3))) == pytest.approx(float(ej.r0(model)))


@pytest.mark.parametrize("capacity", [0.5, 2])
def test_hosts_that_grow_logistically_survive_at_equilibrium(capacity):
    def flows(x):
        return [Infection("S", "I"), Flow("I", None, 0.2), Flow(None, "S", 0.01 * x["S"] * (1 - x["S"] / capacity))]

    steady = ej.equilibrium(model_of("SI", flows, population=1, beta=0.2, mixing="density", initial={"I": 0.01}))
    assert [steady["S"], steady["I"]] == pytest.approx([min(capacity, 1), max(0, 0.05 * (1 - 1 / capacity))])
    assert steady.stable


def test_a_boost_begins_the_stay_again():
    boosted = [Infection("S", "I", 0), Flow("R", "S", 0.1), Infection("R", "R")]
    model = model_of("SIR", lambda x: boosted, beta=0.3, mixing="density", stages={"R": 2}, initial={"I": 1, "R": 1})
    expected = linalg.expm(9 * np.array([[-0.2, 0.3], [0.2, -0.5]]))[:, 0].sum()
    assert ej.simulate(model, [9], dt=0.125)["R"][0] == pytest.approx(expected)


def emerging(emergence, **arguments):
    """Larvae L become mosquitoes U, which incubate in X. Two thirds of the larvae live to emerge."""

    def flows(x):
        people = [Infection("S", "I", by="V"), Flow("I", "S", 0.05)]
        young = [Flow(None, "L", 1.5 * emergence), Flow("L", "U", 0.2), Flow("L", None, 0.1, any_stage=False)]
        deaths = [Flow(name, None, 0.1) for name in "UXV"]
        return [*people, *young, Infection("U", "X", by="I", beta=0.15), Flow("X", "V", 0.1), *deaths]

    return model_of("SILUXV", flows, auxiliary="LUXV", beta=0.03, **arguments)


@pytest.mark.parametrize(("emergence", "at_first"), [(50, 5000), (500, 0)])
def test_emerging_vectors_count_at_their_balance_and_die_at_any_stage(emergence, at_first):
    model = emerging(emergence, initial={"I": 1, "U": at_first}, stages={"X": 4, "L": 2})
    survival = (0.4 / 0.5) ** 4
    expected = 0.03 * 0.15 * (emergence / 0.1) / 1e3 * survival / (0.05 * 0.1)
    assert ej.r0(model) ** 2 == pytest.approx(expected, rel=1e-10)
    assert (ej.growth_rate(model) > 0) == (expected > 1)


def test_a_flow_may_leave_from_any_stage():
    def flows(x):
        return [Infection("S", "I"), Flow("I", "R", 0.2), Flow("I", "Q", 0.1, any_stage=True)]

    days = (1 - (0.6 / 0.7) ** 3) / 0.1
    assert ej.r0(model_of("SIQR", flows, stages={"I": 3})) == pytest.approx(0.1 * days, rel=1e-10)


class Vaccinated(ej.Model):
    compartments = ("S", "I", "R", "V")
    uptake: ej.Rate

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", 0.25), ej.Flow("S", "V", self.uptake)]


def test_a_campaign_that_ends_has_a_final_size_under_jit():
    def build(during, after=0.0):
        return Vaccinated(population=1e6, beta=0.5, uptake=ej.Step([20, 50], [0, during, after]), initial={"I": 10})

    found = jax.jit(jax.value_and_grad(lambda rate: ej.final_size(build(rate))["infections"]))(0.01)
    below, at, above = (ej.simulate(build(0.01 + change), [2000])["infections"][-1] for change in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(found, (at, (above - below) / 2e-5), rtol=1e-5)
    endless = jax.jit(lambda rate: ej.final_size(build(0.01, rate)))(1e-3)
    assert endless.status == ej.Status.NEVER_STOPS
    assert np.isnan(endless["infections"])


def test_a_rate_that_is_plainly_zero_is_no_obstacle_under_jit():
    def infections(beta):
        return ej.final_size(Vaccinated(population=1e6, beta=beta, uptake=0.0, initial={"I": 10}))["infections"]

    plain = ej.SIR(population=1e6, beta=0.5, gamma=0.25, initial={"I": 10})
    assert jax.jit(infections)(0.5) == pytest.approx(ej.final_size(plain)["infections"])


class Treated(ej.Model):
    """So many are cured a day. That stops a small outbreak, but not a large one."""

    compartments = ("S", "I")
    scale: ej.Rate

    def flows(self, state):
        cured = 0.1 + 10 / (state["I"] + 1)
        return [ej.Infection("S", "I", susceptibility=self.scale), ej.Flow("I", "S", cured)]


@pytest.mark.parametrize("scale", [1, 1e-3, 1e-8])
def test_of_two_stable_states_the_endemic_is_found_whatever_the_scale_of_susceptibility(scale):
    model = Treated(population=1000, beta=0.2 / scale, scale=scale, initial={"I": 1})
    endemic = np.roots(np.polysub(np.polymul([-0.2 / 1000, 0.1], [1, 1]), [10])).max()
    assert ej.equilibrium(model)["I"] == pytest.approx(endemic)
