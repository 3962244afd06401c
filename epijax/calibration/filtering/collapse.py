"""What each report did to a filter, and what to say when one leaves it no particles."""

from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import SolveError
from ..problems.coverage import ALL_GROUPS
from ..problems.objective import Objective
from .bootstrap import Verdict
from .sensors import due_at

_FEWEST_EFFECTIVE = 2.0
_LOWEST_SHARE = -30.0  # Particles that tie as the least wrong keep the sample size up, but explain nothing.


def log_mean_exp(values: Any) -> np.ndarray:
    """Along the first axis."""
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(values, axis=0) - np.log(len(values))


def report_table(objective: Objective, verdicts: Verdict, times: np.ndarray) -> pd.DataFrame:
    """A row for each report, from verdicts over (replicate, time, sensor)."""
    replicates, *shape = verdicts.shares.shape
    so_far = log_mean_exp(np.cumsum(verdicts.shares.reshape(replicates, -1), axis=1))
    before = np.append(0.0, so_far[:-1])
    with np.errstate(invalid="ignore"):
        # Once the likelihood is zero it has no increments, and the replicates' own are shown.
        shares = np.where(np.isfinite(before), so_far - before, log_mean_exp(verdicts.shares).ravel())
    columns = {
        "expected": verdicts.expected.mean(axis=0),
        "log_likelihood": shares.reshape(shape),
        "ess": verdicts.ess.mean(axis=0),
        "highest": verdicts.highest.max(axis=0),
        "order": np.arange(shares.size).reshape(shape),
    }
    tables = {}
    for number, reports in enumerate(objective.reports):
        due = due_at(reports, times)
        own = {name: values[due, number] for name, values in columns.items()}
        if not reports.source.noise.is_count:
            own["highest"] = np.full(due.size, np.inf)  # Such noise can give a report where none is expected.
        tables[reports.target, reports.group] = pd.DataFrame(
            {"observed": reports.values, "weight": reports.weights} | own, reports.index
        )
    return pd.concat(tables, names=["target", "group"])


def collapse_in(table: pd.DataFrame, particles: int) -> str | None:
    """What to say if a report leaves next to no particles."""
    if table["log_likelihood"].hasnans:
        key, row = _earliest(table[table["log_likelihood"].isna()])
        raise SolveError(
            f"The noise gives NaN for {_described(key, row)}. Check its parameters, and that it allows for a mean of "
            "exactly 0, as in jnp.sqrt(mean + 1e-9)."
        )
    is_extinct = (table["observed"] * table["weight"] > 0) & (table["highest"] <= 0)
    is_unexplained = table["log_likelihood"] < _LOWEST_SHARE * table["weight"] - 1
    is_collapsed = is_extinct | is_unexplained | (table["ess"] < min(_FEWEST_EFFECTIVE, particles / 2))
    if is_collapsed.any():
        collapsed = table[is_collapsed]
        key, row = _earliest(collapsed)
        later = f", and at {len(collapsed) - 1} later" * (len(collapsed) > 1)
        opening = f"The filter collapsed at {_described(key, row)}{later}, so its result is unreliable."
        if row["highest"] <= 0:
            return (
                f"{opening} No particle had anything to report. Try more particles or other parameters, or keep the "
                "infection from dying out: more of it in initial, or imports, as in ej.Flow('S', 'I', 1e-6). "
                "If the report is an early one, shorten dt or leave it out: nobody moves twice in one step."
            )
        return (
            f"{opening} The particles expected {row['expected']:.4g}, and {row['ess']:.2g} of {particles:,} were left "
            "in effect. Try more particles, parameters nearer the data, or wider noise, such as ej.NegativeBinomial(k) "
            "or noise= on a flow. If the report is wrong, make it NaN."
        )
    return None


def _earliest(table: pd.DataFrame) -> tuple[Any, pd.Series]:
    return next(table.sort_values("order").iterrows())


def _described(key: Any, row: pd.Series) -> str:
    target, group, when = key
    label = target if group == ALL_GROUPS else f"{target}[{group}]"
    day = f"{when:%Y-%m-%d}" if isinstance(when, pd.Timestamp) else f"day {when:g}"
    return f"the report of {row['observed']:g} {label!r} on {day}"
