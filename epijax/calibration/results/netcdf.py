"""A posterior as a NetCDF file.

Each parameter is a variable of its own name or, if NetCDF cannot hold that, of a stand-in. The attribute "parameters"
is JSON that maps names to variables. In version 1 it was the names, joined by spaces.
"""

import io
import json
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...support.aliases import aliases
from ...support.files import PathLike, atomic_path
from .arviz import DRAW_DIMENSIONS, parameter_dataset
from .stored import check_format

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "epijax posterior"
FORMAT_VERSION = 2
_STAT = "stat:"
_VERSION_1_STATS = ("stat:diverging", "stat:energy", "stat:n_steps")
_NETCDF_NAME = re.compile(r"(?!_)\w[^/]{0,50}(?<! )")  # NetCDF keeps a leading underscore for itself.


class StoredPosterior(NamedTuple):
    """What is stored. `data` is the fingerprint of the problem's data."""

    samples: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    method: str
    dt: float
    data: str
    interrupted: bool
    stochastic: bool


def write_netcdf(path: PathLike, record: StoredPosterior, groups: Sequence[str | int] | None) -> None:
    stats = {_STAT + name: (DRAW_DIMENSIONS, values) for name, values in record.stats.items()}
    keys = aliases(record.samples, _is_netcdf_name, reserved=[*DRAW_DIMENSIONS, *stats])
    samples = {keys[name]: draws for name, draws in record.samples.items()}
    labels = groups and [_printable(group) for group in groups]
    dataset = parameter_dataset(samples, labels).assign(stats)
    dataset.attrs = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "method": record.method,
        "dt": record.dt,
        "data": record.data,
        "interrupted": int(record.interrupted),
        "stochastic": int(record.stochastic),
        "parameters": json.dumps(keys),
    }
    _write(path, dataset)


def write_dataset(path: PathLike, variables: Mapping[str, Any], name: str, version: int, described: object) -> None:
    """Any other result. What is `described` is stored as JSON, which can hold labels that NetCDF cannot."""
    import xarray as xr

    attrs = {"format": name, "version": version, "described": json.dumps(described)}
    _write(path, xr.Dataset(variables, attrs=attrs))


def _write(path: PathLike, dataset: "xr.Dataset") -> None:
    """By way of memory, since HDF5 can crash the process if a write to the disk fails."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        dataset.dump_to_store(H5NetCDFStore(file, mode="w"))
    with atomic_path(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def read_netcdf(dataset: "xr.Dataset") -> StoredPosterior:
    attrs = dataset.attrs
    check_format(attrs.get("format"), attrs.get("version", 0), FORMAT, FORMAT_VERSION)
    keys = _version_1_keys(dataset) if attrs["version"] == 1 else json.loads(attrs["parameters"])
    samples = {name: dataset[key].to_numpy() for name, key in keys.items()}
    stats = {
        str(key).removeprefix(_STAT): values.to_numpy() for key, values in dataset.items() if key not in keys.values()
    }
    flags = (attrs.get("interrupted", False), attrs.get("stochastic", attrs["method"] == "pmmh"))
    return StoredPosterior(samples, stats, attrs["method"], float(attrs["dt"]), attrs["data"], *map(bool, flags))


def _version_1_keys(dataset: "xr.Dataset") -> dict[str, str]:
    joined = dataset.attrs["parameters"]
    stats = _VERSION_1_STATS if dataset.attrs["method"] == "nuts" else ()
    variables = [str(name) for name, variable in dataset.variables.items() if variable.dims[:2] == DRAW_DIMENSIONS]
    names = _in_joined_order([name for name in variables if name not in stats], joined + " ")
    if names is None:
        if overwritten := [name for name in stats if name in joined]:
            raise ValueError(f"the sampler's statistic was saved over the parameter {overwritten[0]!r}; infer it again")
        raise KeyError(joined)
    return {name: name for name in names}


def _in_joined_order(names: list[str], text: str) -> list[str] | None:
    """The order in which the names, each followed by a space, make up the text. A name may hold spaces too."""
    attempts = [([], names, text)]
    while attempts:
        placed, left, rest = attempts.pop()
        if not left and not rest:
            return placed
        for name in reversed(left):
            if rest.startswith(name + " "):
                attempts.append(([*placed, name], [other for other in left if other != name], rest[len(name) + 1 :]))
    return None


def _is_netcdf_name(name: str) -> bool:
    return name.isprintable() and _NETCDF_NAME.fullmatch(name) is not None


def _printable(label: str | int) -> str | int:
    return ascii(label)[1:-1] if isinstance(label, str) and re.search("[\0\ud800-\udfff]", label) else label
