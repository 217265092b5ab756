"""The largest table that is read."""

from simstudy.errors import InputError

MOST_BYTES = 256 * 2**20
MOST_COLUMNS = 5_000
MOST_CELLS = 30_000_000


def check_bytes(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name}: a data file may hold at most {MOST_BYTES // 2**20} MB, once unpacked"
        )


def check_shape(rows: int, columns: int, name: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{name}: {columns:,} columns are more than the {MOST_COLUMNS:,} allowed")
    if rows * columns > MOST_CELLS:
        raise InputError(f"{name}: a table may hold at most {MOST_CELLS:,} cells")
