"""Are the intervals honest? Coverage of fits, and simulation-based calibration of posteriors (Talts et al. 2018)."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from common import heading, table
from scipy import stats

import epijax as ej

DAYS, REPLICATES, POSTERIORS = np.arange(1, 41), 200, 400


def build(beta, gamma):
    return ej.SIR(population=10_000, beta=beta, gamma=gamma, initial={"I": 10})


def problem(parameters, truth, rng):
    mean = np.asarray(ej.simulate(build(truth["beta"], truth["gamma"]), DAYS)["I"])
    data = pd.Series(rng.negative_binomial(1 / truth["k"], 1 / (1 + truth["k"] * mean)), DAYS)
    return ej.Problem(build, parameters, [ej.Observation("I", data, noise=ej.NegativeBinomial("k"))])


def coverage(rng):
    truth, hits = pd.Series({"beta": 0.6, "gamma": 0.2, "k": 0.05}), {"summary()": [], "profile()": []}
    for seed in range(REPLICATES):
        fit = ej.fit(problem({"beta": (0, 2), "gamma": (0, 1), "k": (0, 2)}, truth, rng), seed=seed)
        for name, limits in zip(hits, (fit.summary(), fit.profile()), strict=True):
            hits[name].append(truth.between(limits["lower"], limits["upper"]))
    heading(f"Coverage of 95% intervals over {REPLICATES} replicates (its standard error is 0.015)")
    table(["interval", *truth.index], [(name, *np.mean(rows, axis=0).tolist()) for name, rows in hits.items()])


def ranks(rng):
    logs, ranks = {"beta": (-0.5, 0.2), "gamma": (-1.6, 0.2), "k": (-3, 0.5)}, []
    for seed in range(POSTERIORS):
        truth = {name: rng.lognormal(*spec) for name, spec in logs.items()}
        priors = {name: dist.LogNormal(*map(float, spec)) for name, spec in logs.items()}
        samples = ej.infer(
            problem(priors, truth, rng), seed=seed, chains=2, warmup=300, draws=300, progress=False
        ).samples
        ranks.append([np.mean(samples[name] < truth[name]) for name in logs])
    heading(f"Simulation-based calibration over {POSTERIORS} posteriors")
    counts = {name: np.histogram(column, 5, (0, 1))[0] for name, column in zip(logs, np.transpose(ranks), strict=True)}
    rows = [(name, count.tolist(), float(stats.chisquare(count).pvalue)) for name, count in counts.items()]
    table(["parameter", "ranks in fifths", "p for uniformity"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Every replicate counts, however it is diagnosed.
    coverage(np.random.default_rng(0))
    ranks(np.random.default_rng(1))
