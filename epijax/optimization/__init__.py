"""Global, bounded minimisation by gradients."""

from .minimize import Minimum, minimize

__all__ = ["Minimum", "minimize"]
