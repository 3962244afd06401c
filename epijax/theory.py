"""The theorems of Melo and Santos as functions. docs/theory.md gives the equations."""

from .analysis.final_size_map import FinalSizeMap
from .analysis.two_groups import comparable, coupling, estimate_coupling, unobserved_bounds

__all__ = ["FinalSizeMap", "comparable", "coupling", "estimate_coupling", "unobserved_bounds"]
