"""Telling the code that is being traced how often it will run, so that it can weigh compiling against running."""

import contextlib
import contextvars
from collections.abc import Iterator

CALLS_IN_A_SEARCH = 1000  # About the fewest that an optimiser or a sampler makes.

_calls = contextvars.ContextVar("epijax_expected_calls", default=1)


@contextlib.contextmanager
def expecting_calls(count: int) -> Iterator[None]:
    token = _calls.set(count)
    try:
        yield
    finally:
        _calls.reset(token)


def expected_calls() -> int:
    return _calls.get()
