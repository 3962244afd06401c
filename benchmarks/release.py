"""Sweeps, fits, posteriors and plain calls, beside the release that EPIJAX_RELEASE names a checkout of.

The two take turns, each in a fresh process. A figure is the least of its processes, as the machine only adds time.
"""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import heading, require, table, target, timed

import epijax as ej

ROUNDS = 2
R0S = np.linspace(1, 4, 4096)


def build(R0, seeds=100.0):
    beta = R0 / 4 * ej.Step([21], [1, 0.3])
    return ej.SEIR(population=10.5e6, beta=beta, sigma=1 / 3, gamma=1 / 4, initial={"E": seeds, "I": seeds})


def peak(R0, seeds=100.0, dt=None):
    return ej.simulate(build(R0, seeds), 100, dt=dt)["I"].max()


def miss(R0):
    return jnp.log(peak(R0) / 5e3) ** 2


def problem():
    reports = ej.new_york_counts()["deaths"].sum(axis=1).diff()["2020-03-22":]
    noise = ej.NegativeBinomial("k")
    deaths = ej.Observation("cases", reports, increments=True, fraction=0.01, delay=ej.Delay(18, 8), noise=noise)
    return ej.Problem(build, {"R0": (1, 6), "seeds": (1, 1e5), "k": (0, 1)}, deaths, start="2020-03-01")


class Waning(ej.Model):
    compartments = ("S", "I", "R")
    gamma: ej.Rate

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", self.gamma), ej.Flow("R", "S", 1 / 180)]


def fixed_sweep():
    grid = {"R0": R0S[::8], "seeds": np.geomspace(10, 1e4, 1000)}
    return lambda: ej.sweep(lambda R0, seeds: peak(R0, seeds, 1), grid, progress=False)["value"].data.sum()


def adaptive_sweep():
    return lambda: ej.sweep(lambda R0: peak(R0), {"R0": R0S}, progress=False)["value"].data.sum()


def vmapped(fn):
    batch = jax.jit(jax.vmap(fn))
    return lambda: batch(R0S).sum()


def hundred_runs(model):
    return lambda: sum(ej.simulate(model, 100, dt=1)["I"].max() for _ in range(100))


CASES = {
    "a sweep, fixed steps": fixed_sweep,
    "a sweep, adaptive steps": adaptive_sweep,
    "vmap, adaptive steps": lambda: vmapped(peak),
    "vmap of a gradient, adaptive steps": lambda: vmapped(jax.grad(peak)),
    "a fit": lambda: lambda: ej.fit(problem()).params["R0"],
    "a search, adaptive steps": lambda: lambda: ej.minimize(miss, {"R0": (1, 4)}).params["R0"],
    "a posterior": lambda: lambda: ej.infer(problem(), progress=False).samples["R0"].mean(),
    "100 runs of a built-in model": lambda: hundred_runs(build(2.0)),
    "100 runs of a user's model": lambda: hundred_runs(Waning(population=1e6, beta=0.5, gamma=0.2, initial={"I": 9})),
}


def megabytes_kept():
    """For each run of a new length, once the caches are full."""
    peaks = []
    for lengths in (range(10, 80), range(80, 150)):
        for days in lengths:
            ej.simulate(build(2.0), days, dt=1)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return (peaks[1] - peaks[0]) / 70


def measure(name):
    if name == "memory":
        return megabytes_kept()
    fn = CASES[name]()
    cold, result = timed(fn)
    return cold, min(timed(fn)[0] for _ in range(5)), float(result)


def main():
    if "EPIJAX_RELEASE" not in os.environ:
        return print("Skipped: set EPIJAX_RELEASE to a checkout of the last release.")
    heading(f"Beside the release: the least of {ROUNDS} processes")
    versions = [{}, {"PYTHONPATH": str(Path(os.environ["EPIJAX_RELEASE"]).resolve())}]

    def both(name):
        command = [sys.executable, __file__, name]
        return [json.loads(subprocess.check_output(command, env=os.environ | version)) for version in versions]

    rows = []
    for name in CASES:
        ours, theirs = np.min([both(name) for _ in range(ROUNDS)], axis=0).tolist()
        require(np.isclose(ours[2], theirs[2], rtol=0.01), f"the results differ for {name}")
        rows.append((name, ours[0], ours[0] / theirs[0], ours[1], ours[1] / theirs[1]))
    table(["task", "cold s", "over the release's", "warm s", "over the release's"], rows)
    table(["MB kept by each run of a new length", "in the release"], [both("memory")])
    return target("the worst warm ratio of a sweep, a fit or a posterior", max(row[4] for row in rows[:-2]), most=1.05)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
