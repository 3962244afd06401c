"""Figures. Results are described as charts, and only `render` touches matplotlib."""

from .plot import plot

__all__ = ["plot"]
