"""What every engine does."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jax import Array

from ...models import Model
from ...optimization.search import Search
from ..estimates import Estimate, Pointwise, Prediction, Sample
from ..observation import Params, Reports
from ..specification import Specification

Scenario = Callable[[Model], Model]


class Sampling(NamedTuple):
    """The options of `infer`."""

    method: str | None
    chains: int
    draws: int
    warmup: int
    target_accept: float


class Engine(abc.ABC):
    """`draws` have a row of parameters each."""

    specification: Specification

    @abc.abstractmethod
    def with_step(self, dt: float | None) -> Self:
        """The engine at a step that a fit chose, or None for the most accurate."""

    @abc.abstractmethod
    def with_particles(self, particles: int | None) -> Self: ...

    @abc.abstractmethod
    def loss(self, params: Params) -> Array: ...

    @abc.abstractmethod
    def numpyro_model(self, observed: bool) -> None: ...

    @abc.abstractmethod
    def fit(self, search: Search) -> Estimate: ...

    @abc.abstractmethod
    def profile(self, estimate: Estimate, level: float) -> pd.DataFrame: ...

    @abc.abstractmethod
    def fitted_table(self, point: np.ndarray) -> pd.DataFrame:
        """Each report beside what is expected of it."""

    @abc.abstractmethod
    def sample(self, estimate: Estimate | None, search: Search, options: Sampling) -> Sample:
        """The posterior, starting from an estimate or from a search of its own."""

    @abc.abstractmethod
    def draws_about(self, estimate: Estimate, count: int, rng: np.random.Generator) -> np.ndarray:
        """A quick stand-in for the posterior."""

    @abc.abstractmethod
    def pointwise(self, draws: np.ndarray, rng: np.random.Generator) -> Pointwise: ...

    @abc.abstractmethod
    def predict(self, draws: np.ndarray, rng: np.random.Generator) -> Prediction:
        """The data's own reports, along runs from t = 0."""

    @abc.abstractmethod
    def changes_past(self, scenario: Scenario, params: Params) -> bool:
        """Whether a forecast under the scenario has another past than the one that was reported."""

    @abc.abstractmethod
    def forecast(
        self, future: Sequence[Reports], scenario: Scenario, draws: np.ndarray, count: int, rng: np.random.Generator
    ) -> Prediction:
        """At most `count` draws of the future reports."""
