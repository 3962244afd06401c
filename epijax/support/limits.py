"""Refusing at once a request that could never be met. The limits on counts are far above what real models need."""

import contextlib
import os

MOST_DRAWS = 10_000_000  # Also of samples and of particles.
MOST_WORKERS = 100_000  # Chains, starts and replicates.
MOST_STEPS = 10_000_000  # Also of output times.
MOST_DAYS = 1_000_000  # Of a delay, or of a forecast's horizon.


def available_memory() -> float:
    """The bytes of this machine's memory, or of a lower cap on this process."""
    sizes = []
    with contextlib.suppress(AttributeError, ImportError, ValueError):  # Windows has neither.
        import resource

        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    return min((size for size in sizes if size > 0), default=16e9)


def require_memory(what: str, floats: float, remedy: str) -> None:
    """Refuse a result that would take over half of the memory, as it is copied at least once on its way."""
    if (size := 8 * floats) > (allowed := available_memory() / 2):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and the limit is half of this machine's memory, "
            f"{allowed / 1e9:,.1f} GB. {remedy}"
        )
