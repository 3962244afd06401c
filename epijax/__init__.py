"""Differentiable epidemic models in JAX: simulate, sweep, fit and forecast."""

import importlib.metadata as _metadata

from .support import precision as _precision  # noqa: F401 (it must come first)

# isort: split
from . import theory
from .analysis import (
    Equilibrium,
    FinalSize,
    equilibrium,
    final_size,
    growth_rate,
    next_generation_matrix,
    r0,
    rt,
    scale_to_r0,
)
from .calibration import (
    Binomial,
    Delay,
    Fit,
    Forecast,
    Gaussian,
    HeavyTailed,
    NegativeBinomial,
    Observation,
    Poisson,
    Posterior,
    Problem,
    fit,
    forecast,
    infer,
    load,
    predictive,
)
from .data import moving_average, new_york_counts, read_contacts, read_counts, to_cumulative, to_increments, to_weekly
from .decisions import Allocation, Comparison, allocate, compare
from .models import (
    SEIR,
    SEIRA,
    SEIRD,
    SIR,
    SIRD,
    Flow,
    Infection,
    Model,
    Pulse,
    Rate,
    Smooth,
    Step,
    ageing,
    random_walk,
)
from .optimization import Minimum, Plan, minimize
from .plotting import plot
from .simulation import Status, Trajectory, simulate
from .support.errors import SolveError
from .surveillance import UnobservedGroup, estimate_unobserved
from .sweeping import Best, Histogram, Profile, Summary, sobol_indices, sweep

__version__ = _metadata.version("epijax")

__all__ = [
    "SEIR",
    "SEIRA",
    "SEIRD",
    "SIR",
    "SIRD",
    "Allocation",
    "Best",
    "Binomial",
    "Comparison",
    "Delay",
    "Equilibrium",
    "FinalSize",
    "Fit",
    "Flow",
    "Forecast",
    "Gaussian",
    "HeavyTailed",
    "Histogram",
    "Infection",
    "Minimum",
    "Model",
    "NegativeBinomial",
    "Observation",
    "Plan",
    "Poisson",
    "Posterior",
    "Problem",
    "Profile",
    "Pulse",
    "Rate",
    "Smooth",
    "SolveError",
    "Status",
    "Step",
    "Summary",
    "Trajectory",
    "UnobservedGroup",
    "ageing",
    "allocate",
    "compare",
    "equilibrium",
    "estimate_unobserved",
    "final_size",
    "fit",
    "forecast",
    "growth_rate",
    "infer",
    "load",
    "minimize",
    "moving_average",
    "new_york_counts",
    "next_generation_matrix",
    "plot",
    "predictive",
    "r0",
    "random_walk",
    "read_contacts",
    "read_counts",
    "rt",
    "scale_to_r0",
    "simulate",
    "sobol_indices",
    "sweep",
    "theory",
    "to_cumulative",
    "to_increments",
    "to_weekly",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]  # The subpackages are private, so completion should not offer them.
