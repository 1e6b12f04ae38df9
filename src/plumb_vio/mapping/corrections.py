"""The history of map_T_world. Each entry is attached to a view, and follows it when the map is optimized."""

import numpy as np

from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.table import Table
from plumb_vio.records import Array

MAX_MOVED_ROWS = 6_000  # rows whose own view has gone; beyond this the older half of them is thinned

_ROW = np.dtype([("stamp_ns", np.int64), ("view", np.int64), ("offset", np.float64, (4, 4)), ("is_moved", bool)])


class CorrectionHistory:
    def __init__(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self._rows = Table(_ROW)

    def add(self, stamp_ns: int, view: int) -> None:
        self._rows.append(1, stamp_ns=stamp_ns, view=view, offset=np.eye(4))

    def reattach(self, is_gone: Array, replacements: Array) -> None:
        """Attach the rows of views that are about to be removed to their replacements."""
        rows = self._rows
        chosen = is_gone[self._rows["view"]]
        views = replacements[rows["view"][chosen]]
        rows["offset"][chosen] = np.linalg.solve(self._atlas.corrections(views), self._resolved(rows.rows[chosen]))
        rows["view"][chosen] = views
        rows["is_moved"][chosen] = True
        if len(moved := np.flatnonzero(rows["is_moved"])) > MAX_MOVED_ROWS:
            rows.keep(np.delete(np.arange(len(rows)), moved[1 : len(moved) // 2 : 2]))

    def renumber(self, view_numbers: Array) -> None:
        self._rows["view"][:] = view_numbers[self._rows["view"]]

    def forget_from(self, stamp_ns: int) -> None:
        """For when time has gone back."""
        self._rows.keep(self._rows["stamp_ns"] < stamp_ns)

    def last(self) -> Array:
        """The present map_T_world."""
        return self._resolved(self._rows.rows[-1:])[0] if len(self._rows) else np.eye(4)

    def whole(self) -> tuple[Array, Array]:
        """Stamps and map_T_world."""
        return self._rows["stamp_ns"].copy(), self._resolved(self._rows.rows)

    def _resolved(self, rows: Array) -> Array:
        return self._atlas.corrections(rows["view"]) @ rows["offset"]
