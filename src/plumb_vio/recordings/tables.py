"""Stamped rows of text, as datasets, editors and spreadsheets save them.

A table is read in blocks, so only its numbers are ever held whole. The first block shows how the table is laid out.
In a long table the later blocks go through Arrow's reader. One that it refuses is read row by row, to name the bad row.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from itertools import chain

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.files import Source, one_line, size_of, text_blocks
from plumb_vio.recordings.stamps import LATEST_NS, POSE_RATE, SECOND_NS, Rate, sorting_order, unit_ns_of
from plumb_vio.records import Array

MAX_TABLE_BYTES = 2**32
MAX_TABLE_ROWS = 30_000_000
IMAGE_NAME = re.compile(r"\.(png|jpe?g|pgm|ppm|bmp|tiff?|webp)\b", re.IGNORECASE)

_LONG_TABLE_BYTES = 2**22  # a shorter one does not repay the time and memory of loading Arrow
_COMMENT = re.compile(r"""[\s"]*#(?!N/A|[A-Z/0]+[!?])""")  # but not a spreadsheet's error value
_NUMBER = re.compile(r"[-+]?\d[\d.eE+-]*")
_LONG_STAMP = re.compile(r"\d{15}|\d{9}\.\d")
_STAMP_HEADING = r"t$|t[ _\[(]|.*time|stamp"

_Line = tuple[int, str]  # its number, and its text


@dataclass(frozen=True)
class Table:
    source: Source
    stamps_ns: Array
    numbers: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (n, columns)
    file_names: Sequence[str] = ()
    unit_ns: int = 1  # how the stamps were written
    by_name: bool = False  # whether the headings said which column is which
    cut_off: InputError | None = None  # if the file ends inside a row, which was left out
    was_shuffled: bool = False

    @property
    def in_seconds(self) -> bool:
        return self.unit_ns == SECOND_NS

    def in_order(self) -> "Table":
        """With its rows sorted by stamp, if they were shuffled."""
        order = sorting_order(self.stamps_ns)
        if order is None:
            return self
        return replace(
            self,
            stamps_ns=self.stamps_ns[order],
            numbers=self.numbers[order] if len(self.numbers) else self.numbers,
            file_names=[self.file_names[row] for row in order] if self.file_names else (),
            was_shuffled=True,
        )


def read_table(source: Source, columns: int, names: Sequence[str] = (), rate: Rate = POSE_RATE) -> Table:
    """Each row's stamp and the next `columns` numbers. A comma inside a cell is a decimal comma.

    `names` are patterns for those columns' headings. Where the file has them all, they say which column is which.
    """
    reader = _Reader(source, columns)
    reader.pick_columns(columns, names)
    return reader.read(rate, has_file_names=False)


def read_image_list(source: Source, rate: Rate) -> Table:
    """Each row's stamp and file name."""
    reader = _Reader(source, 1)
    reader.pick_columns(1, ["file"])
    return reader.read(rate, has_file_names=True)


def read_stamp_list(source: Source, rate: Rate) -> Table:
    """A stamp a row, perhaps after a running number, and perhaps with a file name anywhere in the row."""
    reader = _Reader(source, 0)
    return reader.read(rate, has_file_names=reader.pick_stamp_and_file_name())


