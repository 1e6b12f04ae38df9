"""Look-ups by place and by id."""

import numpy as np

from plumb_vio.records import Array


def cell_keys(points: Array, size_m: float) -> Array:
    """One integer for the cube that each of (n, 3) points is in. Keys repeat after two million cubes."""
    cells = np.floor(points / size_m).astype(np.int64) & (2**21 - 1)
    return cells[:, 0] << 42 | cells[:, 1] << 21 | cells[:, 2]


def matches(ids: Array, ascending_ids: Array) -> tuple[Array, Array]:
    """The rows of `ids` that are among `ascending_ids`, and where they are there."""
    if len(ascending_ids) == 0:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    rows = np.flatnonzero((ids >= ascending_ids[0]) & (ids <= ascending_ids[-1]))
    places = np.searchsorted(ascending_ids, ids[rows])
    found = ascending_ids[places] == ids[rows]
    return rows[found], places[found]
