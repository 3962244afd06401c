"""Running a model by chance: event by event, or in multinomial steps."""

from .ensemble import Ensemble
from .simulate import simulate_stochastic

__all__ = ["Ensemble", "simulate_stochastic"]
