"""Random surveillance series of kinds that the forecast hubs lack. Each table goes on past its origin."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

AHEAD = 28


def reported(rng, means, spacing):
    """With negative binomial noise, whose size differs by place."""
    shapes = 10 ** rng.uniform(1.3, 3.5, means.shape[1])
    counts = rng.poisson(means * rng.gamma(shapes, 1 / shapes, means.shape))
    return pd.DataFrame(counts, pd.date_range(end="2024-01-06", periods=len(means), freq=spacing)).rename(columns=str)


def steady(rng, weeks, places):
    """Weekly series that are flat, or that change at a constant rate."""
    rates = rng.uniform(-0.1, 0.1, places) * (rng.random(places) < 0.6)
    return reported(rng, 10 ** rng.uniform(1.5, 4, places) * np.exp(np.outer(np.arange(-weeks - 3, 1), rates)), "7D")


def first_outbreaks(rng, days, places):
    """Daily counts that double in 3 to 30 days, and the day of each one's check, counted from the origin.

    Half go on unchecked. In the others, growth turns within a week, from four weeks before the origin to four after.
    """
    times = np.arange(1 - days, AHEAD + 1)[:, None]
    growth = np.log(2) / np.exp(rng.uniform(np.log(3), np.log(30), places))
    checks = np.where(rng.random(places) < 0.5, np.inf, rng.uniform(-AHEAD, AHEAD, places))
    rates = growth + (rng.uniform(-0.08, 0.01, places) - growth) * np.clip((times - checks) / 7, 0, 1)
    logs = rates.cumsum(axis=0)
    counts = reported(rng, 10 ** rng.uniform(1, 3.3, places) * np.exp(logs - logs[days - 1]), "D")
    return counts, pd.Series(checks, counts.columns)


def seasonal(rng, weeks, places):
    """Weekly series with a yearly season, under anomalies that range from none to as large as the season."""
    years = np.arange(weeks + 12)[:, None] * 7 / 365.25 + rng.random(places)
    season = rng.uniform(0.4, 1.5, places) * (
        np.cos(2 * np.pi * years) + rng.uniform(0, 0.4) * np.sin(4 * np.pi * years)
    )
    anomalies = lfilter([1], [1, -1.7, 0.72], rng.normal(size=(weeks + 112, places)), axis=0)[100:]
    anomalies *= rng.random(places) ** 2 / anomalies.std()
    return reported(rng, 10 ** rng.uniform(1.5, 3.5, places) * np.exp(season + anomalies), "7D")
