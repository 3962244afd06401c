"""Posteriors, by numpyro."""

from .infer import infer
from .posterior import Posterior

__all__ = ["Posterior", "infer"]
