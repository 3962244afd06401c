"""Compartments, flows, transmission and schedules: what a model is, apart from how it is solved."""

from .builtin import SEIR, SEIRA, SEIRD, SIR, SIRD
from .flows import Flow, Infection
from .model import Model
from .schedules import Rate, Smooth, Step, random_walk

__all__ = [
    "SEIR",
    "SEIRA",
    "SEIRD",
    "SIR",
    "SIRD",
    "Flow",
    "Infection",
    "Model",
    "Rate",
    "Smooth",
    "Step",
    "random_walk",
]
