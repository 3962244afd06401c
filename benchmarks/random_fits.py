"""Default fits of random models of 5 to 30 parameters, whose bounds are two to five decades wide.

Each should reach the loss of a descent from the truth, or say that it may not have. Usage: random_fits.py [first last]
"""

import itertools
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from common import heading, table, target, timed

import epijax as ej

SAME_LOSS = 0.1
DAYS = np.arange(2, 81, 2)


def random_problem(seed):
    """Infected compartments in a chain with random short cuts, some of which are observed; and the true parameters."""
    rng = np.random.default_rng(seed)
    size = 5 + seed % 26
    infected = [f"I{k}" for k in range(2 + size // 6)]
    observed = sorted(rng.choice(infected, 1 + size // 10, replace=False)) + ["R"] * (size > 7)
    is_normal = rng.random(len(observed)) < 0.6
    links = list(itertools.pairwise([*infected, "R"]))
    extras = [(a, b) for a in infected for b in (*infected, "R", "S") if a != b and (a, b) not in links]
    links += [extras[k] for k in rng.permutation(len(extras))[: max(size - 2 - len(observed) - len(links), 0)]]
    truth = {f"{a}_{b}": 10 ** rng.uniform(-1.5, -0.3) for a, b in links} | {"seeds": 10 ** rng.uniform(1, 2.5)}

    class Random(ej.Model):
        compartments = ("S", *infected, "R")
        __annotations__ = {f"{a}_{b}": ej.Rate for a, b in links}

        def infectiousness(self):
            return dict.fromkeys(infected, 1)

        def flows(self, state):
            return [ej.Infection("S", "I0"), *(ej.Flow(a, b, getattr(self, f"{a}_{b}")) for a, b in links)]

    def build(beta, seeds, **rest):
        rates = {name: value for name, value in rest.items() if not name.startswith("noise")}
        return Random(population=1e6, beta=beta, initial={"I0": seeds}, **rates)

    truth["beta"] = rng.uniform(1.8, 4) / float(ej.r0(build(beta=1.0, **truth)))
    run = ej.simulate(build(**truth), DAYS, dt=0.125)
    observations = []
    for name, normal in zip(observed, is_normal, strict=True):
        mean = np.asarray(run[name])
        noise = truth[f"noise_{name}"] = 10 ** rng.uniform(-2.3, -1.3) * (mean.max() if normal else 1)
        data = rng.normal(mean, noise) if normal else rng.poisson(rng.gamma(1 / noise, noise * mean))
        kind = ej.Gaussian if normal else ej.NegativeBinomial
        observations.append(ej.Observation(name, pd.Series(data, DAYS), noise=kind(f"noise_{name}")))
    bounds = {}
    for name, value in truth.items():
        decades = rng.uniform(2, 5)
        lower = value / 10 ** (decades * rng.uniform(0.1, 0.9))
        bounds[name] = (lower, lower * 10**decades)
    return ej.Problem(build, bounds, observations), truth


def outcome(seed):
    problem, truth = random_problem(seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        seconds, fit = timed(lambda: ej.fit(problem, progress=False))
        has_warned = any("a better fit" in str(each.message) or "not converge" in str(each.message) for each in said)
        gap = fit.value - ej.fit(problem, init=truth, progress=False).value
    jax.clear_caches()
    row = (seed, len(truth), gap, has_warned, f"{fit.agreed} of {fit.starts}", fit.dt, fit.solves, seconds)
    print(*row, file=sys.stderr)
    return row


if __name__ == "__main__":
    heading("Random problems")
    rows = [outcome(seed) for seed in range(*map(int, sys.argv[1:] or [50]))]
    table(["seed", "parameters", "above the truth's descent", "warned", "agreed", "dt", "solves", "seconds"], rows)
    misses = [row for row in rows if row[2] > SAME_LOSS]
    target("the share that reach the loss", 1 - len(misses) / len(rows), least=0.96)
    target("misses without a warning", sum(not row[3] for row in misses), most=0)
