"""From reported counts to estimates: the fit of one file, and a group that is under-reported."""

from .unobserved import UnobservedGroup, estimate_unobserved

__all__ = ["UnobservedGroup", "estimate_unobserved"]
