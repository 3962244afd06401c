"""Calendar dates in their many spellings. The order of day and month is settled for a whole column at once."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

# English, Spanish, Portuguese, French, Italian, German and Dutch, without accents. Any unique prefix is accepted.
_MONTHS = (
    "january enero janeiro janvier gennaio januar januari",
    "february febrero fevereiro fevrier febbraio februar februari",
    "march marzo marco mars marz mrz maart mrt",
    "april abril avril aprile",
    "may mayo maio mai maggio mei",
    "june junio junho juin giugno juni",
    "july julio julho juillet luglio juli",
    "august agosto aout augustus",
    "september septiembre setembro septembre settembre",
    "october octubre outubro octobre ottobre oktober",
    "november noviembre novembro novembre",
    "december diciembre dezembro decembre dicembre dezember",
)
_TIME = re.compile(
    r"(?:T|,? |_)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?(?: ?[A-Z]{1,4})?(?: ?[-+][\d:]+)?$"
)
_WEEKDAY = r"(?:[^\W\d]+\.?,? )??"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_NAME = r"(?P<month>[^\W\d_]{3,})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_GAP = r"(?:[-/., ]{0,2}| de | of )"
_SPELLINGS = [
    re.compile(spelling, re.IGNORECASE)
    for spelling in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日Z]?",
        r"(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        rf"{_WEEKDAY}(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}\.?",
        rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
        rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}",
        rf"(?P<year>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}",
    )
]
WEEK_DATE = re.compile(r"(\d{4})[-/ ]?W(\d\d?)", re.IGNORECASE)
_EXCEL_SERIAL = re.compile(r"([2-6]\d{4})(?:[.,]\d+)?")  # 1954 to 2091
_EXCEL_EPOCH = date(1899, 12, 30)


def is_date(text: str) -> bool:
    """Whether `text` has the shape of a date or an ISO week. It may still be impossible, like 30 February."""
    return bool(_match(_without_time(text)) or WEEK_DATE.fullmatch(text))


def is_serial(text: str) -> bool:
    """Whether `text` could be a date as Excel stores it."""
    return bool(_EXCEL_SERIAL.fullmatch(text))


def parse_dates(texts: Sequence[str], dayfirst: bool | None) -> tuple[np.ndarray, str]:
    """The day of each text, or NaT, and the order in which they were read. Times and time zones are dropped."""
    positions: dict[str, int] = {}
    codes = [positions.setdefault(_without_time(text), len(positions)) for text in texts]
    days = list(positions)
    matches = [_match(day) for day in days]
    numeric = [match for match in matches if match and "first" in match.re.groupindex]
    if numeric:
        dayfirst = _is_dayfirst(numeric) if dayfirst is None else dayfirst
        order = "day first" if dayfirst else "month first"
    elif example := next(filter(None, matches), None):
        order = "year first" if example["month"].isdecimal() else "month names"
    else:
        order = "Excel serial numbers"
    # A bare number among written dates is a slip, not a serial number.
    parsed = [match and _to_date(match, bool(dayfirst)) for match in matches] if any(matches) else map(_serial, days)
    return np.array(list(parsed), dtype="datetime64[D]")[np.array(codes, dtype=int)], order


def _without_time(text: str) -> str:
    return _TIME.sub("", text) if ":" in text else text


def _match(text: str) -> re.Match[str] | None:
    if 6 <= len(text) <= 50:
        for spelling in _SPELLINGS:
            if (match := spelling.fullmatch(text)) and _month_number(match.groupdict().get("month", "1")) is not None:
                return match
    return None


def _month_number(month: str) -> int | None:
    if month.isdecimal():
        return int(month)
    prefix = unicodedata.normalize("NFD", month.lower()).encode("ascii", errors="ignore").decode()
    numbers = [number for number, names in enumerate(_MONTHS, 1) if f" {prefix}" in f" {names}"]
    return numbers[0] if len(numbers) == 1 else None


def _to_date(match: re.Match[str], dayfirst: bool) -> date | None:
    if "first" not in match.re.groupindex:
        return _checked(*match.group("year", "month", "day"))
    month, day = ("second", "first") if dayfirst else ("first", "second")
    return _checked(*match.group("year", month, day))


def _checked(year: str, month: str, day: str) -> date | None:
    century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900  # as strptime does
    try:
        result = date(century + int(year), _month_number(month) or 0, int(day))
    except ValueError:
        return None
    return result if 1500 <= result.year < 2200 else None


def _serial(text: str) -> date | None:
    match = _EXCEL_SERIAL.fullmatch(text)
    return _EXCEL_EPOCH + timedelta(int(match[1])) if match else None


def _is_dayfirst(matches: list[re.Match[str]]) -> bool:
    """The order under which more of the dates exist."""
    day_first, month_first = ([_to_date(match, order) for match in matches] for order in (True, False))
    failures = day_first.count(None), month_first.count(None)
    _refuse_year_first(matches, day_first if failures[0] <= failures[1] else month_first)
    differing = [(match[0], a, b) for match, a, b in zip(matches, day_first, month_first, strict=True) if a != b]
    if failures[0] != failures[1] or not differing:
        return failures[0] <= failures[1]
    if certain := [(text, a) for text, a, b in differing if not (a and b)]:
        needs_day, needs_month = (next(text for text, a in certain if bool(a) is order) for order in (True, False))
        raise ValueError(
            f"{needs_day!r} has the day first and {needs_month!r} the month. "
            "Pass dayfirst=True or dayfirst=False to find the rows to correct."
        )
    text, a, b = differing[0]
    raise ValueError(f"{text!r} could be {a} or {b}. Pass dayfirst=True for the first, dayfirst=False for the second.")


def _refuse_year_first(matches: list[re.Match[str]], year_last: list[date | None]) -> None:
    """20/03/01, 20/03/02, ... also read as 20 March of successive years. Their span gives them away."""
    if all(len(match[0]) == len("yy/mm/dd") and len(match["year"]) == 2 for match in matches):
        year_first = [day for match in matches if (day := _checked(*match.group("first", "second", "year")))]
        usual = [day for day in year_last if day]
        if usual and len(year_first) == len(matches) and max(year_first) - min(year_first) < max(usual) - min(usual):
            raise ValueError(
                f"{matches[0][0]!r} may begin with its year. If so, write years with four digits. "
                "If not, pass dayfirst=True or dayfirst=False."
            )
