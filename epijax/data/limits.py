"""The sizes past which a file is refused, set well above any real surveillance file."""

MAX_FILE_BYTES = 1_000_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 200_000_000
MAX_COLUMNS = 20_000


def check_bytes(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB. Split the file.")


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"The table spans {rows:,} rows and {columns:,} columns, over the limit of {MAX_CELLS:,} cells or "
            f"{MAX_COLUMNS:,} columns. Split it, or delete stray cells."
        )
