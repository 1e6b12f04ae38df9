"""Stamped rows of text, as datasets, editors and spreadsheets save them."""

import csv
import re
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.files import Source, one_line, read_text
from plumb_vio.records import Array

MAX_TABLE_BYTES = 2**29
_MAX_TITLE_LINES = 20
_DATA_ROW = re.compile(r"""[\s,;|"']*[-+]?\d[\d.eE+-]*["']?(\s*[,;\t|]|\s+["']?[-+]?\.?\d|\s+\S+\.\w+\s*$)""")


@dataclass(frozen=True)
class Table:
    source: Source
    header: list[str]  # of the columns after the stamp; empty if the file has none
    line_numbers: list[int]
    stamps_ns: Array
    cells: list[list[str]]  # the columns after the stamp
    in_seconds: bool  # how the stamps were written
    cut_off: InputError | None  # if the file ends inside a row, which was left out

    def numbers(self) -> Array:
        """The cells as (n, columns) numbers. A comma inside a cell is a decimal comma."""
        numbers = np.empty((len(self.cells), len(self.cells[0])))
        for index, row in enumerate(self.cells):
            try:
                numbers[index] = [float(cell.replace(",", ".")) for cell in row]
            except ValueError as error:
                line = self.line_numbers[index]
                raise InputError(f"{self.source}, line {line}: {one_line(error)}. Mend or remove that row.") from error
        return numbers


def read_table(source: Source, columns: int) -> Table:
    """Each row's stamp and the next `columns` cells. Stamps are nanoseconds, or seconds if they are that small."""
    lines = [(number, line) for number, line in enumerate(read_text(source, MAX_TABLE_BYTES).split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(" \t,;|\"'")]
    titles = next((index for index, (_, line) in enumerate(lines) if _DATA_ROW.match(line)), len(lines))
    body = [(number, line) for number, line in lines[titles:] if not line.lstrip(' "').startswith("#")]
    if not body or sum(not line.startswith("#") for _, line in lines[:titles]) > _MAX_TITLE_LINES:
        raise InputError(f"{source} has no rows that begin with a time stamp. Check the file, or copy it again.")
    delimiter = next((mark for mark in ";\t|," if mark in body[0][1].strip()), " ")
    header = _split(lines[titles - 1][1], delimiter) if titles else []
    margin = next(index for index, cell in enumerate([*_split(body[0][1], delimiter), "end"]) if cell)
    rows = [_split(line, delimiter)[margin:] for _, line in body]
    width, cut_off = max(len(rows[0]), columns + 1), None
    if len(rows) > 1 and len(rows[-1]) < width:
        cut_off = InputError(f"{source} is cut off in line {body[-1][0]}. Copy it again, or remove that row.")
        del rows[-1], body[-1]
    for (number, _), row in zip(body, rows, strict=True):
        if len(row) <= columns or len(row) > width:
            raise InputError(f"{source}, line {number}: {len(row)} columns, not {width}. Mend or remove that row.")
    stamps_ns, in_seconds = _stamps(source, [(number, row[0]) for (number, _), row in zip(body, rows, strict=True)])
    cells = [row[1 : columns + 1] for row in rows]
    return Table(source, header[margin + 1 :], [number for number, _ in body], stamps_ns, cells, in_seconds, cut_off)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _stamps(source: Source, cells: list[tuple[int, str]]) -> tuple[Array, bool]:
    values = []
    for number, cell in cells:
        try:
            value = Decimal(cell.replace(",", "."))
        except InvalidOperation:
            value = Decimal("nan")
        if not value.is_finite() or not 0 <= value < 2**62:
            raise InputError(f"{source}, line {number}: {cell[:40]!r} is no time stamp. Mend or remove that row.")
        if value > 10**12 and int(value.as_tuple().exponent) > 5:
            raise InputError(
                f"{source}, line {number}: the stamp {cell} was rounded, as spreadsheets do. Use the original file."
            )
        values.append(value)
    # No sensor gives samples under 10 microseconds apart, and none that we can use gives them hours apart.
    middle = sorted(values)[len(values) // 2]
    in_seconds = middle < 10**10 and np.median(np.abs(np.diff(np.array(values, dtype=float))).tolist() or [0]) < 1e4
    scale = 10**9 if in_seconds else 1
    return np.array([min(round(value * scale), 2**62) for value in values], dtype=np.int64), bool(in_seconds)
