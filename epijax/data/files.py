"""Opening a file of any supported kind as a grid of text cells."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..support.files import PathLike
from . import limits
from .delimited import DelimitedText
from .parquet import ParquetTable
from .workbook import Worksheet

Grid = DelimitedText | Worksheet | ParquetTable

_ZIP_SIGNATURE = b"PK\x03\x04"
_PARQUET_SIGNATURE = b"PAR1"


@contextmanager
def open_grid(
    path: PathLike, encoding: str | None, sheet: str | int | None, expected: Sequence[str] = ()
) -> Iterator[Grid]:
    """Open `path` by its content, whatever its extension. A ValueError inside the block gains the file's name."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is a {type(path).__name__}. Give the path of a CSV, TSV, xlsx or Parquet file.")
    file = Path(path).expanduser()
    if not file.exists():
        remedy = "Download it first." if "://" in str(path) else "Check its name and folder."
        raise FileNotFoundError(f"There is no file {str(path)!r}. {remedy}")
    if file.is_dir():
        raise ValueError(f"path={str(path)!r} is a folder. Give a file in it.")
    try:
        yield _load(file, encoding, sheet, expected)
    except ValueError as error:
        error.args = (f"{file.name}: {error}",)
        raise


def _load(file: Path, encoding: str | None, sheet: str | int | None, expected: Sequence[str]) -> Grid:
    limits.check_bytes(file.stat().st_size, limits.MAX_FILE_BYTES, "The file")
    data = file.read_bytes()
    if data.startswith(_ZIP_SIGNATURE):
        return Worksheet(data, sheet)
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but this is not a workbook. Leave it out.")
    if data.startswith(_PARQUET_SIGNATURE) and not data[4:5].decode("latin-1").isprintable():
        return ParquetTable(data)
    return DelimitedText(data, encoding, expected)
