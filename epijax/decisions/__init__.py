"""Decisions about an epidemic: whom to vaccinate, which scenario is better, and what that turns on."""

from .allocate import allocate
from .allocation import Allocation
from .compare import Comparison, compare
from .sensitivity import prcc, sobol_indices

__all__ = ["Allocation", "Comparison", "allocate", "compare", "prcc", "sobol_indices"]
