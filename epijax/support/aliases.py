"""Stand-ins for the names that a file format cannot hold, or that are already in use there."""

import re
from collections.abc import Callable, Collection, Iterable

_LONGEST_STAND_IN = 40


def aliases(
    names: Iterable[str],
    is_allowed: Callable[[str], bool],
    reserved: Collection[str] = (),
    fold: Callable[[str], str] = str,
) -> dict[str, str]:
    """A distinct key for each name: the name itself wherever it can be. Keys are compared after `fold`."""
    keys = dict.fromkeys(names, "")
    taken = set(map(fold, reserved))
    for name in keys:
        if name and is_allowed(name) and fold(name) not in taken:
            keys[name] = name
            taken.add(fold(name))
    for name in [name for name, key in keys.items() if not key]:
        plain = re.sub(r"\W", "_", name).strip("_")[:_LONGEST_STAND_IN] or "unnamed"
        while fold(plain) in taken:
            plain += "_"
        keys[name] = plain
        taken.add(fold(plain))
    return keys


def unused(name: str, taken: Collection[str]) -> str:
    """A name of our own making, with underscores added until it is none of the user's."""
    while name in taken:
        name += "_"
    return name
