"""Stamped rows of text, as datasets, editors and spreadsheets save them."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.files import Source, one_line, read_text
from plumb_vio.records import Array

MAX_TABLE_BYTES = 2**29
_COMMENT = re.compile(r"""[\s"]*#(?!N/A|[A-Z/0]+[!?])""")  # but not a spreadsheet's error value
_NUMBER = re.compile(r"[-+]?\d[\d.eE+-]*")
_STAMP_OR_IMAGE = re.compile(r"\d{15}|\d{9}\.\d|\d\.(png|jpe?g|pgm|bmp|tiff?)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    source: Source
    line_numbers: list[int]
    stamps_ns: Array
    rows: list[str]  # the cells after the stamp, a line each: an hour of IMU has millions, too many for lists
    in_seconds: bool  # how the stamps were written
    by_name: bool  # whether the headings said which column is which
    cut_off: InputError | None  # if the file ends inside a row, which was left out

    def numbers(self) -> Array:
        """The cells as (n, columns) numbers. A comma inside a cell is a decimal comma."""
        numbers = np.empty((len(self.rows), self.rows[0].count("\n") + 1))
        for index, row in enumerate(self.rows):
            try:
                numbers[index] = [float(cell) for cell in row.replace(",", ".").split("\n")]
            except ValueError as error:
                line = self.line_numbers[index]
                raise InputError(f"{self.source}, line {line}: {one_line(error)}. Mend or remove that row.") from error
        return numbers


def read_table(source: Source, columns: int, names: Sequence[str] = ()) -> Table:
    """Each row's stamp and the next `columns` cells. Stamps are nanoseconds, or seconds if they are that small.

    `names` are patterns for those columns' headings. Where the file has them all, they say which column is which.
    """
    heading, body = _heading_and_body(source)
    delimiter = next((mark for mark in ";\t|," if mark in body[0][1].strip()), " ")
    first = [_split(line, delimiter) for _, line in body[:10]]
    margin = min(next((index for index, cell in enumerate(row) if cell), 0) for row in first)
    headings = _split(heading.replace("#", ""), delimiter)
    named = _named_columns(headings, names) if len(headings) == len(first[0]) else None
    picked = named or range(margin, margin + columns + 1)
    needed, cut_off = max(picked) + 1, None
    width = max(len(first[0]), needed)
    if len(body) > 1 and len(_split(body[-1][1], delimiter)) < width:
        cut_off = InputError(f"{source} is cut off in line {body.pop()[0]}. Copy it again, or remove that row.")
    line_numbers, stamps, rows = [number for number, _ in body], [], []
    for number, line in body:
        if not needed <= len(row := _split(line, delimiter)) <= width:
            raise InputError(f"{source}, line {number}: {len(row)} columns, not {width}. Mend or remove that row.")
        stamps.append(row[picked[0]])
        rows.append("\n".join([row[index] for index in picked[1:]]))
    stamps_ns, in_seconds = _stamps(source, zip(line_numbers, stamps, strict=True))
    return Table(source, line_numbers, stamps_ns, rows, in_seconds, bool(named), cut_off)


def _heading_and_body(source: Source) -> tuple[str, list[tuple[int, str]]]:
    """The last line above the data, and the data's lines with their numbers."""
    lines = enumerate(read_text(source, MAX_TABLE_BYTES).split("\n"), 1)
    heading = ""
    body: list[tuple[int, str]] = []
    for number, line in lines:
        if not line.strip(" \t,;|\"'"):
            continue
        if not _COMMENT.match(line) and (body or _is_data(line)):
            body.append((number, line))
        elif not body:
            heading = line
    if not body:
        raise InputError(f"{source} has no rows that begin with a time stamp. Check the file, or copy it again.")
    return heading, body


def _is_data(line: str) -> bool:
    """Unlike a title or a heading, a row of data has a long stamp, an image's name or several numbers."""
    numbers = [word for word in re.split(r"""[\s,;|"']+""", line) if _NUMBER.fullmatch(word)]
    return len(numbers) >= 5 or bool(_STAMP_OR_IMAGE.search(line))


def _named_columns(headings: list[str], names: Sequence[str]) -> list[int] | None:
    matches = [
        [index for index, heading in enumerate(headings) if re.match(name, heading, re.IGNORECASE)]
        for name in (r"t$|time|stamp", *names)
    ]
    return [found[0] for found in matches] if names and all(len(found) == 1 for found in matches) else None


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


def _stamps(source: Source, cells: Iterable[tuple[int, str]]) -> tuple[Array, bool]:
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
