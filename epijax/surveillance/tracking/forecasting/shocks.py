"""The noise of a forecast, part of which all places share."""

from typing import NamedTuple, Protocol

import numpy as np

from ....support.types import AnyArray

_TAIL = 5  # Degrees of freedom.


class Normals(Protocol):
    def normal(self, *, size: tuple[int, ...]) -> np.ndarray: ...


class Correlated(NamedTuple):
    """One place's standard normal draws. Every place has its own copy of `shared`, from the same seed."""

    own: np.random.Generator
    shared: np.random.Generator
    correlation: float

    def normal(self, *, size: tuple[int, ...]) -> np.ndarray:
        shared = np.sqrt(self.correlation) * self.shared.normal(size=size)
        return shared + np.sqrt(1 - self.correlation) * self.own.normal(size=size)

    def split(self, count: int) -> list["Correlated"]:
        """Streams of which none depends on how much another has drawn."""
        pairs = zip(self.own.spawn(count), self.shared.spawn(count), strict=True)
        return [Correlated(own, shared, self.correlation) for own, shared in pairs]


class Shocks(NamedTuple):
    """Noise of variance 1: `first` is (2, draw, origin), and `later` is (step, draw, origin)."""

    first: AnyArray
    later: AnyArray

    @classmethod
    def drawn(cls, rng: Normals, steps: int, draws: int, origins: int) -> "Shocks":
        """Each path is calm or rough throughout, so is Student's t. A longer horizon changes no earlier step."""
        roughness = np.sqrt((_TAIL - 2) / np.sum(rng.normal(size=(_TAIL, draws, origins)) ** 2, axis=0))
        first = rng.normal(size=(2, draws, origins))
        return cls(first, roughness * rng.normal(size=(steps, draws, origins)))
