"""What stored fits and posteriors share: a format with a version, and a problem that is not stored with them."""

from ...optimization.names import Names
from ...support.warning import warn
from ..problem import Problem, specification_of, with_step


def check_format(name: object, version: int, expected: str, newest: int) -> None:
    if name != expected:
        raise ValueError(f"it is not an {expected}")
    if not 1 <= version <= newest:
        raise ValueError(f"its format has version {version}, and this epijax reads up to {newest}; upgrade epijax")


def attached(problem: Problem | None, names: Names, dt: float, data: str, is_stochastic: bool) -> Problem | None:
    """The user's problem at the stored step, if it has the stored parameters. `data` is the stored fingerprint."""
    if problem is None:
        return None
    specification = specification_of(problem)
    if specification.space.names.stated.shapes != names.shapes:
        raise ValueError(
            f"it holds {names.labels}, but the problem's parameters are {specification.space.names.stated.labels}"
        )
    if problem.stochastic != is_stochastic:
        raise ValueError(f"it came from a problem with stochastic={is_stochastic}, and this one has not")
    if is_stochastic and (specification.dt or 0.0) != dt:
        raise ValueError(f"it came from a problem with dt={dt or None}, which is part of a stochastic model")
    if specification.fingerprint != data:
        warn("The problem's data or start are not those that the stored estimates came from. Fit it again.")
    return with_step(problem, dt)
