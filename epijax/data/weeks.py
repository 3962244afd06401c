"""Epidemiological weeks, each dated by its last day."""

import re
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


def _last_day(text: str, system: str) -> date | None:
    from epiweeks import Week

    if not (match := _YEAR_AND_WEEK.fullmatch(text)):
        return None
    try:
        return Week(int(match[1]), int(match[2]), "cdc" if system == "mmwr" else "iso").enddate()
    except ValueError:
        return None
