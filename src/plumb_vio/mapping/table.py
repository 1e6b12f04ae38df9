"""Rows of one record type, to which more can be added."""

import numpy as np

from plumb_vio.records import Array

NONE = -1  # in place of a row's number


class Table:
    """Columns are views, which are stale after the next `append`."""

    def __init__(self, record: np.dtype) -> None:
        self._rows = np.zeros(64, record)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, column: str) -> Array:
        return self._rows[column][: self._count]

    @property
    def rows(self) -> Array:
        return self._rows[: self._count]

    def append(self, count: int, **columns: object) -> Array:
        """Add rows, with zero in the columns that are not given, and return their numbers."""
        first = self._count
        self._count = self._count + count
        if self._count > len(self._rows):
            self._rows = np.concatenate((self._rows[:first], np.zeros(count + first // 2, self._rows.dtype)))
        for name, values in columns.items():
            self._rows[name][first : self._count] = values
        return np.arange(first, self._count)

    def keep(self, chosen: Array) -> None:
        kept = self.rows[chosen]
        self.rows[:] = np.zeros((), kept.dtype)
        self._rows[: len(kept)] = kept
        self._count = len(kept)


def spans(starts: Array, ends: Array) -> Array:
    """All numbers of these ranges, one range after another."""
    lengths = ends - starts
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def renumbered(is_kept: Array) -> Array:
    """Each row's number among those that are kept, or NONE. One more entry at the end turns NONE into NONE."""
    return np.append(np.where(is_kept, np.cumsum(is_kept) - 1, NONE), NONE)


def are_among(numbers: Array, others: Array) -> Array:
    """`np.isin`, several times as fast for a few hundred integers."""
    others = np.sort(np.append(others, np.iinfo(np.int64).max))
    return others[np.searchsorted(others, numbers)] == numbers


def distinct(numbers: Array) -> Array:
    """`np.unique`, likewise."""
    numbers = np.sort(numbers, axis=None)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])[: len(numbers)]]
