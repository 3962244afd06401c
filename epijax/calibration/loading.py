"""Reading back what `Fit.save` and `Posterior.save` wrote."""

import json
from pathlib import Path
from typing import Any

from ..support.files import PathLike
from .fitting.result import fit_from_json
from .inference.posterior import posterior_from_netcdf
from .problems import Problem


def load(path: PathLike, problem: Problem | None = None) -> Any:
    """A saved `Fit` or `Posterior`. Estimates and summaries need no `problem`; models, plots and forecasts do."""
    with Path(path).open("rb") as file:
        is_netcdf = file.read(4) == b"\x89HDF"
    try:
        if is_netcdf:
            return posterior_from_netcdf(path, problem)
        return fit_from_json(json.loads(Path(path).read_bytes()), problem)
    except (json.JSONDecodeError, UnicodeError, AttributeError, KeyError, OSError, TypeError) as error:
        raise ValueError(f"Cannot load {path}: it is damaged, or is not a fit or posterior saved by epijax.") from error
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}.") from None
