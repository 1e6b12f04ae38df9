"""How loop corrections move what has been kept.

Everything is kept in the smoother's world as it is now, so that new landmarks and the smoother's planes need no
transform. A correction moves each older thing by the drift since the keyframe that last estimated it.
"""

import numpy as np

from plumb_vio.records import Array, Correction


def middle_ns(stamps_ns: Array) -> Array:
    """The median as an array of one, or of none if there are no stamps."""
    return np.sort(stamps_ns)[len(stamps_ns) // 2 :][:1]


class PendingCorrection:
    """The latest correction, and how much of it has been carried out."""

    def __init__(self) -> None:
        self.correction = Correction()
        self._undo = Correction()  # from where things are kept, back to where the smoother put them

    def map_T_world(self, now_ns: int) -> Array:
        return self.correction.at(np.array([now_ns]))[0]

    def pending(self, now_ns: int) -> Correction:
        """By the stamp that they were estimated at, the moves that things have yet to make."""
        due = self._due(now_ns)
        stamps_ns = np.union1d(due.stamps_ns, self._undo.stamps_ns)
        return Correction(stamps_ns, due.at(stamps_ns) @ self._undo.at(stamps_ns))

    def settle(self, now_ns: int) -> None:
        """Note that the pending moves have been made."""
        due = self._due(now_ns)
        self._undo = Correction(due.stamps_ns, np.linalg.inv(due.map_T_world))

    def _due(self, now_ns: int) -> Correction:
        """The whole drift of each keyframe. The loop closer may be ahead, but what is newer than now is left out."""
        past = self.correction.stamps_ns <= now_ns
        world_T_map = np.linalg.inv(self.map_T_world(now_ns))
        return Correction(self.correction.stamps_ns[past], world_T_map @ self.correction.map_T_world[past])
