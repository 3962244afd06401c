"""Estimating every place of a table, so that none can spoil or stop another."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ...models import Model
from ...support.errors import SolveError
from ...support.running import on_threads
from .assumptions import TrackingAssumptions
from .checks import by_note, is_sound, may_be_measured, misfits, why_untrackable
from .coverage import MOSTLY_COMPLETE, Coverage, coverage_of
from .grid import Grid
from .holidays import Holidays
from .incomplete import look_incomplete
from .place import PlaceEstimate, Setting, estimate_place
from .table import are_measurements, new_events
from .truncation import Truncation

_COUNTLESS = 1e18  # People, of whom a signal uses up none.
_DOUBT = (
    "These whole numbers are taken for people, and use up the susceptibles, which lowers the forecast and may lower "
    "Rt. If they are concentrations or rates, pass measurements=True. If they are people, pass measurements=False."
)


class Estimation(NamedTuple):
    """`places` lacks those that could not be tracked, and `notes` those of which there is nothing to say."""

    setting: Setting
    places: dict[str, PlaceEstimate]
    notes: dict[str, tuple[str, ...]]


def estimated(table: pd.DataFrame, assumptions: TrackingAssumptions, model: Model | None) -> Estimation:
    is_cumulative = assumptions.is_cumulative
    events = new_events(table, is_cumulative)
    is_measured = dict(zip(table, are_measurements(table, assumptions.is_measured), strict=True))
    room = {place: np.inf if is_measured[place] else assumptions.people[place] for place in is_measured}
    reasons = {place: why_untrackable(events[place], people, assumptions.reported) for place, people in room.items()}
    failures = {place: reason for place, reason in reasons.items() if reason}
    _require_some(table.columns, failures, ValueError)

    def estimate(place: str) -> PlaceEstimate:
        with np.errstate(all="ignore"):  # A failure is found, and named, afterwards.
            return estimate_place(setting, coverages[place], assumptions.people[place])

    with jax.enable_x64(True):  # The smoother takes differences of variances that lie many powers of ten apart.
        setting = assumptions.setting(Grid.of(pd.DatetimeIndex(table.index), is_cumulative), model)
        grid = setting.grid
        truncations = assumptions.truncations
        coverages = {
            place: coverage_of(grid, table[place].to_numpy(), is_measured[place], is_cumulative, truncations[place])
            for place in is_measured
            if place not in failures
        }
        if imported := assumptions.imported:
            coverages = {place: each.with_imports(grid, imported[place]) for place, each in coverages.items()}
        if assumptions.holidays:
            rates = [each.completed() for each in coverages.values()]
            holidays = Holidays.learnt(pd.DatetimeIndex(assumptions.holidays), grid, rates)
            setting = dataclasses.replace(setting, holidays=holidays)
        coverages = _without_incomplete(setting, coverages)
        first, *others = coverages  # The first compiles for all.
        places = dict(zip(coverages, [estimate(first), *on_threads(estimate, others)], strict=True))

    failures |= {place: "The smoother failed." for place, each in places.items() if not is_sound(each)}
    _require_some(table.columns, failures, SolveError)
    places = {place: each for place, each in places.items() if place not in failures}
    notes = {place: (*each.coverage.notes, *misfits(setting, each)) for place, each in places.items()}
    if assumptions.is_measured is None and assumptions.reported == 1 and model is None:
        notes |= {place: (*notes[place], _DOUBT) for place, each in places.items() if may_be_measured(setting, each)}
    notes |= {place: (f"Not tracked. {reason}",) for place, reason in failures.items()}
    return Estimation(setting, places, {place: notes[place] for place in table.columns if notes[place]})


def estimated_signal(table: pd.DataFrame, assumptions: TrackingAssumptions) -> Estimation:
    """Of the counts' assumptions it shares only the disease, the holidays and whether it is a running total."""
    own = dataclasses.replace(
        assumptions,
        people=dict.fromkeys(table, _COUNTLESS),
        has_own_model=False,
        is_measured=None,
        imported=None,
        series="cases",
        reported=1.0,
        delay=[1.0],
        truncations=dict.fromkeys(table, Truncation([], [])),
    )
    return estimated(table, own, None)


def _without_incomplete(setting: Setting, coverages: dict[str, Coverage]) -> dict[str, Coverage]:
    if min(each.completeness[-1].mean() for each in coverages.values()) < MOSTLY_COMPLETE:
        return coverages
    grid = setting.grid
    holidays = setting.holidays.factors(grid.dates, grid.step)
    verdicts = look_incomplete([each.completed() / holidays for each in coverages.values()], grid.step)
    note = "The last report is so low that it looks incomplete, and is left out."
    if all(each.completeness.min() == 1 for each in coverages.values()):
        note += " For late reports, give truncation=."
    pairs = zip(coverages.items(), verdicts, strict=True)
    return {place: each.without_last(note) if is_low else each for (place, each), is_low in pairs}


def _require_some(places: pd.Index, failures: dict[str, str], error: type[Exception]) -> None:
    if len(failures) == len(places):
        reasons = by_note({place: (reason,) for place, reason in failures.items()}, len(places) == 1)
        raise error(" ".join(reasons) or "counts has no columns.")
