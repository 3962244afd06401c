"""Evaluating a function on very many points."""

from .reducers import Best, Histogram, Profile, Summary
from .sweep import sweep

__all__ = ["Best", "Histogram", "Profile", "Summary", "sweep"]
