"""Growth rates r, which the data fix whatever the generation time, and how they map to Rt and to later reports.

    1 / R = Σ_τ g[τ] exp(-r τ)

Wallinga and Lipsitch (2007). How generation intervals shape the relationship between growth rates and reproductive
numbers. Proceedings of the Royal Society B 274, 599-604.
"""

import numpy as np

from ..kernels import mean_of
from ..place import Setting
from ..variances import WEEK

_GROWTH_IN_A_GENERATION = np.linspace(-6, 12, 721)


class Growth:
    """Conversions for one generation time and delay.

    Attributes:
        block: the data's steps in one of the law's, which is a week unless they are longer. `days` is its length.
    """

    def __init__(self, setting: Setting) -> None:
        from scipy.special import logsumexp

        generation = setting.kernels.generation
        self._setting = setting
        self.block = max(WEEK // setting.grid.step, 1)
        self.days = self.block * setting.grid.step
        self._rates = _GROWTH_IN_A_GENERATION / mean_of(generation)
        self._log_rts = -np.asarray(logsumexp(-np.outer(self._rates, np.arange(generation.size)), 1, generation))

    def rate(self, log_rt: np.ndarray, import_rt: np.ndarray) -> np.ndarray:
        """That of all infections, the imported among them."""
        return np.interp(np.log(np.exp(log_rt) + import_rt), self._log_rts, self._rates)

    def log_rt(self, rate: np.ndarray) -> np.ndarray:
        return np.interp(rate, self._rates, self._log_rts)

    def responses(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The change in log reports over so many steps: (step, lag) for each x now, and (step, step) for each r.

        The renewal equation is linearised about constant infections, and so that it is exact for steady growth.
        """
        window = self._setting.window()
        lags = window.lags
        generation = window.generation @ window.interpolation / window.generation.sum()
        reporting = window.reporting.sum(axis=0) @ window.interpolation / window.reporting.sum()
        inputs = np.eye(lags + steps)
        x = inputs[:lags]
        now = reporting @ x
        rows = []
        for rate in inputs[lags:]:
            new = generation[1:] @ x[:-1] + rate * mean_of(generation) * self._setting.grid.step
            x = np.vstack([new / (1 - generation[0]), x[:-1]])
            rows.append(reporting @ x - now)
        return np.array(rows)[:, :lags], np.array(rows)[:, lags:]
