"""Rt, infections and forecasts from counts, by filtering a compartmental model whose transmission drifts."""

from .result import Tracked
from .track import track

__all__ = ["Tracked", "track"]
