"""Fits the prior of the forecasts' law of growth, and prints it for epijax/surveillance/tracking/forecasting/law.py.

It uses every second round of each hub: with all of its history, with a short one, and with places alone. The WHO's
daily cases of 2020 stand for a new disease, and simulated steady series for an endemic one.
The loss is the logarithm of the CRPS, on the natural and the log scale.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from common import data_file
from hub_data import hub
from jax.flatten_util import ravel_pytree

import epijax as ej
from epijax.surveillance.tracking.forecasting.law import PRIOR_MEAN, Law
from epijax.surveillance.tracking.forecasting.origins import pasts_of
from epijax.surveillance.tracking.forecasting.trials import TrialMaker, Trials, log_reports_of

IMPORTANCE = {
    "FluSight": 2.0,
    "European cases": 1.0,
    "European deaths": 0.7,
    "European ILI": 1.0,
    "WHO": 0.5,
    "steady": 0.25,
}
# The power of its size by which a place's natural score is divided, where a few would otherwise be all of it.
EVENING = {"European ILI": 0.3, "WHO": 0.3, "steady": 1.0}
MINOR = 0.3  # The weight of a short history, and of a place alone.
DRAWS = 24
STEPS = 200
RIDGE = 0.002
TRUST = 0.02  # In the smoother's own variances. The hubs alone would let a forecast of noisy counts drop their noise.


class Tasks(NamedTuple):
    trials: Trials
    units: np.ndarray
    response: np.ndarray
    step: np.ndarray


def estimates(name):
    """The setting and the places of each run, with its weight."""
    if name == "WHO":
        counts = who_cases()
        for number, origin in enumerate(pd.date_range("2020-03-25", "2020-08-25", freq="14D")):
            yield *ej.track(counts[:origin].iloc[:, number % 3 :: 3], population=1e9)._estimation[:2], 1.0
        return
    if name == "steady":
        for weeks in (10, 16, 26, 40, 60, 100):
            yield *ej.track(steady_counts()[-4 - weeks : -4], population=1e12)._estimation[:2], 1.0
        return
    for number, origin in enumerate(hub(name).chosen_on):
        for weeks, weight in ((None, 1.0), ((12, 26, 52)[number % 3], MINOR)):
            yield *hub(name).tracked(origin, weeks, signals=None)._estimation[:2], weight


def who_cases():
    counts = ej.read_counts(data_file("wild/who_daily_2020.csv"), "New_cases", by="Country")
    return counts[counts.sum().nlargest(100).index]


def steady_counts():
    """Weekly series that are flat, or that change at a constant rate, with negative binomial noise."""
    rng = np.random.default_rng(0)
    places = 60
    rates = rng.uniform(-0.1, 0.1, places) * (rng.random(places) < 0.6)
    means = 10 ** rng.uniform(1.5, 4, places) * np.exp(np.outer(np.arange(-103, 1), rates))
    shapes = 10 ** rng.uniform(1.3, 3.5, places)
    counts = rng.poisson(means * rng.gamma(shapes, 1 / shapes, means.shape))
    return pd.DataFrame(counts, pd.date_range("2020-01-04", periods=104, freq="7D")).rename(columns=str)


def truth_of(name):
    if name == "WHO":
        return who_cases().clip(lower=0).rolling(7).sum()
    return steady_counts() if name == "steady" else hub(name).truth


def tasks_of(name, runs):
    truth = truth_of(name)
    rng = np.random.default_rng(0)
    parts = []
    for setting, places, weight in runs:
        maker = TrialMaker(setting, DRAWS)
        dates = setting.grid.dates[-1] + pd.to_timedelta(np.arange(1, 5), "W")
        pasts = [(place, past, weight) for place, past in pasts_of(setting, places).items() if name != "steady"]
        for place in rng.permutation(list(places))[: len(places) // (1 if name == "steady" else 5)]:
            pasts.append((place, pasts_of(setting, {place: places[place]})[place], weight))
        for place, past, own_weight in pasts:
            unit = places[place].coverage.unit or 1.0
            observed = truth.reindex(index=dates, columns=[place]).to_numpy()
            if past.record.is_seen[-1] and (observed >= 0).any():
                trial = maker.trials(places[place], past, np.array([past.days.size - 1]), rng)
                trial = trial._replace(observed=np.nan_to_num(observed).clip(0), weights=own_weight * (observed >= 0))
                parts.append((trial, np.array([unit])))
    trials, units = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts)
    return Tasks(trials, units, maker.response, np.asarray(float(setting.grid.step)))


def scores(law, tasks):
    """The summed CRPS of each task, on the natural and the log scale."""
    trials = tasks.trials
    drawn = jnp.maximum(jnp.expm1(log_reports_of(law, trials, tasks.response, tasks.step)), 0) * tasks.units
    observed = trials.observed[:, None]
    drawn = jnp.minimum(drawn, 12 * jnp.maximum(observed, jnp.exp(trials.log_means[:1, None]) * tasks.units) + 100)

    def crps(x, y):
        spread = sum(jnp.abs(x - jnp.roll(x, shift, axis=1)) for shift in (1, 2)) / 2
        return jnp.sum(trials.weights * jnp.mean(jnp.abs(x - y) - spread / 2, axis=1), axis=0)

    return crps(drawn, observed), crps(jnp.log1p(drawn), jnp.log1p(observed))


def loss(law, every):
    total = 0
    for name, tasks in every.items():
        natural, logarithmic = scores(law, tasks)
        scales = (jnp.exp(tasks.trials.log_means[0]) * tasks.units + 30) ** -EVENING.get(name, 0)
        total += IMPORTANCE[name] * (jnp.log(natural @ scales) + jnp.log(logarithmic.sum())) / 2
    slopes, _ = ravel_pytree((law.weights, law.season, law.level, law.unrest))
    return total / sum(IMPORTANCE.values()) + RIDGE * slopes @ slopes + TRUST * law.widening @ law.widening


def fitted(every):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    @jax.jit
    def step(law, state, every):
        updates, state = optimiser.update(jax.grad(loss)(law, every), state)
        return optax.apply_updates(law, updates), state

    law, every = jax.tree.map(lambda each: jnp.asarray(each, jnp.float32), (PRIOR_MEAN, every))
    state = optimiser.init(law)
    for _ in range(STEPS):
        law, state = step(law, state, every)
    return law


def as_source(law):
    lines = []
    for name, values in zip(Law._fields, law, strict=True):
        is_log = name in ("memory", "push", "spread", "doubt", "widening")
        rounded = np.vectorize(lambda each: float(f"{each:.2g}"))(np.exp(values) if is_log else np.round(values, 2))
        lines.append(f"    {name}=np.{'log' if is_log else 'array'}({rounded.tolist()}),")
    return "\n".join(["PRIOR_MEAN = Law(", *lines, ")"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print(as_source(fitted({name: tasks_of(name, estimates(name)) for name in IMPORTANCE})))
