"""`epijax fit`: from its options to a study of the user's file."""

import argparse
import dataclasses

from ..plotting.outbreak import fit_and_course
from ..support.report import Report
from ..surveillance import outbreak
from .reading import read_file


def fit_file(args: argparse.Namespace) -> Report:
    read = read_file(args)
    counts = {kind: outbreak.prepare(each, read.cumulative, args.start, args.end) for kind, each in read.counts.items()}
    settings = vars(args) | {"interventions": args.intervention}
    assumed = outbreak.Assumptions(
        **{field.name: settings[field.name] for field in dataclasses.fields(outbreak.Assumptions)}
    )
    sampling = {"draws": args.draws, "warmup": args.draws, "target_accept": args.target_accept}
    report = outbreak.run(
        counts, assumed, sampling if args.posterior or args.forecast else None, args.forecast, args.seed
    )
    return dataclasses.replace(
        report,
        text=[read.account, *report.text],
        result=report.result | {"read": read.detected},
        figures=report.figures | {"fit": fit_and_course(report.figures["fit"], report.tables["course"])},
    )
