"""The smoother's status, and what it tells the user about it."""

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.records import State, Status
from plumb_vio.smoothing.linear import SolveError
from plumb_vio.smoothing.scale import KNOWN
from plumb_vio.smoothing.scene import Scene

FEWEST_LANDMARKS, PLENTY = 3, 20
LOST_AFTER_S = 1.7
WEAK_DISPARITY = 0.0025  # rad, about a pixel
WEAK_DEPTH = 0.3  # relative standard deviation
# How long things may last before they are worth a warning.
STARTING_S, WEAK_IN_MOTION_S, WEAK_AT_REST_S = 4.0, 3.0, 20.0
LIMITS = {"velocity": 200.0, "accel_bias": 3.0, "gyro_bias": 0.5}  # no working estimate exceeds these


class Health:
    def __init__(self, rig: Rig, faults: FaultLog) -> None:
        self.status = Status.STARTING
        self._rig, self._faults = rig, faults
        self._since_ns: dict[str, int] = {}

    def started(self, stamp_ns: int) -> None:
        if self.status == Status.LOST:
            message = "tracking again from the last believed pose; the covariance includes the drift in between"
            self._faults.report(stamp_ns, "restarted", message)
        elif not self._rig.is_metric:
            self._faults.report(
                stamp_ns,
                "up_to_scale",
                "one camera without an IMU knows distances only up to a factor, so its odometry is not in metres; "
                "add the IMU, the second camera or depth to get metres",
            )
        self.status, self._since_ns = Status.TRACKING, {}

    def waiting(self, stamp_ns: int, landmarks: int) -> None:
        if self._lasting("starting", self.status == Status.STARTING, stamp_ns) > STARTING_S:
            cause = (
                f"too little can be followed from image to image ({landmarks} corners and lines in view); point the "
                "camera at a lit, textured scene, and give it at least 10 images a second"
            )
            if landmarks >= PLENTY and not self._rig.is_metric:
                cause = "one camera without an IMU must move before it can tell depths; move it sideways, not round"
            elif landmarks >= PLENTY and not self._rig.has_imu:
                cause = "nothing in view has a depth; keep something textured within the camera's range"
            self._faults.report(stamp_ns, "not_started", f"no pose yet: {cause}")

    def review(self, scene: Scene, state: State, scale_sigma: float, is_matched: bool) -> None:
        """Set the status after a keyframe. If it `is_matched`, its motion is known although its tracks were lost."""
        for name, limit in LIMITS.items():
            if not np.abs(getattr(state, name)).max() < limit * scene.metre:
                raise SolveError(f"its {name.replace('_', ' ')} is implausible")
        stamp_ns, is_blind = state.stamp_ns, scene.followed() < FEWEST_LANDMARKS
        blind_s = self._lasting("blind", is_blind, scene.views[-2].stamp_ns, stamp_ns)
        is_cut_off = not (self._rig.has_imu or is_matched) and scene.followed(placed=False) < FEWEST_LANDMARKS
        if blind_s > LOST_AFTER_S or is_cut_off:
            self.status = Status.LOST
            self._faults.report(
                stamp_ns,
                "tracking_lost",
                "the camera shows nothing to follow, so the pose is dead reckoning until it does; "
                "check the light, the exposure and the lens"
                if self._rig.has_imu
                else "nothing could be followed from the last image, and no IMU bridges that; check the light, "
                "the exposure and the lens, and turn more slowly",
            )
        elif is_blind:
            self.status = Status.COASTING
        elif self._rig.is_metric:
            self._review_scale(scene, stamp_ns, scale_sigma)
        else:
            self.status = Status.WEAK_SCALE

    def _review_scale(self, scene: Scene, stamp_ns: int, scale_sigma: float) -> None:
        depths_are_weak = scene.depth_error > WEAK_DEPTH
        if scene.is_mono:
            is_weak = scale_sigma > KNOWN or depths_are_weak
        else:
            is_weak = (scale_sigma > KNOWN and depths_are_weak) or scene.disparity < WEAK_DISPARITY
        self.status = Status.WEAK_SCALE if is_weak else Status.TRACKING
        weak_s = self._lasting("weak", is_weak, stamp_ns)
        has_moved = not scene.is_mono or any(view.has_moved for view in scene.views[1:])  # stereo needs no motion
        moving_s = self._lasting("weak in motion", is_weak and has_moved, stamp_ns)
        if moving_s > WEAK_IN_MOTION_S or weak_s > WEAK_AT_REST_S:
            self._faults.report(
                stamp_ns,
                "weak_scale",
                "distances are poorly known: one camera learns depth and scale only while it changes its speed or "
                "course; move it to and fro, or use stereo"
                if scene.is_mono
                else "depth and scale are poorly known: the scene is too far for the stereo baseline or the depth "
                "camera, or too little of it has a depth; keep something near in view",
            )

    def _lasting(self, name: str, holds: bool, since_ns: int, now_ns: int | None = None) -> float:
        """For how many seconds a condition has held."""
        if not holds:
            self._since_ns.pop(name, None)
            return 0.0
        return ((since_ns if now_ns is None else now_ns) - self._since_ns.setdefault(name, since_ns)) * 1e-9
