"""`fit_with_rivals`: a fit, and the other modes that explain the same data."""

from ..optimization.search import Search
from .engines.ode.modes import ProfiledShare, RivalModes
from .engines.ode.objective import Objective
from .problem import Problem, specification_of
from .results import Fit

# Fewer than ej.fit's, as the profile adds starts of its own.
_SAMPLES = 256
_STARTS = 4


def fit_with_rivals(problem: Problem, along: ProfiledShare, seed: int) -> tuple[Fit, RivalModes]:
    """For a deterministic problem. It leaves any warning about the parameters to its caller."""
    modes = RivalModes(Objective.of(specification_of(problem)), along, Search(seed, _SAMPLES, _STARTS))
    return Fit._of(modes.estimate, problem), modes
