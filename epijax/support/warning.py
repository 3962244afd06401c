"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import warnings
from pathlib import Path

import equinox

# equinox calls a module's constructor for us.
_PACKAGES = (Path(__file__).parent.parent, Path(equinox.__file__).parent)


def warn(*sentences: str | None) -> None:
    """One warning of all the sentences that are not empty, if there are any."""
    if not (message := " ".join(filter(None, sentences))):
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and any(map(Path(frame.f_code.co_filename).is_relative_to, _PACKAGES)):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
