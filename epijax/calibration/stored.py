"""What stored fits and posteriors share: a format with a version, and a problem that is not stored with them."""

import warnings
from typing import Any

from ..optimization.space import Names
from .problems.problem import Problem, objective_of, with_step


def check_format(name: Any, version: Any, expected: str, newest: int) -> None:
    if name != expected:
        raise ValueError(f"it is not an {expected}")
    if not 1 <= version <= newest:
        raise ValueError(f"its format has version {version}, and this epijax reads up to {newest}; upgrade epijax")


def attached(problem: Problem | None, names: Names, dt: float, data: str, is_stochastic: bool) -> Problem | None:
    """The user's problem at the stored step, if it has the stored parameters. `data` is the stored fingerprint."""
    if problem is None:
        return None
    objective = objective_of(problem)
    if objective.space.names.shapes != names.shapes:
        raise ValueError(f"it holds {names.labels}, but the problem's parameters are {objective.space.names.labels}")
    if objective.is_stochastic != is_stochastic:
        raise ValueError(f"it came from a problem with stochastic={is_stochastic}, and this one has not")
    if is_stochastic and (objective.dt or 0.0) != dt:
        raise ValueError(f"it came from a problem with dt={dt or None}, which is part of a stochastic model")
    if objective.fingerprint != data:
        message = "The problem's data or start are not those that the stored estimates came from. Fit it again."
        warnings.warn(message, stacklevel=4)
    return with_step(problem, dt)
