"""The result of `infer`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...models import Model
from ...optimization.space import Names
from ...support.display import Tabulated
from ...support.errors import require_level
from ...support.files import PathLike
from ..diagnostics import convergence
from ..draws import over_draws
from ..estimates import Sample
from ..problem import Problem, specification_of, with_step
from .arviz import to_arviz
from .netcdf import StoredPosterior, read_netcdf, write_netcdf
from .stored import attached

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Tabulated):
    """Draws from a problem's posterior.

    Attributes:
        samples: for each parameter, an array (chain, draw, ...).
        stats: NUTS's "diverging", "energy" and "n_steps" at each draw. SVI has none. PMMH has "accepted".
        method: "nuts", "svi" or, for a stochastic problem, "pmmh".
        dt: the fixed step, which agreed with a far finer one on a sample of the draws. For a stochastic
            problem it is the problem's own, or 0 for exact events.
        problem: the problem, with that step. It is None if the posterior was loaded without one.
    """

    samples: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    method: str
    dt: float
    problem: Problem | None
    _data: str

    @classmethod
    def _of(cls, sample: Sample, problem: Problem | None) -> "Posterior":
        specification = specification_of(problem)
        samples = specification.space.names.unpack(sample.draws)
        stepped = problem and with_step(problem, sample.dt)
        return cls(samples, sample.stats, sample.method, sample.dt, stepped, specification.fingerprint)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, sd and central interval. After NUTS also "ess", "r_hat" and "divergences".

        Args:
            level: the probability of the credible interval.
        """
        draws = self._flat
        lower, upper = np.quantile(draws, require_level(level), axis=(0, 1))
        mean = draws.mean(axis=(0, 1))
        sd = draws.std(axis=(0, 1), ddof=1)
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        if self.method == "nuts":
            columns |= convergence(draws) | {"divergences": int(self.stats["diverging"].sum())}
        if self.method == "pmmh":
            columns |= convergence(draws)
        return pd.DataFrame(columns, index=self._names.labels)

    def map(self, fn: Callable[[Model], Any]) -> Any:
        """A function of the model at every draw, as one batch: an array (chain, draw, ...), or a dict of them.

        Example:
            `posterior.map(ej.r0)`, or `posterior.map(lambda model: ej.final_size(model)["D"])`

        Args:
            fn: a JAX function of one model.
        """
        specification = specification_of(self.problem)
        return over_draws(lambda params: fn(specification.model(params)), self._names, self._flat)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each (chain, draw) and a column for each parameter's element, which `sweep` takes as points."""
        index = pd.MultiIndex.from_product(map(range, self._flat.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(self._flat.reshape(len(index), -1), index=index, columns=self._names.labels)

    def to_arviz(self, *, seed: int = 0) -> Any:
        """For ArviZ: the draws and their statistics, the data, its pointwise log-likelihood and predictive draws.

        Args:
            seed: for the predictive draws.
        """
        return to_arviz(self.problem, self._flat, self.stats, seed)

    def save(self, path: PathLike) -> None:
        """Write the draws as NetCDF, for `ej.load`. The problem is code, and is not stored.

        Args:
            path: the file.
        """
        groups = None if self.problem is None else specification_of(self.problem).groups
        record = StoredPosterior(self.samples, self.stats, self.method, self.dt, self._data)
        write_netcdf(path, record, groups)

    @property
    def _names(self) -> Names:
        return Names.of({name: draws[0, 0] for name, draws in self.samples.items()})

    @property
    def _flat(self) -> np.ndarray:
        return self._names.pack(self.samples, next(iter(self.samples.values())).shape[:2])

    def _headline(self) -> str:
        chains, draws, _ = self._flat.shape
        diverged = f", {self.stats['diverging'].sum()} divergences" if "diverging" in self.stats else ""
        return f"Posterior by {self.method.upper()}: {chains} × {draws} draws{diverged}; 95% intervals"

    def _table(self) -> pd.DataFrame:
        return self.summary().drop(columns="divergences", errors="ignore")


def posterior_from_netcdf(dataset: "xr.Dataset", problem: Problem | None) -> Posterior:
    record = read_netcdf(dataset)
    bare = Posterior(record.samples, record.stats, record.method, record.dt, None, record.data)
    return dataclasses.replace(bare, problem=attached(problem, bare._names, bare.dt, bare._data, bare.method == "pmmh"))
