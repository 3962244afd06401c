"""Differentiable epidemic models in JAX."""

import os

import jax

# A population of 47 million does not fit float32.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from .errors import SolveError
from .models import SEIR, SEIRA, SEIRD, SIR, SIRD, Flow, Infection, Model, Rate, Smooth, Step, random_walk
from .simulation import Status, Trajectory, simulate
from .sweeping import Best, Histogram, Profile, Summary, sobol_indices, sweep
from .analysis import FinalSize, final_size, growth_rate, next_generation_matrix, r0, rt, scale_to_r0
from . import theory
from .data import *
__version__="0.1.0"
from .calibration import *
