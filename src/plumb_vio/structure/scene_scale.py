"""The mesh's tolerances are in metres, which one camera without an IMU does not have.

Its lengths come from the first scene, which may have been a hand's breadth away. So keyframes are scaled to keep the
scene about as deep as a room, and each change of that scale is treated like drift that a loop has found.
"""

from dataclasses import replace

import numpy as np

from plumb_vio.records import Correction, Keyframe

_USUAL_DEPTH_M = 3.3
_TOLERATED = 2.5  # factor on it
_MIN_POINTS = 20


class SceneScale:
    def __init__(self) -> None:
        self._scales = Correction(np.zeros(1, np.int64), np.eye(4)[None])  # from the mesh's lengths to the smoother's

    @property
    def has_changed(self) -> bool:
        return len(self._scales.stamps_ns) > 1

    def adapt(self, keyframe: Keyframe) -> bool:
        """Returns whether the scale changes with this keyframe."""
        seen = keyframe.points[np.isfinite(keyframe.point_rays[:, 0])]
        if len(seen) < _MIN_POINTS or keyframe.stamp_ns <= self._scales.stamps_ns[-1]:
            return False
        camera = keyframe.world_T_camera
        metre = float(np.median((seen - camera[:3, 3]) @ camera[:3, 2])) / _USUAL_DEPTH_M
        if metre <= 0.0 or abs(np.log(metre / self._metre)) < np.log(_TOLERATED):
            return False
        stamps_ns = np.append(self._scales.stamps_ns, keyframe.stamp_ns)
        self._scales = Correction(stamps_ns, np.concatenate((self._scales.map_T_world, [np.diag([metre] * 3 + [1])])))
        return True

    def scaled(self, keyframe: Keyframe) -> Keyframe:
        names = "points", "point_sigmas_m", "lines", "line_sigmas_m"
        camera = keyframe.world_T_camera.copy()
        camera[:3, 3] /= self._metre
        return replace(keyframe, world_T_camera=camera, **{n: getattr(keyframe, n) / self._metre for n in names})

    def composed(self, correction: Correction) -> Correction:
        """The correction for scaled keyframes."""
        if not self.has_changed:
            return correction
        stamps_ns = np.union1d(correction.stamps_ns, self._scales.stamps_ns)
        return Correction(stamps_ns, correction.at(stamps_ns) @ self._scales.at(stamps_ns), correction.loops)

    @property
    def _metre(self) -> float:
        return float(self._scales.map_T_world[-1, 0, 0])
