"""Reading and reshaping surveillance data. Nothing here needs JAX or knows of models."""

from .contacts import read_contacts
from .counts import read_counts
from .new_york import new_york_counts
from .series import moving_average, to_cumulative, to_increments, to_weekly

__all__ = [
    "moving_average",
    "new_york_counts",
    "read_contacts",
    "read_counts",
    "to_cumulative",
    "to_increments",
    "to_weekly",
]
