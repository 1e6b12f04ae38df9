"""Which of the detector's planes are variables of the window, and which landmarks lie on them.

A plane stays after its landmarks have gone, so a wall that is seen again takes out the drift across it.
"""

import numpy as np

from plumb_vio.geometry.planes import plane_frame
from plumb_vio.records import Array, Planes
from plumb_vio.smoothing.landmarks.table import LandmarkTable
from plumb_vio.smoothing.variables import Key, Kind, Values

MOST_PLANES = 10  # each enlarges the prior; the one unseen for longest makes room
UNSEEN_KEYFRAMES = 5  # before a plane may have to
FEWEST_MEMBERS = 10  # for a plane to enter, a line counting as two points


class PlaneTable:
    def __init__(self, points: LandmarkTable, lines: LandmarkTable) -> None:
        self.keys: list[Key] = []
        self.ids: list[int] = []  # the detector's, in the same order
        self._points = points
        self._lines = lines
        self._last_seen: list[int] = []  # the number of a keyframe
        self._admitted = 0  # a plane that left and comes back is a new variable

    def frames(self, values: Values) -> Array:
        return np.array([values[key] for key in self.keys]).reshape(-1, 4, 4)

    def admit(self, found: Planes, values: Values, keyframe: int) -> None:
        """Add the well supported planes, and assign their members. A landmark's own fit is checked as it is refined."""
        point_rows, point_planes = _triangulated(self._points, found.point_members)
        line_rows, line_planes = _triangulated(self._lines, found.line_members)
        votes = np.concatenate((point_planes, line_planes, line_planes))
        for plane_id, equation, centre in zip(found.ids.tolist(), found.planes, found.centres, strict=True):
            has_room = len(self.ids) < MOST_PLANES
            if plane_id not in self.ids and has_room and (votes == plane_id).sum() >= FEWEST_MEMBERS:
                self._admitted += 1
                key = Key(Kind.PLANE, self._admitted)
                values[key] = plane_frame(equation, centre)
                self.keys.append(key)
                self.ids.append(plane_id)
                self._last_seen.append(keyframe)
        for index, plane_id in enumerate(self.ids):
            self._points.landmarks["plane"][point_rows[point_planes == plane_id]] = index
            self._lines.landmarks["plane"][line_rows[line_planes == plane_id]] = index
            if plane_id in votes:
                self._last_seen[index] = keyframe

    def dismiss(self, found: Planes, keyframe: int) -> list[Key]:
        """Take out the planes that the detector has merged or given up, and make room. Returns their keys."""
        leaving = {index for index, plane_id in enumerate(self.ids) if plane_id not in found.ids}
        if len(self.ids) - len(leaving) >= MOST_PLANES and keyframe - min(self._last_seen) > UNSEEN_KEYFRAMES:
            members = np.concatenate((found.point_members, found.line_members, found.line_members))
            plane_ids, votes = np.unique(members[:, 1], return_counts=True)
            if set(plane_ids[votes >= FEWEST_MEMBERS].tolist()) - set(self.ids):
                leaving.add(int(np.argmin(self._last_seen)))
        return [self._remove(index) for index in sorted(leaving, reverse=True)]

    def _remove(self, index: int) -> Key:
        for table in (self._points, self._lines):
            planes = table.landmarks["plane"]
            planes[planes == index] = -1
            planes -= planes > index
        del self.ids[index]
        del self._last_seen[index]
        return self.keys.pop(index)


def _triangulated(table: LandmarkTable, members: Array) -> tuple[Array, Array]:
    """Of the (landmark id, plane id) members, those that the table has placed: their rows, and their planes' ids."""
    landmark_ids, plane_ids = members.T
    rows = table.find(landmark_ids)
    is_usable = np.append(table.landmarks["is_triangulated"] > 0, False)[rows]
    return rows[is_usable], plane_ids[is_usable]
