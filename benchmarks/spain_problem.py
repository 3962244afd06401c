"""The grid search of Aleja et al. as a user would write it."""

import diffrax
import numpy as np
from common import data_file

import epijax as ej

POPULATION = 47_026_208
deaths_by_region = ej.read_counts(data_file("isciii_2020-04-04.csv"), "Fallecidos", by="CCAA")
observed = deaths_by_region.sum(axis=1)["2020-03-08":"2020-04-03"].to_numpy()
weights = np.arange(1, 28) / 378
reducers = {"best": ej.Best("error"), "good": ej.Summary("deaths", where=lambda outputs: outputs["error"] < 0.3)}


def grid(seeds=100):
    return {
        "tI": np.arange(2.0, 9),
        "total": np.arange(9.0, 16),
        "R0": np.arange(4, 19) / 2,
        "I0": np.arange(1, seeds + 1) * (10_000 / seeds),
        "alpha": np.arange(1, 11) / 10,
        "tau": np.arange(1, 11) / 100,
    }


def score(tI, total, R0, I0, alpha, tau):
    beta, tE = R0 / tI, total - tI
    model = ej.SEIR(
        population=POPULATION,
        beta=ej.Step([7], [beta, alpha * beta]),
        sigma=1 / tE,
        gamma=1 / tI,
        initial={"E": beta * tE * I0, "I": I0},
    )
    deaths = tau * ej.simulate(model, 100, solver=diffrax.Euler(), dt=1)["R"]
    return {"error": abs(1 - observed / deaths[1:28]) @ weights, "deaths": deaths[-1]}
