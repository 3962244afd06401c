"""What a study or a fit hands to the command line."""

import dataclasses
from typing import Any

import pandas as pd


@dataclasses.dataclass(frozen=True)
class Report:
    """`text` is printed in order, a paragraph or a table at a time. The rest is written to files.

    With a `failure`, the command says it and ends in an error.
    """

    text: list[str | pd.DataFrame]
    result: dict[str, Any]
    figures: dict[str, Any]
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    failure: str | None = None


def side_by_side(rows: dict[str, Any]) -> pd.DataFrame:
    """A table from (printed, computed) pairs by name."""
    return pd.DataFrame(rows, index=["printed", "computed"], dtype=float).T
