"""The four epidemic problems of the PEtab benchmark collection (Hass et al. 2019), with their own bounds."""

import jax.numpy as jnp
import pandas as pd
from common import data_file

import epijax as ej

FOLDERS = {
    "bertozzi": "Bertozzi_PNAS2020",
    "rahman": "Rahman_MBS2016",
    "okuonghae": "Okuonghae_ChaosSolitonsFractals2020",
    "giordano": "Giordano_Nature2020",
}


def file_of(name, pattern):
    return next(data_file(f"petab/{FOLDERS[name]}").glob(pattern))


def bounds_of(name):
    table = pd.read_csv(file_of(name, "param*"), sep="\t", index_col="parameterId")
    return {key: (float(row.lowerBound), float(row.upperBound)) for key, row in table.iterrows()}


def data_of(name, observable):
    table = pd.read_csv(file_of(name, "meas*"), sep="\t")
    return table[table["observableId"] == observable].set_index("time")["measurement"].astype(float)


def bertozzi():
    """Bertozzi et al. (2020): SIR in New York and California."""
    states = ["NY", "CA"]

    def build(**p):
        R0, gamma, seeds = (jnp.array([p[f"{key}_{state}"] for state in states]) for key in ("R0", "gamma", "I0"))
        people = [19.54e6, 39.56e6]
        return ej.SIR(population=people, groups=states, beta=jnp.diag(R0 * gamma), gamma=gamma, initial={"I": seeds})

    observations = [
        ej.Observation("I", data_of("bertozzi", f"y_I_{state}"), group=state, noise=ej.Gaussian(f"sd_I_{state}"))
        for state in states
    ]
    return ej.Problem(build, bounds_of("bertozzi"), observations)


class HIV(ej.Model):
    compartments = ("S", "I1", "I2", "I3", "T1", "T2", "T3")
    __annotations__ = dict.fromkeys(
        [
            "infected_normal_transmission_rate_relative",
            "infected_weak_transmission_rate_relative",
            "infected_normal_worsen_rate",
            "infected_moderate_worsen_rate",
            "infected_weak_treatment_rate",
            "treated_weak_improve_rate",
            "treated_moderate_improve_rate",
            "behavioural_change_rate",
        ],
        ej.Rate,
    )

    def infectiousness(self):
        early, late = (vars(self)[f"infected_{stage}_transmission_rate_relative"] for stage in ("normal", "weak"))
        return {"I1": early, "I2": 1, "I3": late, "T1": 0.04, "T2": 0.04, "T3": 0.04}

    def flows(self, state):
        infected = sum(state[name] for name in self.compartments[1:])
        moves = {
            "infected_normal_worsen": ("I1", "I2"),
            "infected_moderate_worsen": ("I2", "I3"),
            "infected_weak_treatment": ("I3", "T3"),
            "treated_weak_improve": ("T3", "T2"),
            "treated_moderate_improve": ("T2", "T1"),
        }
        deaths = [0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752]
        return [
            ej.Flow(None, "S", 1_032_672),
            ej.Infection("S", "I1", jnp.exp(-vars(self)["behavioural_change_rate"] * infected)),
            *(ej.Flow(*ends, vars(self)[f"{name}_rate"]) for name, ends in moves.items()),
            *(ej.Flow(name, None, rate) for name, rate in zip(self.compartments, deaths, strict=True)),
        ]

    def derived(self, state):
        return {"prevalence": 100 * (1 - state["S"] / sum(state[name] for name in self.compartments))}


def rahman():
    """Rahman et al. (2016): HIV in South Africa. Time is in years."""

    def build(infected_moderate_transmission_rate, **rates):
        initial = {"I1": 16_300, "I2": 9000, "I3": 11_000}
        return HIV(
            population=17_976_300, beta=infected_moderate_transmission_rate, mixing="alive", initial=initial, **rates
        )

    prevalence = ej.Observation("prevalence", data_of("rahman", "observable_prevalence"), noise=ej.Gaussian(1.0))
    return ej.Problem(build, bounds_of("rahman"), prevalence)


