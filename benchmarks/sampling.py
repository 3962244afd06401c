"""Effective samples per second of ej.infer, beside Stan and plain numpyro NUTS over diffeqsolve, with compilation.

Each contender runs in a fresh process, with equal chains and draws. The count is the smallest effective sample size
among the parameters. The baseline solves with Tsit5 at a tolerance of 1e-6, Stan's default.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import data_file, heading, table, target
from numpyro.diagnostics import effective_sample_size

import epijax as ej

N, CONTACTS, MU = np.array([6e5, 4e5]), np.array([[1.0, 0.3], [0.4, 0.7]]), np.array([0.002, 0.02])
# Chains, and the draws that each discards and then keeps. The baseline is too slow for more on two groups.
EFFORT = {"school": (4, 1000), "two_groups": (2, 250)}
STARTUP = 15  # Seconds allowed for a process's imports.


def solve(field, start, days):
    options = {
        "saveat": diffrax.SaveAt(ts=np.arange(days + 1.0)),
        "stepsize_controller": diffrax.PIDController(1e-6, 1e-6),
    }
    return diffrax.diffeqsolve(diffrax.ODETerm(field), diffrax.Tsit5(), 0, days, 0.1, start, throw=False, **options).ys


def school():
    """The priors, the data, epijax's model and observation, and the baseline's expected values."""
    priors = {"beta": dist.TruncatedNormal(2, 1, low=0), "gamma": dist.TruncatedNormal(0.4, 0.5, low=0)}
    data = ej.read_counts(data_file("influenza_england_1978_school.csv"), "in_bed").set_axis(range(1, 15))

    def build(beta, gamma):
        return ej.SIR(population=763, beta=beta, gamma=gamma, initial={"I": 1})

    def expected(beta, gamma):
        def field(t, y, _):
            new = beta * y[0] * y[1] / 763
            return jnp.array([-new, new - gamma * y[1]])

        return solve(field, jnp.array([762.0, 1]), 14)[1:, 1]

    return priors, data, build, {"series": "I"}, expected


def two_groups():
    priors = {"q": dist.LogNormal(-0.7, 0.4), "gamma": dist.LogNormal(-1.6, 0.3), "seeds": dist.LogNormal(4, 1)}

    def build(q, gamma, seeds):
        return ej.SEIRD(population=N, beta=q * CONTACTS, sigma=0.3, gamma=gamma, mu=MU, initial={"E": seeds})

    def expected(q, gamma, seeds):
        def field(t, y, _):
            S, E, I, _ = y
            new = q * S * (CONTACTS @ (I / N))
            return jnp.stack([-new, new - 0.3 * E, 0.3 * E - (gamma + MU) * I, MU * I])

        return jnp.diff(solve(field, jnp.stack([N - seeds, seeds * jnp.ones(2), 0 * N, 0 * N]), 80)[:, 3], axis=0)

    # Made with NumPy, so that neither side has anything compiled beforehand.
    S, E, I, deaths = N - 50, np.full(2, 50.0), np.zeros(2), np.zeros((80, 2))
    for step in range(8000):
        new, deaths[step // 100] = 0.55 * S * (CONTACTS @ (I / N)), deaths[step // 100] + MU * I / 100
        S, E, I = S - new / 100, E + (new - 0.3 * E) / 100, I + (0.3 * E - (0.2 + MU) * I) / 100
    data = pd.DataFrame(np.random.default_rng(0).negative_binomial(20, 1 / (1 + deaths / 20)), index=range(1, 81))
    return priors, data, build, {"series": "deaths", "increments": True}, expected


def sample(case, method):
    priors, data, build, observed, expected = {"school": school, "two_groups": two_groups}[case]()
    priors["k"], (chains, draws) = dist.Exponential(5), EFFORT[case]

    def model():
        params = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        size = 1 / params.pop("k")
        numpyro.sample("y", dist.NegativeBinomial2(jnp.maximum(expected(**params), 1e-10), size), obs=data.to_numpy())

    started = time.perf_counter()
    if method == "epijax":
        observation = ej.Observation(data=data, noise=ej.NegativeBinomial("k"), **observed)
        problem = ej.Problem(build, priors, [observation])
        samples = ej.infer(problem, chains=chains, warmup=draws, draws=draws, progress=False).samples
    else:
        # Started at the priors' medians: numpyro's default start strands chains where the solver crawls.
        kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median)
        mcmc = numpyro.infer.MCMC(
            kernel, num_warmup=draws, num_samples=draws, num_chains=chains, chain_method=method, progress_bar=False
        )
        mcmc.run(jax.random.key(0))
        samples = jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))
    seconds = time.perf_counter() - started
    ess = min(float(effective_sample_size(draws)) for draws in samples.values())
    print(json.dumps([seconds, ess, float(samples["gamma"].mean())]))


def in_fresh_process(case, method, limit):
    devices = {"JAX_NUM_CPU_DEVICES": "4"} if method == "parallel" else {}
    command = [sys.executable, __file__, case, method]
    try:
        return json.loads(subprocess.check_output(command, env=os.environ | devices, timeout=limit))
    except subprocess.TimeoutExpired:
        print(f"{method} was stopped after {limit:.0f} s, as it was slower than sequential chains.\n")
    except subprocess.CalledProcessError:
        print(f"{method} failed with the error above.\n")
    return None


def with_stan():
    """The school with the time to build the model, and without. Its chains run on every core."""
    chains, draws = EFFORT["school"]
    command = ["Rscript", Path(__file__).with_name("school.R"), str(chains), str(draws)]
    counts = " ".join(str(int(count)) for count in school()[1])
    run = shutil.which("Rscript") and subprocess.run(command, input=counts, capture_output=True, text=True, check=False)
    if not run or run.returncode:
        print("Stan skipped: it needs R with rstan (Debian: r-cran-rstan libboost-dev).\n")
        return {}
    building, running, *values = map(float, run.stdout.rpartition("result")[2].split())
    samples = np.reshape(values, (3, chains, draws))
    figures = [min(float(effective_sample_size(each)) for each in samples), float(samples[1].mean())]
    return {"Stan": [building + running, *figures], "Stan, already built": [running, *figures]}


def main():
    data_file("influenza_england_1978_school.csv")
    for case in EFFORT:
        heading(f"NUTS: {case}")
        results = {}
        for method in ("epijax", "sequential", "vectorized", "parallel"):
            limit = results["sequential"][0] + STARTUP if "sequential" in results else None
            if result := in_fresh_process(case, method, limit):
                results[method] = result
        if case == "school":
            results |= with_stan()
        rates = {method: ess / seconds for method, (seconds, ess, _) in results.items()}
        rows = [(method, *row, rates[method], rates["epijax"] / rates[method]) for method, row in results.items()]
        table(["method", "seconds", "least ESS", "mean gamma", "ESS a second", "ours / this"], rows)
        target("times plain numpyro (sequential chains)", rates["epijax"] / rates["sequential"], least=5)


if __name__ == "__main__":
    sample(*sys.argv[1:]) if sys.argv[1:] else main()
