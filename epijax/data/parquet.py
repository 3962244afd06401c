"""A Parquet file as a grid of cells."""

import io
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import require_extra
from . import limits
from .cells import HEAD_ROWS, spell, tidy


class ParquetTable:
    """Its columns' names are the first row. Only the columns that are asked for are turned to text."""

    def __init__(self, data: bytes) -> None:
        arrow = require_extra("pyarrow", "A Parquet file")
        parquet = require_extra("pyarrow.parquet", "A Parquet file")
        try:
            file = parquet.ParquetFile(io.BytesIO(data))
            limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
            groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
            limits.check_bytes(
                sum(each.total_byte_size for each in groups), limits.MAX_UNPACKED_BYTES, "The unpacked table"
            )
            table = file.read()
        except (arrow.ArrowException, OSError) as error:
            raise ValueError(f"This is not a readable Parquet file ({error}). Download it again.") from None
        # pandas adds a column for an index that has no name, and a list is neither a date, a count nor a label.
        is_kept = [not (arrow.types.is_nested(each.type) or each.name.startswith("__index_")) for each in table.schema]
        self._table = table.select(np.flatnonzero(is_kept).tolist())
        self.head: list[list[str]] = _cells_of(self._table.slice(0, HEAD_ROWS - 1), None).to_numpy().tolist()
        self.detected = {"format": "Parquet"}

    def read(self, columns: Collection[int] | None = None) -> pd.DataFrame:
        """All rows. The columns that are not among `columns` are blank."""
        return _cells_of(self._table, columns)


def _cells_of(table: Any, columns: Collection[int] | None) -> pd.DataFrame:
    cells = np.full((table.num_rows + 1, table.num_columns), "", object)
    cells[0] = list(map(tidy, table.column_names))
    for position in range(table.num_columns) if columns is None else columns:
        codes, values = pd.factorize(table.column(position).to_pandas(integer_object_nulls=True))
        cells[1:, position] = np.array([*map(spell, values.tolist()), ""], object)[codes]  # A null has the code -1.
    return pd.DataFrame(cells, dtype=object)
