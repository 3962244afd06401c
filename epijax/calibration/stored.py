"""What stored fits and posteriors share: a format with a version, and a problem that is not stored with them."""

from typing import Any

from .problems.problem import Problem, objective_of, with_step
from .space import Names


def check_format(name: Any, version: Any, expected: str, newest: int) -> None:
    if name != expected:
        raise ValueError(f"it is not an {expected}")
    if not 1 <= version <= newest:
        raise ValueError(f"its format has version {version}, and this epijax reads up to {newest}; upgrade epijax")


def attached(problem: Problem | None, names: Names, dt: float) -> Problem | None:
    """The user's problem at the stored step, if it has the stored parameters."""
    if problem is None:
        return None
    if (own := objective_of(problem).space.names).shapes != names.shapes:
        raise ValueError(f"it holds {names.labels}, but the problem's parameters are {own.labels}")
    return with_step(problem, dt)
