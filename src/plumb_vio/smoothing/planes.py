"""Which of the detector's planes are variables of the window, and which landmarks are tied to them.

A plane stays after its landmarks have gone, so a wall that is seen again takes out the drift across it.
"""

import numpy as np

from plumb_vio.geometry.planes import plane_frame
from plumb_vio.records import Planes
from plumb_vio.smoothing.scene import Scene
from plumb_vio.smoothing.variables import PLANE, Key, Values

MOST_PLANES = 10  # each enlarges the prior; the one unseen for longest makes room
FEWEST_MEMBERS = 10  # for a plane to enter, a line counting as two points


class PlaneKeeper:
    def __init__(self, scene: Scene) -> None:
        self.ids: list[int] = []  # the detector's, in the order of `scene.planes`
        self._scene = scene
        self._last_used: list[int] = []
        self._admitted = 0  # a plane that left and comes back is a new variable

    def admit(self, found: Planes, values: Values) -> None:
        """Add the well supported planes, and tie their members. Each landmark's own fit is checked as it is refined."""
        scene = self._scene
        offers = []
        for kind, members in ((scene.points, found.point_members), (scene.lines, found.line_members)):
            rows = kind.find(members[:, 0])
            usable = np.append(kind.marks["placed"] > 0, False)[rows]
            offers.append((kind, rows[usable], members[usable, 1]))
        votes = np.concatenate((offers[0][2], offers[1][2], offers[1][2]))
        for plane_id, equation, centre in zip(found.ids.tolist(), found.planes, found.centres, strict=True):
            if (
                plane_id not in self.ids
                and len(self.ids) <= MOST_PLANES
                and (votes == plane_id).sum() >= FEWEST_MEMBERS
            ):
                self._admitted += 1
                values[PLANE, self._admitted] = plane_frame(equation, centre)
                scene.planes.append((PLANE, self._admitted))
                self.ids.append(plane_id)
                self._last_used.append(scene.views[-1].number)
        for index, plane_id in enumerate(self.ids):
            for kind, rows, plane_ids in offers:
                kind.marks["plane"][rows[plane_ids == plane_id]] = index
            if plane_id in votes:
                self._last_used[index] = scene.views[-1].number

    def dismiss(self, found: Planes) -> list[Key]:
        """Take out the planes that the detector has merged or given up, and make room. Returns their keys."""
        leaving = {index for index, plane_id in enumerate(self.ids) if plane_id not in found.ids}
        if len(self.ids) - len(leaving) > MOST_PLANES:
            leaving.add(int(np.argmin(self._last_used)))
        keys = []
        for index in sorted(leaving, reverse=True):
            for kind in self._scene.kinds:
                planes = kind.marks["plane"]
                planes[planes == index] = -1
                planes -= planes > index
            keys.append(self._scene.planes.pop(index))
            del self.ids[index], self._last_used[index]
        return keys
