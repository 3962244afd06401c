"""Epidemics whose Rt is known, made without epijax's solvers: branching processes and SEIR equations."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

LONGEST = 110  # Days.
GENERATIONS = {"influenza": (3.0, 1.5), "coronavirus": (6.5, 3.5), "measles": (13.0, 3.5)}


class Epidemic(NamedTuple):
    counts: pd.Series
    rt: np.ndarray
    options: dict


def dated(values, spacing="D"):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values), freq=spacing))


def random_course(rng, generation):
    """R by day, from 0.5 to 12: constant, with a sudden change, or with a gradual one."""
    days = np.arange(LONGEST + 1)
    first = np.exp(rng.uniform(np.log(0.5), np.log(12)))
    second = np.exp(rng.uniform(np.log(0.5), np.log(1.5)))
    middle = generation * rng.uniform(2, 7)
    changed = [0 * days, days > middle, 1 / (1 + np.exp(-(days - middle) * 2 / generation))][rng.integers(3)]
    return first * (second / first) ** changed


def until_size(rng, counts, generation):
    """How many days to keep: until a number of cases that is from 50 to a million, or None if there are too few."""
    totals = np.cumsum(counts)
    days = min(int(np.searchsorted(totals, np.exp(rng.uniform(np.log(50), np.log(1e6))))) + 1, len(counts))
    days = min(days, np.flatnonzero(np.append(1, counts)).max() + 3)
    return days if days >= max(10, 1.5 * generation) and 50 <= totals[days - 1] <= 2e6 else None


def branching_process(rng, disease):
    """Poisson offspring, each counted on the day of its infection. It starts from a generation of seeds."""
    mean, sd = GENERATIONS[disease]
    shares = np.diff(stats.gamma.cdf(np.arange(0.5, 4 * mean), (mean / sd) ** 2, scale=sd**2 / mean))
    shares = np.append(0, shares / shares.sum())
    while True:
        rt = random_course(rng, mean)[:LONGEST]
        seeds = (
            np.exp(rng.uniform(np.log(2), np.log(20))) if rt[0] > 1.2 else np.exp(rng.uniform(np.log(30), np.log(3e4)))
        )
        cases = list(rng.poisson(seeds / mean, shares.size))
        for reproduction in rt:
            cases.append(rng.poisson(min(reproduction * shares[1:] @ cases[: -shares.size : -1], 1e9)))
        counts = np.array(cases[shares.size :])
        if days := until_size(rng, counts, mean):
            return Epidemic(dated(counts[:days]), rt[:days], {"population": 1e10, "generation": shares})


def seir_epidemic(rng, latency, infectious_days):
    """Poisson or negative binomial counts of onsets. The susceptible may run out."""
    generation = latency + infectious_days
    while True:
        course = random_course(rng, generation)
        people = np.exp(rng.uniform(np.log(1e4), np.log(1e8)))
        seeds = np.exp(rng.uniform(np.log(3), np.log(50))) if course[0] > 1.2 else people * 10 ** rng.uniform(-4, -2)

        def field(t, state, course=course, people=people):
            susceptible, exposed, infectious, _ = state
            new = course[int(t)] / infectious_days * susceptible * infectious / people
            return [-new, new - exposed / latency, exposed / latency - infectious / infectious_days, exposed / latency]

        start = [people - seeds, seeds / 2, seeds / 2, 0]
        times = np.arange(0, LONGEST + 0.1, 0.5)
        path = solve_ivp(field, (0, LONGEST), start, t_eval=times, rtol=1e-8, atol=1e-8, max_step=0.5).y
        means = np.maximum(np.diff(path[3, ::2]), 0)
        counts = rng.poisson(means * (rng.gamma(50, 1 / 50, LONGEST) if rng.random() < 0.5 else 1))
        rt = course[:LONGEST] * path[0, 1::2] / people
        if (days := until_size(rng, counts, generation)) and rt[days - 1] > 0.3:
            options = {"population": people, "latency": latency, "infectious_days": infectious_days}
            return Epidemic(dated(counts[:days]), rt[:days], options | {"immunity_days": 1e6})


def random_epidemics(kind, count, seed):
    rng = np.random.default_rng(seed)
    for number in range(count):
        if kind == "SEIR":
            yield seir_epidemic(rng, *[(4, 4), (2, 3)][number % 2])
        else:
            yield branching_process(rng, list(GENERATIONS)[number % 3])
