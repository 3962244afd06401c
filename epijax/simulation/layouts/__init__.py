"""How the solvers hold a model's state. Each layout reads the same list of transitions."""

from ...models.dynamics import Dynamics
from .base import Equations, Layout, Slope
from .separate import Separate
from .stacked import Stacked

__all__ = ["Equations", "Layout", "Separate", "Slope", "Stacked", "layout_for"]

_MOST_SEPARATE_STAGES = 12  # Apart, they run up to twice as fast, but each adds to the wait for a gradient.


def layout_for(dynamics: Dynamics) -> Layout:
    """The layout that suits a model's size."""
    return (Separate if len(dynamics.stages.keys) <= _MOST_SEPARATE_STAGES else Stacked)(dynamics)
