"""The last season of four forecast hubs, replayed with one set of defaults, each round from that week's data alone.

The package's priors have seen those seasons. So they are first fitted again without them, which takes some minutes.
Usage: hubs.py [whole] [short] [options] [speed]
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
from common import heading, table, target, timed
from forecast_priors import fitted
from hub_data import FOLDERS, emergency_visits, hub, interval_scores

import epijax as ej
from epijax.surveillance.tracking.forecasting import learning

SCALES = {"natural": lambda values: values, "log": lambda values: np.log1p(values.clip(lower=0))}
STEADY = 1.15  # A fortnight's change by less than this factor is flat.


def scored(name, origins, **options):
    """A row for each task that the truth, the baseline and the ensemble all have; and the totals' coverage."""
    own = hub(name)
    theirs = {model: own.quantiles(model) for model in ("baseline", "ensemble")}
    levels = list(theirs["baseline"].columns)
    quantiles = {}
    totals = []
    for origin in origins:
        ahead = ej.forecast(own.tracked(origin, **options), 28)
        quantiles[origin] = ahead.quantile(levels).droplevel("target")
        observed = own.truth.unstack().reindex(quantiles[origin].index).dropna()
        sums = ahead.draws.droplevel("target").loc[observed.index].groupby("date").sum()
        totals += list(observed.groupby("date").sum().between(*sums.quantile([0.025, 0.975], axis=1).to_numpy()))
    ours = pd.concat(quantiles, names=["origin"])
    truth = own.truth.unstack()
    places, dates, rounds = (ours.index.get_level_values(level) for level in ("group", "date", "origin"))

    def true_on(dates):
        return pd.Series(truth.reindex(pd.MultiIndex.from_arrays([places, dates])).to_numpy(), ours.index)

    observed = true_on(dates).where(lambda values: values >= 0)
    models = {"epijax": ours} | {model: each.reindex(ours.index) for model, each in theirs.items()}
    scores = {
        (scale, model): interval_scores(on_scale(each), on_scale(observed))
        for scale, on_scale in SCALES.items()
        for model, each in models.items()
    }
    change = (true_on(rounds - pd.Timedelta(weeks=1)) + 1) / (true_on(rounds - pd.Timedelta(weeks=3)) + 1)
    facts = {
        "covered": observed.between(ours[0.025], ours[0.975]),
        "above": (observed > ours[0.5]) + (observed == ours[0.5]) / 2,
        "phase": np.select([change > STEADY, change < 1 / STEADY], ["rising", "falling"], "flat"),
    }
    rows = pd.DataFrame(scores | {(fact, ""): values for fact, values in facts.items()}, ours.index)
    return rows.dropna(), float(np.mean(totals))


def ratio(rows, scale, rival, model="epijax"):
    return rows[scale, model].mean() / rows[scale, rival].mean()


def with_interval(rows, scale, rival):
    """A 90% interval, from resampling runs of four rounds, as neighbours are alike."""
    sums = rows[scale][["epijax", rival]].groupby("origin").sum().to_numpy()
    starts = np.random.default_rng(0).integers(len(sums), size=(2000, -(-len(sums) // 4), 1))
    resampled = sums[(starts + np.arange(4)) % len(sums)].sum(axis=(1, 2))
    low, high = np.quantile(resampled[:, 0] / resampled[:, 1], [0.05, 0.95])
    return f"{ratio(rows, scale, rival):.2f} ({low:.2f} to {high:.2f})"


def by_phase(rows, scale):
    return [ratio(rows[rows["phase"] == phase], scale, "baseline") for phase in ("rising", "flat", "falling")]


def whole(name):
    rows, totals = scored(name, hub(name).held_out)
    heading(f"{name}: {len(rows):,} tasks")
    table(
        ["scale", "over the baseline", "the ensemble's", "over the ensemble", "rising", "flat", "falling"],
        [
            (
                scale,
                ratio(rows, scale, "baseline"),
                ratio(rows, scale, "baseline", "ensemble"),
                with_interval(rows, scale, "ensemble"),
                *by_phase(rows, scale),
            )
            for scale in SCALES
        ],
    )
    for scale in SCALES:
        target(f"Over the ensemble, {scale} scale", ratio(rows, scale, "ensemble"), most=1)
    target("The worst phase over the baseline", max(max(by_phase(rows, scale)) for scale in SCALES), most=1)
    target("95% coverage", rows["covered"].mean(), least=0.9, most=0.98)
    target("95% coverage of the total", totals, least=0.85)
    target("Truth above the median", rows["above"].mean(), least=0.4, most=0.6)


def short(name):
    lines = []
    for weeks in (12, 26, 52):
        rows, _ = scored(name, hub(name).held_out, weeks=weeks)
        lines += [(weeks, scale, ratio(rows, scale, "baseline"), *by_phase(rows, scale)) for scale in SCALES]
    heading(f"{name}, with a short history, over the baseline")
    table(["weeks", "scale", "all", "rising", "flat", "falling"], lines)
    target("The worst history", max(line[2] for line in lines), most=1)
    target("The worst phase", max(max(line[3:]) for line in lines), most=1)


def options(name):
    """What each option is worth."""
    own = hub(name)
    origins = own.held_out
    noise = pd.DataFrame(np.random.default_rng(0).normal(0, 0.15, own.truth.shape), own.truth.index, own.truth.columns)
    useless = (1000 * np.exp(noise.cumsum())).round()
    christmas = [f"{year}-{day}" for year in range(2020, 2027) for day in ("01-01", "12-25")]
    variants = {
        "no versions": {"truncation": None},
        "Christmas and New Year": {"holidays": christmas},
        "no signal": {"signals": None},
        "a random walk as the signal": {"signals": {"noise": useless}},
        "emergency visits, as finally revised": {"signals": {"visits": emergency_visits()}},
    }
    relevant = {
        "FluSight": (0, 1, 3, 4),
        "European cases": (1, 3),
        "European deaths": (1, 2, 3),
        "European ILI": (0, 1),
    }
    usual, _ = scored(name, origins)
    lines = []
    for label, changes in map(list(variants.items()).__getitem__, relevant[name]):
        rows, _ = scored(name, origins, **changes)
        rows[[(scale, "usual") for scale in SCALES]] = usual[[(scale, "epijax") for scale in SCALES]].reindex(
            rows.index
        )
        lines.append((label, *(with_interval(rows.dropna(), scale, "usual") for scale in SCALES)))
    heading(f"{name}: the score with a change, over that without")
    table(["", *SCALES], lines)


def speed():
    own = hub("FluSight")
    cold, warm = (timed(lambda: ej.forecast(own.tracked(max(own.versions)), 28).draws.shape)[0] for _ in range(2))
    target(f"Seconds for FluSight's last round, with compilation ({warm:.1f} without)", cold, most=20)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Every forecast counts, whatever was said of its data.
    wanted = sys.argv[1:] or ["speed", "whole", "short", "options"]
    if "speed" in wanted:
        speed()
    if wanted != ["speed"]:
        learning.PRIOR_MEAN = jax.tree.map(lambda each: np.asarray(each, float), fitted(holds_out=True))
    for part in (whole, short, options):
        for name in FOLDERS if part.__name__ in wanted else ():
            part(name)
