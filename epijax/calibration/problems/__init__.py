"""Problems: a model to build, its parameters, and the data that it should explain."""

from .noise import Gaussian, NegativeBinomial, Poisson
from .observation import Observation
from .problem import Problem
from .reporting import Delay

__all__ = ["Delay", "Gaussian", "NegativeBinomial", "Observation", "Poisson", "Problem"]
