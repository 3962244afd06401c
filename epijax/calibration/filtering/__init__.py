"""Stochastic problems: their likelihood by a particle filter, and the fits, posteriors and forecasts built on it."""

from .result import Filtered
from .run import particle_filter

__all__ = ["Filtered", "particle_filter"]
