"""From data to parameters: problems, fits, posteriors and forecasts. numpyro and optax load only once used."""

from .fitting import Fit, fit
from .forecasting import Forecast, forecast, predictive
from .inference import Posterior, infer
from .loading import load
from .problems import Delay, Gaussian, NegativeBinomial, Observation, Poisson, Problem

__all__ = [
    "Delay",
    "Fit",
    "Forecast",
    "Gaussian",
    "NegativeBinomial",
    "Observation",
    "Poisson",
    "Posterior",
    "Problem",
    "fit",
    "forecast",
    "infer",
    "load",
    "predictive",
]
