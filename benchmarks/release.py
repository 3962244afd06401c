"""Sweeps, fits, posteriors and plain calls, beside the release that EPIJAX_RELEASE names a checkout of.

Each has a fresh process, and the two take turns call by call, so that both meet the same load on the machine.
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

REPEATS = 9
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


def serve(name):
    """Do a task once for each line that is read, and print its time and result."""
    fn = megabytes_kept if name == "memory" else CASES[name]()
    print("ready", flush=True)
    for _ in sys.stdin:
        seconds, result = timed(fn)
        print(json.dumps([seconds, float(result)]), flush=True)


def in_turns(name, calls):
    """Times and results, each as (call, version): ours, then the release's."""
    versions = [{}, {"PYTHONPATH": str(Path(os.environ["EPIJAX_RELEASE"]).resolve())}]
    command = [sys.executable, __file__, name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command, env=os.environ | version, **pipes) for version in versions]

    def call(process):
        print(file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    for process in processes:
        process.stdout.readline()
    answers = [[call(process) for process in processes] for _ in range(calls)]
    for process in processes:
        process.communicate()
    return np.moveaxis(answers, -1, 0)


def main():
    if "EPIJAX_RELEASE" not in os.environ:
        return print("Skipped: set EPIJAX_RELEASE to a checkout of the last release.")
    heading(f"Beside the release: warm figures are medians of {REPEATS} turns")
    in_turns("a sweep, fixed steps", 1)  # So that no cold figure pays for Python's bytecode.
    rows = []
    for name in CASES:
        times, results = in_turns(name, 1 + REPEATS)
        require(np.allclose(*results.T, rtol=0.01), f"the results differ for {name}")
        ratios = times[:, 0] / times[:, 1]
        rows.append((name, times[0, 0], ratios[0], np.median(times[1:, 0]), np.median(ratios[1:])))
    table(["task", "cold s", "over the release's", "warm s", "over the release's"], rows)
    table(["MB kept by each run of a new length", "in the release"], in_turns("memory", 1)[1])
    return target("the worst warm ratio of a sweep, a fit or a posterior", max(row[4] for row in rows[:-2]), most=1.05)


if __name__ == "__main__":
    serve(sys.argv[1]) if sys.argv[1:] else main()
