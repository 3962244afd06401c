"""From data to parameters: problems, fits, posteriors and forecasts. numpyro and optax load only once used."""

from .filtering import Filtered, particle_filter
from .fitting import Fit, fit
from .forecasting import Forecast, forecast, predictive
from .inference import Posterior, infer
from .loading import load
from .problems import Binomial, Delay, Gaussian, HeavyTailed, NegativeBinomial, Observation, Poisson, Problem

__all__ = [
    "Binomial",
    "Delay",
    "Filtered",
    "Fit",
    "Forecast",
    "Gaussian",
    "HeavyTailed",
    "NegativeBinomial",
    "Observation",
    "Poisson",
    "Posterior",
    "Problem",
    "fit",
    "forecast",
    "infer",
    "load",
    "particle_filter",
    "predictive",
]