class _Reader:
    def __init__(self, source: Source, columns: int) -> None:
        self._source = source
        self._blocks = text_blocks(source, MAX_TABLE_BYTES)
        self._next_line = 1
        self._first_block_bytes = 1
        self._cut_off: InputError | None = None
        self._short_row = InputError()  # what `_cut_off` turns into if more rows follow
        heading, self._first_lines = self._heading_and_first_lines(columns)
        self._delimiter = next((mark for mark in ";\t|," if mark in self._first_lines[0][1].strip()), " ")
        if columns == 0 and all(re.fullmatch(r"\s*\d+,\d+\s*", line) for _, line in self._first_lines[:10]):
            self._delimiter = "," if "," in heading or self._has_running_number() else " "
        self._first_rows = [self._split(line) for _, line in self._first_lines[:10]]
        self._margin = min(next((index for index, cell in enumerate(row) if cell), 0) for row in self._first_rows)
        headings = self._split(heading.replace("#", ""))
        self._headings = headings if len(headings) == len(self._first_rows[0]) else []
        self._picked = [self._margin]  # the stamp's column, then the others
        self._by_name = False
        self._uses_arrow = size_of(source) > _LONG_TABLE_BYTES

    def pick_columns(self, columns: int, names: Sequence[str]) -> None:
        matches = [self._columns_named(name) for name in (_STAMP_HEADING, *names)]
        self._by_name = bool(names and matches[0]) and all(len(found) == 1 for found in matches[1:])
        in_turn = range(self._margin, self._margin + columns + 1)
        self._picked = [found[0] for found in matches] if self._by_name else list(in_turn)

    def pick_stamp_and_file_name(self) -> bool:
        """Returns whether there is a file name."""
        first = self._first_rows[0]
        file_names = [index for index, cell in enumerate(first) if IMAGE_NAME.search(cell)]
        others = [index for index in range(self._margin, len(first)) if index not in file_names] or [0]
        if len(others) > 1 and first[others[0]].isdigit() and len(first[others[0]]) < 9:  # a frame's number
            others = others[1:]
        self._picked = [*(self._columns_named(_STAMP_HEADING) or others)[:1], *file_names[:1]]
        return bool(file_names)

    def read(self, rate: Rate, has_file_names: bool) -> Table:
        rows = list(self._rows(self._first_lines))
        if not rows and self._cut_off:
            raise self._cut_off
        stamps = [self._stamp(number, cells[0]) for number, cells in rows]
        heading = self._headings[self._picked[0]] if self._picked[0] < len(self._headings) else ""
        unit_ns = unit_ns_of(np.array(stamps, dtype=float), heading, rate)
        table = Table(self._source, np.zeros(0, np.int64), unit_ns=unit_ns, by_name=self._by_name)
        if has_file_names:
            rows += chain.from_iterable(self._rows(self._lines(block)) for block in self._blocks)
            table = replace(table, stamps_ns=self._stamps_ns(rows, unit_ns), file_names=[cells[1] for _, cells in rows])
        else:
            stamps_ns, numbers = self._all_numbers(rows, unit_ns)
            table = replace(table, stamps_ns=stamps_ns, numbers=numbers)
        return replace(table, cut_off=self._cut_off)

    def _all_numbers(self, first_rows: list[tuple[int, list[str]]], unit_ns: int) -> tuple[Array, Array]:
        """The arrays are made for twice the expected rows. Pages that are never written take no memory."""
        expected = 2 * len(first_rows) * (size_of(self._source) // self._first_block_bytes + 1)
        stamps_ns = np.empty(min(expected, MAX_TABLE_ROWS), np.int64)
        numbers = np.empty((len(stamps_ns), len(self._picked) - 1))
        first = self._stamps_ns(first_rows, unit_ns), self._numbers(first_rows)
        count = 0
        for block_ns, block in chain([first], (self._block(text, unit_ns) for text in self._blocks)):
            end = count + len(block_ns)
            if end > MAX_TABLE_ROWS:
                raise InputError(f"{self._source} is over the limit of {MAX_TABLE_ROWS:,} rows. Split the recording.")
            if end > len(stamps_ns):
                stamps_ns = np.resize(stamps_ns, 2 * end)
                numbers = np.resize(numbers, (2 * end, numbers.shape[1]))
            stamps_ns[count:end] = block_ns
            numbers[count:end] = block
            count = end
        return stamps_ns[:count], numbers[:count]

    def _block(self, text: str, unit_ns: int) -> tuple[Array, Array]:
        plain = None
        if self._uses_arrow and not self._cut_off:
            try:
                from plumb_vio.recordings.plain_rows import read_plain_rows
            except ImportError:  # an Arrow that does not suit the installed NumPy only costs time
                self._uses_arrow = False
            else:
                plain = read_plain_rows(text, self._delimiter, self._width, self._picked, unit_ns)
        if plain is not None:
            self._next_line += len(plain[0])
            return plain
        rows = list(self._rows(self._lines(text)))
        return self._stamps_ns(rows, unit_ns), self._numbers(rows)

    @property
    def _width(self) -> int:
        return max(len(self._first_rows[0]), max(self._picked) + 1)

    def _lines(self, text: str) -> list[_Line]:
        """Those of the next block that are not blank."""
        lines = list(enumerate(text.removesuffix("\n").split("\n"), self._next_line))
        self._next_line += len(lines)
        return [(number, line) for number, line in lines if line.strip(" \t,;|\"'")]

    def _heading_and_first_lines(self, columns: int) -> tuple[str, list[_Line]]:
        """The last line above the data, and the rest of the block in which the data begins."""
        heading = ""
        for text, _ in zip(self._blocks, range(8), strict=False):
            lines = self._lines(text)
            for index, (_, line) in enumerate(lines):
                if not _COMMENT.match(line) and _is_data(line, columns):
                    self._first_block_bytes = len(text)
                    return heading, [each for each in lines[index:] if not _COMMENT.match(each[1])]
                heading = line
        raise InputError(f"{self._source} has no rows that begin with a time stamp. Check the file, or copy it again.")

    def _has_running_number(self) -> bool:
        """Tells `12,400000` as a frame's number and its stamp from the same as one stamp with a decimal comma."""
        firsts = [int(line.partition(",")[0]) for _, line in self._first_lines[:10]]
        return len(set(firsts)) == len(firsts)

    def _columns_named(self, pattern: str) -> list[int]:
        return [index for index, heading in enumerate(self._headings) if re.match(pattern, heading, re.IGNORECASE)]

    def _rows(self, lines: list[_Line]) -> Iterator[tuple[int, list[str]]]:
        """The picked cells of each. A short row is held back, because it is no error if the file ends with it."""
        needed = max(self._picked) + 1
        width = self._width
        for number, line in lines:
            if _COMMENT.match(line):
                continue
            if self._cut_off:
                raise self._short_row
            cells = self._split(line)
            is_short = len(cells) < needed or (len(cells) < width and number >= self._next_line - 1)
            if is_short or len(cells) > width:
                self._short_row = InputError(
                    f"{self._source}, line {number}: {len(cells)} columns, not {width}. Mend or remove that row."
                )
                if not is_short or number == self._first_lines[0][0]:
                    raise self._short_row
                self._cut_off = InputError(
                    f"{self._source} is cut off in line {number}. Copy it again, or remove that row."
                )
            else:
                yield number, [cells[index] for index in self._picked]

    def _split(self, line: str) -> list[str]:
        if self._delimiter == " ":
            cells = line.split()
        elif '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True))
        else:
            cells = line.split(self._delimiter)
        cells = [cell.strip(" \t\"'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _numbers(self, rows: list[tuple[int, list[str]]]) -> Array:
        numbers = np.empty((len(rows), len(self._picked) - 1))
        for index, (number, cells) in enumerate(rows):
            try:
                numbers[index] = [float(cell.replace(",", ".")) for cell in cells[1:]]
            except ValueError as error:
                raise InputError(
                    f"{self._source}, line {number}: {one_line(error)}. Mend or remove that row."
                ) from error
        return numbers

    def _stamps_ns(self, rows: list[tuple[int, list[str]]], unit_ns: int) -> Array:
        stamps = (self._stamp(number, cells[0]) for number, cells in rows)
        return np.array([min(round(stamp * unit_ns), LATEST_NS) for stamp in stamps], dtype=np.int64)

    def _stamp(self, number: int, cell: str) -> Decimal:
        try:
            value = Decimal(cell.replace(",", "."))
        except InvalidOperation:
            value = Decimal("nan")
        if not value.is_finite() or not 0 <= value < LATEST_NS:
            raise InputError(f"{self._source}, line {number}: {cell[:40]!r} is no time stamp. Mend or remove that row.")
        if value > 10**12 and int(value.as_tuple().exponent) > 5:
            raise InputError(
                f"{self._source}, line {number}: the stamp {cell} was rounded, as spreadsheets do. "
                "Use the original file."
            )
        return value


def _is_data(line: str, columns: int) -> bool:
    """Unlike a title or a heading, a row of data has a long stamp, an image's name, or mostly numbers."""
    words = [word for word in re.split(r"""[\s,;|"']+""", line) if word]
    numbers = [word for word in words if _NUMBER.fullmatch(word)]
    is_mostly_numbers = len(numbers) >= max(columns, len(words) / 2, 1) and (columns > 1 or words[0] == numbers[0])
    is_short_row = is_mostly_numbers and not re.search(r"\d-\d", line)  # a date begins a title
    has_image = bool(numbers and IMAGE_NAME.search(line))
    return len(numbers) >= 5 or is_short_row or has_image or bool(_LONG_STAMP.search(line))
