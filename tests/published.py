"""Stochastic models with published likelihoods, written through the public API. Each takes the data's folder."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import ndtr

import epijax as ej

YEAR = 365.25
CONSETT = {"beta": 4.020681405, "rho": 0.060821462, "eta": 0.555264418}
SCHOOL = {"beta": 0.004506021, "mu": 1.703489783, "rho": 0.886158955}
EYAM = {"alpha": 3.20384, "beta": 0.0196018}
LONDON = {"R0": 56.8, "rho": 0.488, "psi": 0.116, "sigma_se": 0.0878}


def consett(folder):
    """King and Ionides. Their rates are by the week."""
    cases = pd.read_csv(folder / "consett_1948.csv", index_col="week")["cases"].loc[:42]

    def build(beta, eta):
        immune = 38_000 - 1 - jnp.round(eta * 38_000)
        return ej.SIR(population=38_000, beta=beta / 7, gamma=2 / 7, initial={"I": 1, "R": immune})

    noise = ej.NegativeBinomial(1 / 10)
    reports = ej.Observation(
        "recoveries", cases.set_axis(7 * cases.index), increments=True, fraction="rho", noise=noise
    )
    return ej.Problem(build, {"beta": (1, 80), "rho": (0.01, 1), "eta": (0.01, 0.99)}, reports, stochastic=True, dt=1)


class School(ej.Model):
    compartments = ("S", "I", "B", "C")
    mu: ej.Rate

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "B", self.mu), ej.Flow("B", "C", 512 / 1540)]


def school(folder):
    def build(beta, mu):
        return School(population=763, beta=beta, mu=mu, mixing="density", initial={"I": 1})

    in_bed = ej.Observation("B", pd.read_csv(folder / "bsflu.csv", index_col="day")["B"], fraction="rho")
    return ej.Problem(
        build, {"beta": (0.001, 0.01), "mu": (0.5, 3), "rho": (0.5, 1)}, in_bed, stochastic=True, dt=1 / 12
    )


def eyam(folder):
    """Ho, Crawford and Suchard: exact events, seen exactly. A month stands for a day."""
    table = pd.read_csv(folder / "eyam.csv", index_col="time")

    def build(alpha, beta):
        return ej.SIR(population=261, beta=beta, gamma=alpha, mixing="density", initial={"I": 7})

    seen = [ej.Observation(name, table[name], noise=lambda mean: dist.Delta(mean)) for name in "SI"]
    return ej.Problem(build, {"alpha": (1, 6), "beta": (0.005, 0.05)}, seen, stochastic=True)


class Measles(ej.Model):
    compartments = ("S", "E", "I", "R")
    residents: ej.Rate
    entrants: ej.Rate
    sigma_se: ej.Rate

    def flows(self, state):
        force = self.beta * (state["I"] + 2.9) ** 0.976 / self.residents
        return [
            ej.Flow(None, "S", self.entrants),
            ej.Flow("S", "E", force, noise=self.sigma_se * YEAR**0.5),
            ej.Flow("E", "I", 28.9 / YEAR),
            ej.Flow("I", "R", 30.4 / YEAR, name="recoveries"),
            *(ej.Flow(name, None, 0.02 / YEAR) for name in "SEI"),
        ]


class RoundedNormal(dist.Distribution):
    support = dist.constraints.nonnegative

    def __init__(self, mean, sd):
        self.centre, self.sd = mean, sd
        super().__init__(jnp.shape(mean))

    def log_prob(self, count):
        below = jnp.where(count > 0, ndtr((count - 0.5 - self.centre) / self.sd), 0)
        return jnp.log(ndtr((count + 0.5 - self.centre) / self.sd) - below + 1e-18)


def london(folder):
    """He, Ionides and King (2010). Their rates are by the year."""
    cases = pd.read_csv(folder / "london_cases.csv")
    covariates = pd.read_csv(folder / "london_covariates.csv")
    first_year = cases["time"][0] - 7 / YEAR
    days = np.arange(7 * len(cases) + 1)
    years = first_year + days / YEAR
    residents, births = (np.interp(years, covariates["time"], covariates[name]) for name in ("pop", "birthrate"))
    is_admission = np.abs(years % 1 - 251 / 365) < 0.5 / YEAR
    entrants = births * (0.557 * is_admission + (1 - 0.557) / YEAR)
    day = years % 1 * YEAR
    in_term = np.any([(day >= a) & (day <= b) for a, b in [(7, 100), (115, 199), (252, 300), (308, 356)]], axis=0)
    season = np.where(in_term, 1 + 0.554 * 0.2411 / 0.7589, 1 - 0.554)
    shares = np.array([0.0297, 5.17e-5, 5.14e-5, 0.97])
    start = np.round(residents[0] * shares / shares.sum())

    def daily(values):
        return lambda t: jnp.asarray(values)[jnp.round(t).astype(int)]

    def build(R0, sigma_se):
        return Measles(
            population=start.sum(),
            initial=dict(zip("EIR", start[1:], strict=True)),
            beta=daily(R0 * (30.4 + 0.02) / YEAR * season),
            residents=daily(residents),
            entrants=daily(entrants),
            sigma_se=sigma_se,
        )

    def noise(mean, rho, psi):
        return RoundedNormal(mean, jnp.sqrt(mean * (1 - rho + psi**2 * mean)) + 1e-18)

    weekly = pd.Series(cases["cases"].to_numpy(), days[7::7])
    reports = ej.Observation("recoveries", weekly, increments=True, fraction="rho", noise=noise)
    bounds = {"R0": (10, 100), "rho": (0.1, 0.9), "psi": (0.01, 0.5), "sigma_se": (0.01, 0.3)}
    return ej.Problem(build, bounds, reports, stochastic=True, dt=1)
