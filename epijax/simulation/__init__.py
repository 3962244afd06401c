"""Integrating a model in time."""

from .simulate import simulate
from .status import Status
from .trajectory import Trajectory

__all__ = ["Status", "Trajectory", "simulate"]
