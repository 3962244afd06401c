"""Default posteriors of the Swiss model and of the 11 countries; and the Swiss one beside Stan.

The Swiss posterior has separate modes, and Stan's chains stay in the one that they start in. So both samplers are also
started in the published one. Stan needs cmdstanpy and CmdStan.
Usage: policy_posteriors.py [seeds] [switzerland] [countries] [stan]
"""

import importlib.util
import logging
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import policy_problems as policy
from common import heading, table, target, timed

import epijax as ej
from epijax.calibration.diagnostics import convergence

PUBLISHED = {"beta": 2.0, "gamma": 0.7, "sigma": 0.2, "left": 0.25, "lag": 7.0, "slope": 0.4}
PUBLISHED |= {"infectious": 1.0, "exposed": 4.0, "reported": 0.03, "k": 0.13}


def row(label, seconds, draws, divergences):
    diagnostics = convergence(draws)
    ess = float(diagnostics["ess"].min())
    return label, seconds, float(diagnostics["r_hat"].max()), ess, ess / seconds, int(divergences)


def sampled(label, problem, **options):
    jax.clear_caches()
    ej.tracing.compilation._compile.cache_clear()
    seconds, posterior = timed(lambda: ej.infer(problem, progress=False, **options))
    draws = posterior.to_pandas().to_numpy().reshape(4, 1000, -1)
    return row(label, seconds, draws, posterior.stats["diverging"].sum()), draws


def by_stan(starts):
    """Its compiling, and a chain for each core. It has a dense metric, as ours has, and a short first step.

    Its default first step throws chains out of their mode.
    """
    import cmdstanpy

    logging.getLogger("cmdstanpy").disabled = True
    cases, measures, survey = policy.swiss_data()
    data = {"days": len(cases) + 1, "survey": survey, "people": policy.SWISS_PEOPLE, "measures": measures}
    with tempfile.TemporaryDirectory() as folder:
        source = shutil.copy(Path(__file__).with_name("switzerland.stan"), folder)
        compiling, model = timed(lambda: cmdstanpy.CmdStanModel(stan_file=source))
        options = {"inits": [dict(zip(PUBLISHED, start.tolist(), strict=True)) for start in starts], "step_size": 0.01}
        options |= {"seed": 0, "chains": 2, "parallel_chains": 2, "metric": "dense_e", "show_progress": False}
        seconds, chains = timed(lambda: model.sample(data | {"cases": cases.astype(int).tolist()}, **options))
        draws = np.stack([chains.stan_variable(name).reshape(2, -1) for name in PUBLISHED], axis=-1)
    return compiling, row("Stan, from two of those draws", seconds, draws, chains.divergences.sum()), draws


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["", "Seconds", "Highest R-hat", "Least ESS", "ESS a second", "Divergences"]
    names = sys.argv[2:] or ("switzerland", "countries", "stan")
    for name in filter(policy.PROBLEMS.__contains__, names):
        problem = policy.PROBLEMS[name]()
        rows = [
            sampled(f"seed {seed}", problem, seed=seed)[0] for seed in range(int(sys.argv[1]) if sys.argv[1:] else 5)
        ]
        heading(f"{name}: 4 chains of 1,000 draws after 1,000, with compiling")
        table(header, rows)
        target("The slowest seed's seconds", max(each[1] for each in rows), most=300)
        target("The highest R-hat", max(each[2] for each in rows), most=1.01)
        target("The least effective sample size", min(each[3] for each in rows), least=400)

    if "stan" in names and importlib.util.find_spec("cmdstanpy"):
        ours, draws = sampled("epijax, from the published values", policy.switzerland(), init=PUBLISHED)
        compiling, theirs, stans = by_stan(draws[:2, -1])
        heading(f"Beside Stan, whose {compiling:.0f} s of compiling is left out")
        table(header, [ours, theirs])
        figures = [statistic(each, axis=(0, 1)) for statistic in (np.mean, np.std) for each in (draws, stans)]
        table(["", "Mean", "Stan's", "SD", "Stan's"], list(zip(PUBLISHED, *figures, strict=True)))
        target(
            "The largest difference of means, in SDs", np.max(np.abs(figures[0] - figures[1]) / figures[3]), most=0.25
        )
