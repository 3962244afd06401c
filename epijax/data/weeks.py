"""Epidemiological weeks, each dated by its last day."""

import re
import warnings
from collections.abc import Sequence
from datetime import date

import numpy as np

from ..support.messages import fold
from .dates import WEEK_DATE

_YEAR_AND_WEEK = re.compile(r"((?:1[89]|2[01])\d\d)(?:\.0)?(?:[-/_ ]?W|[-/_ ]|(?=\d\d$))(\d\d?)(?:\.0)?", re.I)
WEEK_SYSTEMS = ("mmwr", "iso")


def is_week(text: str) -> bool:
    return bool(_YEAR_AND_WEEK.fullmatch(text))


def parse_weeks(texts: Sequence[str], weeks: str | None, title: str) -> tuple[np.ndarray, str]:
    """The last day of each week, or NaT, and the system of weeks used.

    The system is `weeks`, or the one that the column's `title` names, or the one in which every week 53 exists,
    or ISO for weeks written in its notation.
    """
    ends = {system: [_last_day(text, system) for text in texts] for system in WEEK_SYSTEMS}
    failures = {system: days.count(None) for system, days in ends.items()}
    system = weeks or next((system for system in ends if re.search(rf"\b{system}", fold(title))), None)
    if system is None and failures["mmwr"] != failures["iso"]:
        system = min(failures, key=failures.__getitem__)
    if system is None and not any(map(WEEK_DATE.fullmatch, texts)):
        raise ValueError(
            f'{title!r} could hold either kind of week. Pass weeks="mmwr" (Sunday to Saturday, as at the US CDC) '
            'or weeks="iso" (Monday to Sunday).'
        )
    system = system or "iso"
    return np.array(ends[system], dtype="datetime64[D]"), f"{system.upper()} weeks"


def warn_of_calendar_years(ends: np.ndarray, rows: np.ndarray) -> None:
    """Warn of a week about New Year that carries the calendar's year in place of its own, and so lies a year out."""
    dated = np.flatnonzero(~np.isnat(ends))
    dated = dated[np.diff(ends[dated].astype(int), prepend=-(10**6)) != 0]
    weeks = ends[dated].astype(int) // 7
    present = set(weeks.tolist())
    # Weeks that end from 24 December to 10 January.
    days_into_year = (ends[dated] - ends[dated].astype("datetime64[Y]")).astype(int)
    for place in np.flatnonzero((days_into_year < 10) | (days_into_year >= 357)):
        week = weeks[place]
        beside = weeks.take([place - 1, place + 1], mode="clip")
        is_alone = len(present) > 2 and present.isdisjoint({week - 2, week - 1, week + 1, week + 2})
        for moved in (week - 53, week - 52, week + 52, week + 53):
            is_between = sorted(beside - moved) == [-1, 1]
            fills_a_gap = moved not in present and not present.isdisjoint({moved - 1, moved + 1})
            if is_between or (is_alone and fills_a_gap):
                warnings.warn(
                    f"Row {rows[dated[place]]} is read as the week that ends on {ends[dated[place]]}, a year from "
                    "the weeks around it. About New Year a week's own year can differ from the calendar's: 1 January "
                    "2022 is in week 52 of 2021. If so, correct the year.",
                    stacklevel=5,
                )
                return


def _last_day(text: str, system: str) -> date | None:
    from epiweeks import Week

    if not (match := _YEAR_AND_WEEK.fullmatch(text)):
        return None
    try:
        return Week(int(match[1]), int(match[2]), "cdc" if system == "mmwr" else "iso").enddate()
    except ValueError:
        return None
