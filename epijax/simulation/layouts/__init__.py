"""How the solvers hold a model's state. Each layout reads the same list of transitions."""

from ...models.dynamics import Dynamics
from .base import Equations, Layout, Slope
from .separate import Separate
from .stacked import Stacked

__all__ = ["Equations", "Layout", "Separate", "Slope", "Stacked", "layout_for"]

_MOST_SEPARATE_STAGES = 8


def layout_for(dynamics: Dynamics) -> Layout:
    """The layout that suits a model's size."""
    return (Separate if len(dynamics.stages.keys) <= _MOST_SEPARATE_STAGES else Stacked)(dynamics)
