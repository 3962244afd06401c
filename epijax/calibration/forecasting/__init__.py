"""Predicted reports: past, future and what-if."""

from .predict import forecast, predictive
from .result import Forecast

__all__ = ["Forecast", "forecast", "predictive"]
