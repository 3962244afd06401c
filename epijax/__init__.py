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
    outbreak_probability,
    r0,
    rt,
    scale_to_r0,
)
from .calibration import (
    Binomial,
    Delay,
    Filtered,
    Fit,
    Forecast,
    Gaussian,
    HeavyTailed,
    NegativeBinomial,
    Observation,
    Poisson,
    Posterior,
    Problem,
    Target,
    fit,
    forecast,
    infer,
    particle_filter,
    predictive,
)
from .data import moving_average, new_york_counts, read_contacts, read_counts, to_cumulative, to_increments, to_weekly
from .decisions import Allocation, Comparison, allocate, compare, prcc, sobol_indices
from .loading import load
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
    Rollout,
    Smooth,
    Step,
    Trigger,
    ageing,
    random_walk,
)
from .optimization import Minimum, Plan, minimize
from .plotting import plot
from .simulation import Ensemble, Status, System, Trajectory, simulate, simulate_stochastic
from .support.errors import SolveError
from .surveillance import Backtest, Tracked, UnobservedGroup, backtest, estimate_unobserved, track
from .sweeping import Best, Histogram, Profile, Summary, sweep
from .tracing.disk_cache import enable_cache

__version__ = _metadata.version("epijax")

__all__ = [
    "SEIR",
    "SEIRA",
    "SEIRD",
    "SIR",
    "SIRD",
    "Allocation",
    "Backtest",
    "Best",
    "Binomial",
    "Comparison",
    "Delay",
    "Ensemble",
    "Equilibrium",
    "Filtered",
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
    "Rollout",
    "Smooth",
    "SolveError",
    "Status",
    "Step",
    "Summary",
    "System",
    "Target",
    "Tracked",
    "Trajectory",
    "Trigger",
    "UnobservedGroup",
    "ageing",
    "allocate",
    "backtest",
    "compare",
    "enable_cache",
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
    "outbreak_probability",
    "particle_filter",
    "plot",
    "prcc",
    "predictive",
    "r0",
    "random_walk",
    "read_contacts",
    "read_counts",
    "rt",
    "scale_to_r0",
    "simulate",
    "simulate_stochastic",
    "sobol_indices",
    "sweep",
    "theory",
    "to_cumulative",
    "to_increments",
    "to_weekly",
    "track",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]  # The subpackages are private, so completion should not offer them.
