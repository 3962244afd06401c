"""Best-fitting parameters, and what the data can tell about them."""

from .fit import fit
from .result import Fit

__all__ = ["Fit", "fit"]
