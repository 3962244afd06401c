"""`epijax fit`: from its options to a study of the user's file."""

import argparse
import dataclasses
import re

from ..data import read_counts
from ..support.report import Report
from ..surveillance import outbreak

_READING = ("aggregate", "dayfirst", "weeks", "decimal", "missing", "encoding", "sheet")


def fit_file(args: argparse.Namespace) -> Report:
    columns = {kind: column for kind in ("cases", "deaths") if (column := getattr(args, kind)) is not None}
    if not columns:
        raise ValueError(
            "Say what to fit: --cases COLUMN, --deaths COLUMN or both. If the file has one count, leave out COLUMN."
        )
    where: dict[str, list[str]] = {}
    for column, value in args.where:
        where.setdefault(column, []).append(value)
    options = {name: getattr(args, name) for name in _READING}
    options |= {"where": where or None, "date": args.date[0] if args.date and len(args.date) == 1 else args.date}
    try:
        series = {kind: read_counts(args.file, column or None, **options) for kind, column in columns.items()}
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from None
    if len({each.name for each in series.values()}) < len(series):
        raise ValueError("--cases and --deaths give the same counts. Name a column for each, or leave one out.")
    for kind, each in series.items():
        each.name = each.name if columns[kind] else kind

    counts = {kind: outbreak.prepare(each, args.cumulative, args.start, args.end) for kind, each in series.items()}
    settings = vars(args) | {"interventions": args.intervention}
    assumed = outbreak.Assumptions(
        **{field.name: settings[field.name] for field in dataclasses.fields(outbreak.Assumptions)}
    )
    sampling = {"draws": args.draws, "warmup": args.draws, "target_accept": args.target_accept}
    report = outbreak.run(
        counts, assumed, sampling if args.posterior or args.forecast else None, args.forecast, args.seed
    )
    detected = {key: value for key, value in next(iter(series.values())).attrs.items() if key != "value_column"}
    read = "; ".join(f"{str(key).replace('_', ' ')} {value!r}" for key, value in detected.items())
    return dataclasses.replace(
        report, text=[f"Read {args.file.name}: {read}.", *report.text], result=report.result | {"read": detected}
    )


def _with_flags(message: str) -> str:
    """A message from the reader, with its keywords spelt as options."""
    message = message.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--no-dayfirst")
    message = re.sub(r"(,| or)? by=\S*", "", message).replace("value=", "--cases or --deaths ")
    return re.sub(rf"\b({'|'.join((*_READING, 'where', 'date'))})=", r"--\1 ", message).replace("  ", " ")
