"""Reading and reshaping surveillance data. Nothing here needs JAX or the rest of the package."""

from .new_york import new_york_counts
from .series import centred_mean, to_cumulative, to_increments, to_weekly

__all__ = ["centred_mean", "new_york_counts", "to_cumulative", "to_increments", "to_weekly"]
