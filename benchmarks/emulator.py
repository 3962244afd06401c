"""The emulator: its time on costly policy models, and its accuracy beside long runs of NUTS on random cheap ones.

Usage: emulator.py [rollout] [rsv] [tuberculosis] [random [first last]]
"""

import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import policy_problems as policy
from common import heading, table, target, timed

import epijax as ej
from epijax.calibration.engines.ode.solves import Solves

DAYS = 63


def random_problem(seed):
    """An SEIR model with 3 to 15 unknowns. Its durations and its reporting trade off with R0 along curved ridges."""
    rng = np.random.default_rng(seed)
    size = 3 + seed % 13
    ranges = {"R0": (1.2, 5), "seeds": dist.LogNormal(3.5, 1), "k": dist.Exponential(10)}
    optional = {"latent": dist.LogNormal(1.1, 0.3), "infectious": (2, 8), "seen": dist.Beta(4, 16), "immune": (0, 0.4)}
    optional |= {"lag": (2, 9), "weekday": dist.LogNormal(0, 0.2).expand([6])}
    for name in rng.permutation(list(optional)).tolist():
        elements = 6 if name == "weekday" else 1
        if rng.random() < (0.3 if name == "weekday" else 0.6) and size - 3 >= elements:
            ranges[name] = optional[name]
            size -= elements
    changes = size - 3
    if changes:
        ranges["left"] = (
            (np.full(changes, 0.1), 1.2) if rng.random() < 0.5 else dist.LogNormal(-0.5, 0.4).expand([changes])
        )

    def build(R0, seeds, latent=3.0, infectious=4.0, immune=0.1, left=None):
        beta = R0 / infectious
        if left is not None:
            beta = beta * ej.Step(np.linspace(18, 52, changes).round(), jnp.append(1, left))
        initial = {"E": seeds, "R": 1e6 * immune}
        return ej.SEIR(population=1e6, beta=beta, sigma=1 / latent, gamma=1 / infectious, initial=initial)

    truth = build(rng.uniform(2, 3), rng.uniform(20, 100), left=rng.uniform(0.4, 0.9, changes) if changes else None)
    days = np.arange(0, DAYS + 1, 1 if "weekday" in ranges else rng.choice([1, 3, 7]))
    mean = 0.2 * np.diff(ej.simulate(truth, np.maximum(days - 4 * ("lag" in ranges), 0) + days * 1e-6, dt=1)["cases"])
    dispersion = 10 ** rng.uniform(-2.3, -1)
    counts = pd.Series(rng.poisson(rng.gamma(1 / dispersion, dispersion * mean)), days[1:])
    options = {"fraction": "seen" if "seen" in ranges else 0.2, "weekday": "weekday" if "weekday" in ranges else None}
    options["delay"] = ej.Delay("lag", 2, longest=20) if "lag" in ranges else None
    reports = ej.Observation("cases", counts, increments=True, noise=ej.NegativeBinomial("k"), **options)
    return ej.Problem(build, ranges, reports)


def sampled(problem, **options):
    """The summary, the warnings, the seconds and the solves of a posterior."""
    with (
        warnings.catch_warnings(record=True) as said,
        mock.patch.object(Solves, "__call__", autospec=True, side_effect=Solves.__call__) as solves,
    ):
        warnings.simplefilter("always")
        seconds, posterior = timed(lambda: ej.infer(problem, progress=False, **options))
    count = sum(len(call.args[1]) for call in solves.call_args_list)
    return posterior, " ".join(str(each.message) for each in said), seconds, count


def by_long_nuts(seed):
    """Where it diverges it misses a tail, so it is then run again with shorter steps."""
    summary = sampled(random_problem(seed), method="nuts", draws=2000)[0].summary()
    if summary["divergences"].any():
        return sampled(random_problem(seed), method="nuts", draws=2000, target_accept=0.99)[0].summary()
    return summary


def beside_nuts(seed):
    exact = by_long_nuts(seed)
    posterior, said, seconds, solves = sampled(random_problem(seed), method="emulator")
    ours = posterior.summary()
    shift = np.max(np.abs(ours["mean"] - exact["mean"]) / exact["sd"])
    widths = (ours["upper"] - ours["lower"]) / (exact["upper"] - exact["lower"])
    warning = next((word for word in ("vouch", "R-hat", "effective", "divergences", "depth") if word in said), "")
    jax.clear_caches()
    row = (seed, len(ours), shift, widths.min(), widths.max(), warning, exact["ess"].min(), solves, seconds)
    print(*row, file=sys.stderr)
    return row


def random_problems(*seeds):
    heading("The emulator beside NUTS with 8,000 draws")
    rows = [beside_nuts(seed) for seed in range(*seeds or [30])]
    header = ["seed", "parameters", "means off, in sd", "narrowest", "widest", "warning", "NUTS's ESS", "solves"]
    table([*header, "seconds"], rows)
    silent = [row for row in rows if not row[5]]
    target("the share without a warning", len(silent) / len(rows), least=0.8)
    target("their worst mean, in sd", max(row[2] for row in silent), most=0.15)
    target("their worst width", max(max(1 - row[3], row[4] - 1) for row in silent), most=0.15)


def policy_model(name):
    posterior, said, seconds, solves = sampled(policy.PROBLEMS[name]())
    heading(f"{name}: a default posterior, with its search and its compiling")
    print(posterior, said, sep="\n")
    target("effective draws", posterior.summary()["ess"].min(), least=400)
    target("seconds", seconds, most=120)
    target("solves", solves, most=6000)


if __name__ == "__main__":
    names = sys.argv[1:] or ("rollout", "rsv", "tuberculosis", "random")
    for name in filter(policy.PROBLEMS.__contains__, names):
        policy_model(name)
    if "random" in names:
        random_problems(*map(int, filter(str.isdigit, names)))
