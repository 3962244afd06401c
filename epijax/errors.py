"""How bad input and failed solves are reported."""

import difflib
import numbers
from collections.abc import Iterable


class SolveError(ValueError):
    """A solve, fit or chain failed. The message gives the cause and the remedy."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> ValueError:
    """The error for a misspelt name, with the nearest match and the full choice."""
    options = [str(option) for option in known]
    by_lower_case = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(options) or '(there are none)'}.")


def require_count(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
