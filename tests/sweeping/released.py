"""Sweeps whose unfinished checkpoints and stores, as release 0.1 wrote them, are in `release_0_1.zip`.

Each was stopped after three chunks. "single" was written on a CPU with AVX-512.
`release_0_2.zip` has "stored" as that release wrote it, with stand-ins for the awkward names.
"""

import numpy as np

import epijax as ej

GRID = {"beta": np.linspace(0.3, 0.9, 24), "gamma": np.linspace(0.1, 0.25, 4)}
AWKWARD_GRID = {"contact rate": GRID["beta"], "1/days": GRID["gamma"]}
REDUCE = {
    "best": ej.Best("error", k=2),
    "all": ej.Summary("cases"),
    "alive": ej.Summary("alive"),
    "spread": ej.Histogram("error", np.linspace(0, 1, 11)),
}


def outbreak(beta, gamma, dt=None, seeds=3.0):
    run = ej.simulate(ej.SIR(population=1000, beta=beta, gamma=gamma, initial={"I": seeds}), [10, 30], dt=dt)
    alive = run["S"][-1] + run["I"][-1] + run["R"][-1]
    return {"cases": run["cases"], "error": abs(1 - run["cases"][-1] / 900), "alive": alive}


def fixed(beta, gamma, seeds=3.0):
    return outbreak(beta, gamma, 0.5, seeds)


def awkward(seeds=3.0, **point):
    outputs = outbreak(point["contact rate"], point["1/days"], seeds=seeds)
    return {"deaths/cases": outputs["cases"], "\\error": outputs["error"], "all alive": outputs["alive"]}


SWEEPS = {
    "adaptive": {"fn": outbreak, "grid": GRID, "reduce": REDUCE},
    "single": {"fn": fixed, "grid": GRID, "reduce": REDUCE, "dtype": "float32"},
    "fixed": {"fn": fixed, "grid": GRID},
    "stored": {"fn": awkward, "grid": AWKWARD_GRID},
}