class Lagos(ej.Model):
    compartments = ("S", "E", "A", "I", "Q", "R", "D")
    __annotations__ = dict.fromkeys(
        ["alpha", "d_0", "d_D", "gamma_0", "gamma_a", "gamma_i", "nu", "psi", "sigma", "theta"], ej.Rate
    )

    def infectiousness(self):
        return {"I": 1, "A": vars(self)["alpha"]}

    def flows(self, state):
        p = vars(self)
        exits = {"IR": "gamma_0", "AR": "gamma_a", "QR": "gamma_i", "ID": "d_0", "QD": "d_D"}
        return [
            ej.Infection("S", "E"),
            ej.Flow("E", "I", p["sigma"] * (1 - p["nu"])),
            ej.Flow("E", "A", p["sigma"] * p["nu"]),
            ej.Flow("I", "Q", p["psi"], name="detected"),
            ej.Flow("A", "Q", p["theta"], name="detected"),
            *(ej.Flow(*ends, p[name]) for ends, name in exits.items()),
        ]


def okuonghae():
    """Okuonghae and Omame (2020): COVID-19 in Lagos. `nu` is a share, so it is kept below 1."""
    bounds = bounds_of("okuonghae") | {"nu": (1e-5, 1)}

    def build(transmission_rate_effective, exposed_start, asymptomatic_start, symptomatic_start, **p):
        initial = {"E": exposed_start, "A": asymptomatic_start, "I": symptomatic_start, "Q": 1}
        rates = {name: value for name, value in p.items() if not name.startswith("sd_")}
        people = 14_367_982 + sum(initial.values())
        return Lagos(
            population=people, beta=transmission_rate_effective, mixing=tuple("SEAIR"), initial=initial, **rates
        )

    series = {"ActiveCases": "Q", "Cumulative": lambda run: run["detected"] + 1}
    observations = [
        ej.Observation(own, data_of("okuonghae", f"observable_{name}"), noise=ej.Gaussian(f"sd_{name}"), name=name)
        for name, own in series.items()
    ]
    return ej.Problem(build, bounds, observations)


class Sidarthe(ej.Model):
    compartments = tuple("SIDARTHE")
    dead = ("E",)
    __annotations__ = dict.fromkeys(
        [
            "alpha",
            "bet",
            "gamma",
            "delta",
            "epsilon",
            "zeta",
            "eta",
            "theta",
            "kappa",
            "lam",
            "mu",
            "nu",
            "xi",
            "rho",
            "sigma",
            "tau",
        ],
        ej.Rate,
    )

    def infectiousness(self):
        return {name: vars(self)[rate] for name, rate in zip("IDAR", ("alpha", "bet", "gamma", "delta"), strict=True)}

    def flows(self, state):
        moves = {
            "diagnosed": {"ID": "epsilon", "AR": "theta", "AT": "mu"},
            "recovered": {"DH": "rho", "RH": "xi", "TH": "sigma"},
            None: {"IA": "zeta", "IH": "lam", "DR": "eta", "AH": "kappa", "RT": "nu", "TE": "tau"},
        }
        flows = [
            ej.Flow(*ends, vars(self)[rate], name=name) for name, own in moves.items() for ends, rate in own.items()
        ]
        return [ej.Infection("S", "I"), *flows]


def giordano():
    """Giordano et al. (2020): COVID-19 in Italy, with rates that change on up to three days each."""
    bounds = bounds_of("giordano")
    days = {}
    for name in bounds:
        rate, _, day = name.partition("_")
        if day.isdigit():
            days.setdefault(rate, []).append(int(day))

    def build(tau, theta, **p):
        rates = {
            rate: ej.Step(sorted(own)[1:], [p[f"{rate}_{day}"] for day in sorted(own)]) for rate, own in days.items()
        }
        rates["bet"] = rates.pop("beta")
        initial = {"I": 3.33333333e-6, "D": 3.33333333e-7, "A": 1.66666666e-8, "R": 3.33333333e-8}
        people = 0.9999963 + sum(initial.values())
        return Sidarthe(population=people, beta=1.0, mixing="density", tau=tau, theta=theta, initial=initial, **rates)

    series = {
        "TotalCases": lambda run: run["diagnosed"] + 3.666666663e-7,
        "CurrentCases": lambda run: run["D"] + run["R"] + run["T"],
        "Deaths": "E",
        "Recovered": "recovered",
        "DiagHome": "D",
        "Hospit": "R",
        "ICU": "T",
    }
    observations = [
        ej.Observation(own, data_of("giordano", f"observable_{name}"), noise=ej.Gaussian(f"sd_{name}"), name=name)
        for name, own in series.items()
    ]
    return ej.Problem(build, bounds, observations)


PROBLEMS = {each.__name__: each for each in (bertozzi, rahman, okuonghae, giordano)}
