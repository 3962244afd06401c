"""`ej.track` and its forecast on every public series of tests/surveillance_corpus.py, and on simulated epidemics.

Each table is run jointly at each of its cuts. Some of its places are also run alone, with and without their leading
zeros. The worst are drawn in corpus-worst.png. Usage: corpus.py [every nth place] [simulations of each kind]
"""

import io
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_file, heading, table, target
from matplotlib.figure import Figure

import epijax as ej

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import surveillance_corpus as corpus
from simulated_epidemics import dated, random_epidemics

ALONE = 4  # Places of each table, at each cut.
WORST = 20


def runs(every):
    """The name of each run, its counts and its options."""
    rng = np.random.default_rng(0)
    for name, (whole, cuts, options) in corpus.sources(data_file("")).items():
        for cut in cuts:
            counts = whole.loc[:cut].iloc[:, :: every if whole.shape[1] > 30 else 1]
            date = f"{counts.index[-1]:%Y-%m-%d}"
            yield (name, date, "jointly"), counts, options
            trimmed = {
                place: corpus.without_leading_zeros(own.dropna(), "cumulative" in options)
                for place, own in counts.items()
            }
            long_enough = [place for place, own in trimmed.items() if (own >= 0).sum() > 4]
            for place in rng.permutation(long_enough)[:ALONE]:
                yield (name, date, "alone"), counts[[place]], options
                yield (name, date, "from the first event"), trimmed[place].to_frame(), options


def real_series(every):
    rows = {}
    drawn = {}
    for key, counts, options in runs(every):
        tracked, ahead = corpus.tracked_and_forecast(counts, options)
        faults = corpus.faults(tracked, ahead, options)
        estimates = tracked.to_pandas()
        fan = ahead.quantile([0.025, 0.5, 0.975]).droplevel("target")
        for place, is_warned in zip(faults.index, corpus.are_doubted(tracked, faults.index), strict=True):
            rows[*key, place] = {**faults.loc[place], "warned": is_warned}
            drawn[*key, place] = (tracked.counts[place], estimates.loc[place], fan.loc[place])
    results = pd.DataFrame(rows).T.astype(float)
    is_warned = results.pop("warned") > 0
    fails = results > 1
    shares = pd.DataFrame(
        {"warned of": is_warned, "fail": fails.any(axis=1), "fail unwarned": fails.any(axis=1) & ~is_warned}
    )
    for level in (0, 2):
        groups = shares.groupby(level=level, sort=False)
        table(
            ["", "series", *shares],
            [(name, len(own), *own.mean()) for name, own in groups] + [("all", len(shares), *shares.mean())],
        )
    table(["check", "fail", "fail unwarned"], [(name, own.sum(), own[~is_warned].sum()) for name, own in fails.items()])
    target("Series with a value that is not finite", fails["finite"].sum(), most=0)
    target("Share that fail a check unwarned", shares["fail unwarned"].mean(), most=0.02)
    worst = results.xs("jointly", level=2, drop_level=False).max(axis=1).nlargest(WORST).index
    draw({(*key, results.loc[key].idxmax(), "warned" * int(is_warned[key])): drawn[key] for key in worst})


def draw(series):
    figure = Figure((24, 15), layout="tight")
    for axes, (key, (counts, own, fan)) in zip(figure.subplots(5, 4).flat, series.items(), strict=False):
        axes.plot(counts.clip(lower=0), ".", color="grey")
        axes.plot(own["expected"])
        axes.fill_between(own.index, own["expected_lower"], own["expected_upper"], alpha=0.3)
        axes.plot(fan, color="red")
        axes.set(yscale="symlog", title=", ".join([key[0], key[3][:20], *key[4:]]), xticks=own.index[[0, -1]])
        axes.twinx().semilogy(own["Rt"], color="green", linewidth=0.7)
    figure.savefig("corpus-worst.png", dpi=70)


def simulated_epidemics(count):
    rows = []
    for kind in ("branching", "SEIR"):
        for counts, rt, options in random_epidemics(kind, count, seed=2):
            own = ej.track(counts, **options).to_pandas()
            covered = (own["Rt_lower"] <= rt) & (rt <= own["Rt_upper"])
            errors = np.abs(np.log(own["Rt"] / rt))
            rows.append((kind, counts.sum(), rt[0], covered.mean(), covered.iloc[-1], errors.mean(), errors.iloc[-1]))
    measures = ["95% coverage", "on the last day", "mean error of log Rt", "the last day's"]
    results = pd.DataFrame(rows, columns=["kind", "cases", "R", *measures])
    for by in (
        results["kind"],
        pd.cut(results["cases"], [49, 1000, 30_000, 2e6]),
        pd.cut(results["R"], [0.4, 1, 3, 12]),
    ):
        table(
            [by.name, "epidemics", *measures],
            [(name, len(own), *own[measures].mean()) for name, own in results.groupby(by, observed=True)],
        )
    for kind, own in results.groupby("kind"):
        for measure in measures[:2]:
            target(f"{kind}, {measure}", own[measure].mean(), least=0.88, most=0.99)


def outbreaks():
    """Beside EpiEstim's median, over its weekly windows that hold 12 cases."""
    if not shutil.which("Rscript"):
        print("EpiEstim skipped: it needs R (Debian: r-cran-epiestim).")
        return
    cases, intervals = (pd.read_csv(data_file(f"outbreaks/{name}.csv")) for name in ("cases", "serial_intervals"))
    for name, own in cases.groupby("outbreak"):
        counts = dated(own["cases"].to_numpy())
        generation = intervals["share"][intervals["outbreak"] == name].to_numpy()
        command = ["Rscript", Path(__file__).with_name("epiestim.R"), "7", *map(str, generation)]
        printed = subprocess.run(command, input=counts.to_csv(index=False), capture_output=True, text=True, check=True)
        theirs = pd.read_csv(io.StringIO(printed.stdout), index_col="day")["Rt"].reindex(range(len(counts)))
        rt = ej.track(counts, population=1e6, generation=generation).to_pandas().loc["all", "Rt"]
        ratios = (corpus.over_windows(rt, counts, generation) / theirs.to_numpy())[
            counts.rolling(7).sum() >= 12
        ].dropna()
        target(f"{name}, the worst factor over {len(ratios)} windows", max(ratios.max(), 1 / ratios.min()), most=1.5)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # They are read from each result's notes.
    every, count = [*map(int, sys.argv[1:]), *(1, 300)[len(sys.argv) - 1 :]]
    heading("Simulated epidemics")
    simulated_epidemics(count)
    heading("Outbreaks")
    outbreaks()
    heading("Public surveillance series")
    real_series(every)
