"""Global, bounded minimisation by gradients."""

from .minimize import minimize
from .result import Minimum, Plan

__all__ = ["Minimum", "Plan", "minimize"]
