"""Problems: a model to build, its parameters, and the data that it should explain."""

from .noise import Gaussian, NegativeBinomial, Poisson
from .observation import Observation
from .outliers import HeavyTailed
from .problem import Problem
from .reporting import Delay
from .surveys import Binomial

__all__ = ["Binomial", "Delay", "Gaussian", "HeavyTailed", "NegativeBinomial", "Observation", "Poisson", "Problem"]
