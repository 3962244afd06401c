"""Melo and Santos's estimate of one group's cases from its deaths and from a well-reported neighbour."""

from .estimate import UnobservedGroup, estimate_unobserved

__all__ = ["UnobservedGroup", "estimate_unobserved"]
