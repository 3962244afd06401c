"""`epijax track`: from its options to Rt, a forecast and a hub file."""

import argparse
import csv
from pathlib import Path
from typing import Any

import pandas as pd

from ..calibration import forecast
from ..plotting.tracking import tracked as tracked_sheet
from ..support.messages import abridged
from ..support.report import Report
from ..surveillance import track
from ..surveillance.outbreak.counts import looks_cumulative
from .reading import read_file


def track_file(args: argparse.Namespace) -> Report:
    if args.cases is not None and args.deaths is not None:
        raise ValueError("track takes one count: give --cases or --deaths, not both.")
    if not args.forecast and (args.reference_date or args.target):
        raise ValueError("--reference-date and --target describe a forecast. Add --forecast DAYS.")
    read = read_file(args)
    ((kind, counts),) = read.counts.items()
    counts = counts.loc[args.start : args.end]
    if counts.empty:
        raise ValueError("There are no counts between --start and --end.")
    is_cumulative = read.cumulative
    if is_cumulative is None:
        verdicts = [looks_cumulative(own.dropna()) for _, own in pd.DataFrame(counts).items() if own.max() > 0]
        is_cumulative = 2 * sum(verdicts) > len(verdicts)
    other = "--daily" if is_cumulative else "--cumulative"
    account = f"The counts are read as {'running totals' if is_cumulative else 'new events'}"
    account += f", judged from their shape; if not, pass {other}." if read.cumulative is None else "."

    assumed = {
        name: getattr(args, name) for name in ("latency", "infectious_days", "immunity_days", "reported", "delay")
    }
    population = _population(args.population, counts)
    try:
        tracked = track(counts, population=population, cumulative=is_cumulative, **assumed)
    except ValueError as error:
        raise ValueError(
            str(error).replace("cumulative=True", "--cumulative").replace("reported=", "--reported ")
        ) from None
    latest, tables, ahead = tracked.summary().iloc[:, :6], {"track": tracked.to_pandas()}, None
    text: list[str | pd.DataFrame] = [
        read.account,
        account,
        f"Assumed: {args.latency:g} days latent, {args.infectious_days:g} infectious and "
        f"{args.immunity_days:g} immune; a share of {args.reported:g} is reported, {args.delay:g} days after "
        "becoming infectious. Rt depends on these.",
        f"On {tracked.counts.index[-1]:%Y-%m-%d}, with 95% intervals:",
        latest.round(2),
    ]
    if args.forecast:
        ahead = forecast(tracked, args.forecast, seed=args.seed)
        reference = args.reference_date or tracked.counts.index[-1]
        target = args.target or (kind if args.by else None)
        hub = ahead.to_hubverse(reference_date=reference, target=target, location=args.location)
        tables["forecast"] = hub.set_index("reference_date")
        last = ahead.quantile([0.025, 0.5, 0.975]).groupby("group", sort=False).tail(1).droplevel("target")
        text += ["The last report of the forecast:", last.set_axis(["lower", "median", "upper"], axis=1).round()]
    result = {"read": read.detected, "cumulative": is_cumulative, "assumed": assumed, "latest": latest}
    return Report(text, result, {"track": tracked_sheet(tracked, None, ahead)}, tables)


def _population(given: str, counts: Any) -> Any:
    """A number, or from a table: its column of places is the one that holds the most of theirs."""
    try:
        return float(given)
    except ValueError:
        if not Path(given).is_file():
            raise ValueError(f"--population {given!r} is neither a number nor a file.") from None
    if counts.ndim == 1:
        raise ValueError("A file of populations needs --by COLUMN. For one place, give --population a number.")
    try:
        table = pd.read_csv(given, sep=None, engine="python", dtype=str, keep_default_na=False, encoding="utf-8-sig")
    except (pd.errors.ParserError, pd.errors.EmptyDataError, csv.Error, UnicodeError) as error:
        raise ValueError(f"Cannot read {given} as a table in UTF-8: {error}.") from None
    table = table.rename(columns=str.strip).apply(lambda column: column.str.strip())
    places = max(table, key=lambda name: table[name].isin(counts.columns).sum())
    others = [name for name in table if name != places]
    sizes = [name for name in others if name.lower() == "population"] or others
    if len(sizes) != 1:
        raise ValueError(
            f"{given} needs a column of places and one called population, but has {abridged(table.columns)}."
        )
    own = table[table[places].isin(counts.columns)].set_index(places)[sizes[0]]
    if missing := [place for place in counts.columns if place not in own.index]:
        raise ValueError(f"{given} has no row for {abridged(missing)}. Add them, or choose places with --where.")
    if own.index.has_duplicates:
        raise ValueError(f"{given} has several rows for {own.index[own.index.duplicated()][0]}. Keep one.")
    if bad := list(own[~own.str.fullmatch(r"\d+(\.\d*[eE]\+?\d+|[eE]\+?\d+|\.0)?")]):
        raise ValueError(f"{given} has the population {bad[0]!r}. Write whole numbers, without separators.")
    return own.astype(float)
