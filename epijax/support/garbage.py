"""Holding back Python's garbage collector while objects are made by the hundred thousand, as in imports and traces."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Whoever turns the collector off turns it on again, so this may be nested, and used on several threads."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
