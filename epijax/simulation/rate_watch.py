"""Looking at each step's end for a flow's rate that has turned negative."""

from typing import Any

import equinox as eqx
import jax
from jax import Array, lax

from ..models import Model
from ..models.validity import RateRange, declared_numbers
from ..support.types import PyTree
from .layouts import StateLayout


class RateWatch(eqx.Module):
    """It watches the `doubtful_numbers` at these places, in a model whose Steps are held."""

    _layout: StateLayout[Any] = eqx.field(static=True)
    _places: tuple[int, ...] = eqx.field(static=True)
    _held: Model | None

    def __init__(self, layout: StateLayout[Any], places: tuple[int, ...], held: Model) -> None:
        self._layout = layout
        self._places = places
        self._held = jax.tree.map(_without_derivative, held) if places else None

    def __call__(self, so_far: RateRange, t: Array, state: PyTree, is_counted: Array) -> RateRange:
        """A step of no length must not be counted: it may lie between two jumps at one time, or after the run's end."""
        if self._held is None:
            return so_far
        dynamics = self._layout.dynamics
        counts = self._layout.named(lax.stop_gradient(state))
        numbers = declared_numbers(dynamics, dynamics.at(self._held, lax.stop_gradient(t), counts), counts)
        return so_far.including([numbers[place] for place in self._places], is_counted)


def _without_derivative(leaf: PyTree) -> PyTree:
    return lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf
