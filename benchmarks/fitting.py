"""The New York fit by ej.fit, beside R's DEoptim with deSolve and SciPy's optimisers, all with default settings."""

import shutil
import statistics
import subprocess
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import heading, table, target, timed
from scipy.integrate import odeint
from scipy.optimize import differential_evolution, least_squares

import epijax as ej

N, V, WEIGHTS = np.array([8.82e6, 1.68e6]), np.array([-3.023433e-7, 1.991887e-5]), np.array([1, 40, 240])
LOWER, UPPER = np.array([0, 0, 1 / 14, 0, 0, 0, 0]), np.array([10, 10, 1 / 4, 0.1, 0.1, 1000, 1000])
padded = ej.new_york_counts().reindex(pd.date_range("2020-02-28", "2020-04-03"), fill_value=0)
data = ej.moving_average(padded).dropna().iloc[:, [0, 2, 3]].set_axis(["C1", "D1", "D2"], axis=1).reset_index(drop=True)


def build(beta, gamma, mu, exposed):
    rows = jnp.stack([beta / N.sum(), beta / N.sum() + mu * V])
    initial = {"E": exposed, "I": [0, 1]}
    return ej.SEIRD(population=N, beta=rows, sigma=0.3, gamma=gamma, mu=mu, initial=initial, mixing="density")


def with_epijax(seed, data=data):
    parameters = {"beta": ([0, 0], 10), "gamma": (1 / 14, 1 / 4), "mu": ([0, 0], 0.1), "exposed": ([0, 0], 1000)}
    series = zip(("cases", "D", "D"), (0, 0, 1), data, WEIGHTS, strict=True)
    observations = [
        ej.Observation(name, data[column], group=group, weight=weight) for name, group, column, weight in series
    ]
    with warnings.catch_warnings(action="ignore"):
        return ej.fit(ej.Problem(build, parameters, observations, loss="rmse"), seed=seed).value


def residuals(x):
    beta, gamma, mu = np.array([x[:2] / N.sum(), x[:2] / N.sum() + x[3:5] * V]), x[2], x[3:5]

    def field(y, t):
        S, E, I = y[:2], y[2:4], y[4:6]
        new = S * (beta @ I)
        return np.concatenate([-new, new - 0.3 * E, 0.3 * E - (gamma + mu) * I, 0.3 * E[:1], mu * I])

    with warnings.catch_warnings(action="ignore"):  # Far from the optimum it gives up, which is only a high loss.
        y = odeint(field, [*(N - x[5:] - [0, 1]), *x[5:], 0, 1, 0, 0, 0], np.arange(30))
    return ((y[:, 6:] - data.to_numpy()) * np.sqrt(WEIGHTS / 30)).ravel()


def with_least_squares():
    """A local method needs starts: it gets 16, as ej.fit has."""
    starts = np.random.default_rng(0).uniform(LOWER, UPPER, (16, 7))
    return min(np.linalg.norm(least_squares(residuals, x, bounds=(LOWER, UPPER), x_scale=UPPER).fun) for x in starts)


def with_differential_evolution():
    return differential_evolution(lambda x: np.linalg.norm(residuals(x)), np.c_[LOWER, UPPER], rng=0).fun


def with_deoptim():
    script = Path(__file__).with_name("new_york.R")
    if not shutil.which("Rscript"):
        return None
    run = subprocess.run(
        ["Rscript", script], input=data.to_csv(index=False), capture_output=True, text=True, check=False
    )
    return None if run.returncode else tuple(map(float, run.stdout.split()[-2:]))


def main():
    heading("The New York fit: 7 parameters")
    cold, *warm = [timed(lambda seed=seed: with_epijax(seed)) for seed in range(10)]
    rows = {
        "ej.fit, with compilation": cold,
        "ej.fit, warm (median time and worst loss of 9 seeds)": (
            statistics.median(t for t, _ in warm),
            max(v for _, v in warm),
        ),
        "ej.fit, other data": timed(lambda: with_epijax(0, 1.1 * data)),
        "SciPy differential_evolution": timed(with_differential_evolution),
        "SciPy least_squares, 16 starts": timed(with_least_squares),
    }
    if deoptim := with_deoptim():
        rows["R DEoptim + deSolve"] = deoptim
    table(["method", "seconds", "WRMSE"], [(name, seconds, f"{loss:.3f}") for name, (seconds, loss) in rows.items()])
    target("worst loss of 10 seeds", max(loss for _, loss in (cold, *warm)), most=906.34)
    if not deoptim:
        print("DEoptim skipped: it needs R with DEoptim and deSolve (Debian: r-cran-deoptim r-cran-desolve).")
        return
    target("times DEoptim, with compilation", deoptim[0] / cold[0], least=4)
    target("times DEoptim, warm", deoptim[0] / statistics.median(t for t, _ in warm), least=100)


if __name__ == "__main__":
    main()
