"""How the smoother's world lay in the map at each time, hung on views so that it follows them when they move."""

import numpy as np

from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.table import Table
from plumb_vio.records import Array

MOST_PASSING = 10_000  # rows of keyframes that are not views; beyond this the older ones are thinned

_ROW = np.dtype([("stamp_ns", np.int64), ("view", np.int64), ("offset", np.float64, (4, 4)), ("is_passing", bool)])


class Trail:
    def __init__(self, atlas: Atlas) -> None:
        self._atlas, self._rows, self._passing = atlas, Table(_ROW), 0

    def add_view(self, stamp_ns: int, view: int) -> None:
        self._rows.append(1, stamp_ns=stamp_ns, view=view, offset=np.eye(4))

    def add_passing(self, stamp_ns: int, view: int, map_T_world: Array) -> None:
        offset = np.linalg.solve(self._atlas.corrections(np.array([view]))[0], map_T_world)
        self._rows.append(1, stamp_ns=stamp_ns, view=view, offset=offset, is_passing=True)
        self._passing += 1
        if self._passing > MOST_PASSING:
            passing = np.flatnonzero(self._rows["is_passing"])
            gone = passing[1 : len(passing) // 2 : 2]
            self._rows.keep(np.delete(np.arange(len(self._rows)), gone))
            self._passing = len(passing) - len(gone)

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
