"""Reading and reshaping surveillance data. Nothing here needs JAX or the rest of the package."""

from .contacts import read_contacts
from .counts import read_counts
from .new_york import new_york_counts
from .series import centred_mean, to_cumulative, to_increments, to_weekly

__all__ = [
    "centred_mean",
    "new_york_counts",
    "read_contacts",
    "read_counts",
    "to_cumulative",
    "to_increments",
    "to_weekly",
]
