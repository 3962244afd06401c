"""Reading the user's file as the options say."""

import argparse
import dataclasses
import re
from typing import Any

import pandas as pd

from ..data import read_counts
from ..data.selection import AllBut
from .versions import latest_and_earlier

_DAY_FIRST = {"day first": True, "month first": False}
_KEYWORDS = ("aggregate", "dayfirst", "weeks", "decimal", "missing", "encoding", "sheet")


@dataclasses.dataclass(frozen=True)
class Reading:
    """What a file holds.

    Attributes:
        counts: for "cases", "deaths" or both, a Series by date, or a DataFrame with a column for each group.
        cumulative: whether they are running totals, or None if only their shape can tell.
        detected: how the file is written.
        account: the same as a sentence.
        truncation: with `--as-of`, the earlier versions or the line list, as `track` takes them.
    """

    counts: dict[str, Any]
    cumulative: bool | None
    detected: dict[Any, Any]
    account: str
    truncation: Any


def read_file(args: argparse.Namespace, known_by: pd.Timestamp | None = None) -> Reading:
    """`args` has the options for reading, and `by` and `as_of` if the command has those.

    No version is used that is dated after `known_by`, which by default is `--end`.
    """
    columns = {kind: column for kind in ("cases", "deaths") if (column := getattr(args, kind)) is not None}
    if not columns:
        raise ValueError(
            f"Say what to {args.command}: --cases COLUMN, --deaths COLUMN or both. If the file has one count, or a "
            "row for each case, leave out COLUMN."
        )
    is_line_list = args.aggregate == "count"
    if is_line_list and args.cumulative:
        raise ValueError("--aggregate count gives new events, not running totals. Leave out --cumulative.")
    if is_line_list and any(columns.values()):
        raise ValueError("--aggregate count counts rows, so give --cases or --deaths no column. See also --date.")
    options = {name: getattr(args, name) for name in _KEYWORDS}
    options["where"] = _filters(args.where) or None
    options["date"] = args.date[0] if args.date and len(args.date) == 1 else args.date
    options["by"] = getattr(args, "by", None)
    if as_of := getattr(args, "as_of", None):
        options["by"] = [as_of, args.by] if args.by else as_of
    try:
        counts = {kind: read_counts(args.file, column or None, **options) for kind, column in columns.items()}
    except ValueError as error:
        raise ValueError(_with_flags(str(error), has_by="by" in args)) from None
    if len({each.attrs["value_column"] for each in counts.values()}) < len(counts):
        raise ValueError("--cases and --deaths give the same counts. Name a column for each, or leave one out.")
    truncation = None
    for kind, each in counts.items() if as_of else ():
        dayfirst = _DAY_FIRST.get(each.attrs["date_order"], args.dayfirst)
        try:
            counts[kind], truncation = latest_and_earlier(each, is_line_list, args.end, known_by or args.end, dayfirst)
        except ValueError as error:
            raise ValueError(_with_flags(str(error), has_by=True)) from None
        counts[kind].attrs = each.attrs
    for kind, each in counts.items():
        if as_of and each.ndim == 1:
            each.name = columns[kind]
        if each.ndim == 1 and not columns[kind]:
            each.name = kind

    detected = {key: value for key, value in next(iter(counts.values())).attrs.items() if key != "value_column"}
    read = "; ".join(f"{str(key).replace('_', ' ')} {value!r}" for key, value in detected.items())
    is_cumulative = False if is_line_list else args.cumulative
    return Reading(counts, is_cumulative, detected, f"Read {args.file.name}: {read}.", truncation)


def _filters(pairs: list[tuple[str, str]]) -> dict[str, list[str] | AllBut]:
    """A column whose name ends in "!" was written with !=."""
    given: dict[str, list[str]] = {}
    for column, value in pairs:
        given.setdefault(column, []).append(value)
    excluded = {column.removesuffix("!"): values for column, values in given.items() if column.endswith("!")}
    kept = {column: values for column, values in given.items() if not column.endswith("!")}
    return kept | {column: AllBut(values, kept.get(column, [])) for column, values in excluded.items()}


def _with_flags(message: str, has_by: bool) -> str:
    """A message from the reader, with its keywords spelt as options."""
    message = message.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--no-dayfirst")
    if not has_by:
        message = re.sub(r"(,| or)? by=\S*", "", message)
    message = message.replace("value=", "--cases or --deaths ")
    return (
        re.sub(rf"\b({'|'.join((*_KEYWORDS, 'where', 'date', 'by'))})=", r"--\1 ", message)
        .replace("  ", " ")
        .replace(" ,", ",")
    )
