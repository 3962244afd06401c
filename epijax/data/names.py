"""Matching the names that a user gives to those in a file."""

import difflib
import re
from collections.abc import Iterable, Sequence


def fold(name: str) -> str:
    """`name` in a form that ignores letter case and the choice between spaces and underscores."""
    return " ".join(name.replace("_", " ").casefold().split())


def abridged(items: Iterable[str], most: int = 8) -> str:
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def listed(names: Iterable[str], most: int = 8) -> str:
    return abridged(map(quoted, names), most)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggest(wanted: str, names: Iterable[str]) -> str:
    """A sentence that offers the names nearest to `wanted`, or else the first few."""
    by_fold = {fold(name): name for name in names if name}
    near = [name for name in by_fold if fold(wanted) in name]
    near += difflib.get_close_matches(fold(wanted), list(by_fold)[:50_000])
    if near:
        return f"Near matches: {listed(by_fold[name] for name in dict.fromkeys(near))}."
    return f"Choose from {listed(by_fold.values(), most=15)}."


def find_column(header: Sequence[str], name: object, argument: str, *, abbreviated: bool = True) -> int:
    """The position of the one column called `name`: exactly, or in another case, or by its first whole words."""
    if not isinstance(name, str):
        raise ValueError(f"{argument} has {name!r} for a column. Give one column's name, as a string.")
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
