"""Decisions about an epidemic: whom to vaccinate, and which scenario is better."""

from .allocate import allocate
from .allocation import Allocation
from .compare import Comparison, compare

__all__ = ["Allocation", "Comparison", "allocate", "compare"]
