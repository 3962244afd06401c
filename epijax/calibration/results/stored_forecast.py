"""A forecast as a NetCDF file.

The draws and the data each have a row for a target, a group and a time. The first two are numbers, which point into the
lists of labels in the JSON of the attribute "described".
"""

import json
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...support.files import PathLike
from .netcdf import write_dataset
from .stored import check_format

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "epijax forecast"
FORMAT_VERSION = 1


def write_forecast(path: PathLike, draws: pd.DataFrame, observed: pd.Series, lengths: pd.Series | None) -> None:
    variables: dict[str, Any] = {"draws": (("ahead", "draw"), draws.to_numpy()), "draw": ("draw", draws.columns)}
    variables["observed"] = ("past", observed.to_numpy())
    if lengths is not None:
        variables["lengths"] = ("ahead", lengths.reindex(draws.index).to_numpy())
    described: dict[str, Any] = {"time": draws.index.names[-1]}
    for rows, index in (("ahead", draws.index), ("past", observed.index)):
        variables[f"{rows}_time"] = (rows, index.get_level_values(-1).to_numpy())
        for level in ("target", "group"):
            codes, labels = pd.factorize(index.get_level_values(level))
            variables[f"{rows}_{level}"] = (rows, codes)
            described[f"{rows}_{level}"] = labels.tolist()
    write_dataset(path, variables, FORMAT, FORMAT_VERSION, described)


def forecast_parts(dataset: "xr.Dataset") -> tuple[pd.DataFrame, pd.Series, pd.Series | None]:
    """What `write_forecast` was given."""
    check_format(dataset.attrs["format"], dataset.attrs["version"], FORMAT, FORMAT_VERSION)
    described = json.loads(dataset.attrs["described"])

    def index_of(rows: str) -> pd.MultiIndex:
        names = [f"{rows}_{level}" for level in ("target", "group")]
        labels = [pd.Index(described[name])[dataset[name].to_numpy()] for name in names]
        times = dataset[f"{rows}_time"].to_numpy()
        return pd.MultiIndex.from_arrays([*labels, times], names=["target", "group", described["time"]])

    ahead = index_of("ahead")
    draws = pd.DataFrame(dataset["draws"].to_numpy(), ahead, pd.Index(dataset["draw"].to_numpy(), name="draw"))
    lengths = pd.Series(dataset["lengths"].to_numpy(), ahead) if "lengths" in dataset else None
    return draws, pd.Series(dataset["observed"].to_numpy(), index_of("past")), lengths
