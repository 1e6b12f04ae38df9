"""The quick way through a long table: Arrow's CSV reader, for blocks in which every line is a whole row of numbers."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from plumb_vio.recordings.stamps import LATEST_NS
from plumb_vio.records import Array


def read_plain_rows(
    text: str, delimiter: str, width: int, picked: Sequence[int], unit_ns: int
) -> tuple[Array, Array] | None:
    """The stamps and numbers in the `picked` columns, or None if any line is something else."""
    first_line = text[: text.find("\n")]
    first_cells = first_line.split(delimiter)
    names = [str(index) for index in range(len(first_cells))]
    if len(first_cells) < width or any(cell.strip() for cell in first_cells[width:]):
        return None
    stamp, *others = (names[index] for index in picked)
    is_whole = unit_ns == 1 and first_cells[picked[0]].isdigit()
    try:
        table = csv.read_csv(
            pa.BufferReader(text.encode()),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=2 * len(text) + 64),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types={stamp: pa.int64() if is_whole else pa.string(), **dict.fromkeys(others, pa.float64())},
                include_columns=[stamp, *others],
                null_values=[],
                decimal_point="," if delimiter != "," and "," in first_line else ".",
            ),
        )
        cells = _whole(table[stamp])
        stamps_ns = _values(cells, np.int64) if is_whole else _from_decimals(cells, unit_ns)
    except pa.ArrowException:
        return None
    if not ((stamps_ns >= 0) & (stamps_ns < LATEST_NS)).all():
        return None
    numbers = np.empty((len(stamps_ns), len(others)))
    for index, name in enumerate(others):
        numbers[:, index] = _values(_whole(table[name]), np.float64)
    return stamps_ns, numbers


def _from_decimals(cells: pa.Array, unit_ns: int) -> Array:
    """A decimal with as many places as the unit has zeros is stored as whole nanoseconds, in two 64-bit words."""
    decimals = compute.replace_substring(cells, ",", ".").cast(pa.decimal128(38, len(str(unit_ns)) - 1), safe=False)
    low, high = np.frombuffer(decimals.buffers()[1], np.int64, 2 * len(decimals)).reshape(-1, 2).T
    return np.where(high == 0, low, -1)


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _values(column: pa.Array, dtype: type) -> Array:
    """Arrow's own conversion would import pandas."""
    return np.frombuffer(column.buffers()[1], dtype, len(column))
