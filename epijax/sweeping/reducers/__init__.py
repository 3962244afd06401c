"""Reducers: what a sweep keeps when it does not keep every point."""

from .base import Block, Reducer
from .best import Best, Profile
from .statistics import Histogram, Summary

__all__ = ["Best", "Block", "Histogram", "Profile", "Reducer", "Summary"]
