"""Matching the names that a user gives to those in a file."""

import re
from collections.abc import Sequence

from ..support.messages import fold, listed, near_matches


def suggest(wanted: str, names: Sequence[str]) -> str:
    """A sentence that offers the names nearest to `wanted`, or else the first few."""
    if near := near_matches(wanted, names):
        return f"Near matches: {listed(near)}."
    return f"Choose from {listed(filter(None, dict.fromkeys(names)), most=15)}."


def find_column(header: Sequence[str], name: object, argument: str, *, abbreviated: bool = True) -> int:
    """The position of the one column called `name`: exactly, or in another case, or by its first whole words."""
    if not isinstance(name, str):
        raise ValueError(f"{argument} must name one column, as a string, not {name!r}.")
    first_words = re.compile(re.escape(name.strip()) + " ", re.IGNORECASE)
    rules = [name.__eq__, lambda title: fold(title) == fold(name)] + [first_words.match] * abbreviated
    for matches in rules:
        found = [position for position, title in enumerate(header) if matches(title)]
        if len(found) == 1:
            return found[0]
        if found:
            titles = listed(header[position] for position in found)
            raise ValueError(f"{argument}={name!r} fits several columns: {titles}. Give the full name, or rename one.")
    raise ValueError(f"{argument}={name!r} is not a column. {suggest(name, header)}")


def natural_order(label: str) -> list[str | int]:
    """A sort key that puts "5-9" before "10-14"."""
    return [int(part) if position % 2 else part for position, part in enumerate(re.split(r"(\d+)", label))]
