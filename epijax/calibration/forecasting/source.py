"""How a result from a higher layer lets `forecast` continue it."""

import abc
from collections.abc import Callable

from ...models import Model
from .result import Forecast


class Continuable(abc.ABC):
    @abc.abstractmethod
    def _forecast(
        self, horizon: float, scenario: Callable[[Model], Model] | None, noise: bool, draws: int, seed: int
    ) -> Forecast: ...
