"""Integrating a model in time."""

from .simulate import simulate
from .status import Status
from .stochastic import Ensemble, simulate_stochastic
from .system import System
from .trajectory import Trajectory

__all__ = ["Ensemble", "Status", "System", "Trajectory", "simulate", "simulate_stochastic"]
