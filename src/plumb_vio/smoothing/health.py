"""How well the smoother is doing: the events for its state machine, and what it tells the user."""

import numpy as np

from plumb_vio.calibration import intrinsics
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.records import ROTATION, Array, Features, State, Status
from plumb_vio.settings import Settings
from plumb_vio.smoothing.scale import KNOWN
from plumb_vio.smoothing.scene import Scene
from plumb_vio.smoothing.solver.linear import SolveError
from plumb_vio.smoothing.status import Event

FEWEST_LANDMARKS = 3
PLENTY_OF_LANDMARKS = 20
OCCLUDED_PATIENCE = 2.5  # times the usual
WEAK_DISPARITY = 0.0025  # rad, about a pixel
WEAK_DEPTH = 0.3  # relative standard deviation
WEAK_ROTATION = 0.012  # rad, the standard deviation that one keyframe adds
WEAK_AGAIN_NS = 1_000_000_000
# How long things may last before they are worth a warning.
STARTING_S = 4.0
REFINED_S = 2.5
WEAK_IN_MOTION_S = 3.0
WEAK_AT_REST_S = 20.0
LIMITS = {"velocity": 200.0, "accel_bias": 3.0, "gyro_bias": 0.5}  # no working estimate exceeds these

_WORTH_SAYING = (
    ("the focal length", intrinsics.FOCAL, 0.025),
    ("the lens distortion", intrinsics.RADIAL, 0.07),
    ("the readout time of the rolling shutter", intrinsics.READOUT, 0.008),
    ("the right camera's rotation", slice(intrinsics.RIGHT_ROTATION, None), np.radians(0.2)),
)
_RESTARTED = "tracking again from the last believed pose; the covariance includes the drift in between"
_UP_TO_SCALE = (
    "one camera without an IMU knows distances only up to a factor, so its odometry is not in metres; "
    "add the IMU, the second camera or depth to get metres"
)
_LOST_WITH_IMU = (
    "the camera shows nothing to follow, so the pose is dead reckoning until it does; "
    "check the light, the exposure and the lens"
)
_LOST_WITHOUT_IMU = (
    "nothing could be followed from the last image, and no IMU bridges that; check the light, "
    "the exposure and the lens, and turn more slowly"
)
_WEAK_TRACKING = (
    "tracking is weak and the pose may slip, because few corners and lines can be followed; check the light, the "
    "exposure and the lens, move more slowly, or add an IMU"
)
_WEAK_MONO = (
    "distances are poorly known: one camera learns depth and scale only while it changes its speed or "
    "course; move it to and fro, or use stereo"
)
_WEAK_STEREO = (
    "depth and scale are poorly known: the scene is too far for the stereo baseline or the depth "
    "camera, or too little of it has a depth; keep something near in view"
)


class Health:
    def __init__(self, rig: Rig, settings: Settings, faults: FaultLog) -> None:
        self._rig = rig
        self._lost_after_s = settings.smoother.lost_after_s
        self._faults = faults
        self._rotation_variance = np.inf  # at the last keyframe
        self._weak_ns = -WEAK_AGAIN_NS
        self._said: set[str] = set()
        self._since_ns: dict[str, int] = {}

    def initialized(self, stamp_ns: int, status_before: Status) -> None:
        if status_before == Status.LOST:
            self._faults.report(stamp_ns, "restarted", _RESTARTED)
        elif not self._rig.is_metric:
            self._faults.report(stamp_ns, "up_to_scale", _UP_TO_SCALE)
        self._since_ns = {}
        self._rotation_variance = np.inf

    def waiting(self, stamp_ns: int, status: Status, landmarks: int) -> None:
        """A frame has passed without a window."""
        if self._duration_s("starting", status == Status.STARTING, stamp_ns) > STARTING_S:
            self._faults.report(stamp_ns, "not_started", f"no pose yet: {self._what_is_missing(landmarks)}")

    def review(self, scene: Scene, state: State, scale_sigma: float, features: Features, is_bridged: bool) -> Event:
        """What a keyframe's fit means. While it `is_bridged` by wheels, darkness is no reason to give up."""
        for name, limit in LIMITS.items():
            if not np.abs(getattr(state, name)).max() < limit * scene.metre:
                raise SolveError(f"its {name.replace('_', ' ')} is implausible")
        is_blind = scene.tracked() < FEWEST_LANDMARKS
        blind_s = self._duration_s("blind", is_blind and not is_bridged, scene.keyframes[-2].stamp_ns, state.stamp_ns)
        is_matched = features.twist is not None  # its motion is known although its tracks were lost
        has_motion = self._rig.has_imu or is_matched or is_bridged
        is_cut_off = not has_motion and scene.tracked(triangulated_only=False) < FEWEST_LANDMARKS
        # Plenty to see and none of it static is something that passes before the camera, and is worth waiting out.
        patience_s = self._lost_after_s * (OCCLUDED_PATIENCE if features.count >= PLENTY_OF_LANDMARKS else 1.0)
        if blind_s > patience_s or is_cut_off:
            message = _LOST_WITH_IMU if self._rig.has_imu else _LOST_WITHOUT_IMU
            self._faults.report(state.stamp_ns, "tracking_lost", message)
            return Event.LOST_TRACK
        if is_blind:
            return Event.SAW_NOTHING
        self._review_precision(state)
        if not self._rig.is_metric or self._review_scale(scene, state.stamp_ns, scale_sigma):
            return Event.SAW_NO_SCALE
        return Event.SAW_LANDMARKS

    def review_intrinsics(self, stamp_ns: int, change: Array) -> None:
        """Say once of each part that it is far from the stated one."""
        for name, part, limit in _WORTH_SAYING:
            far_s = self._duration_s(name, np.abs(change[part]).max() > limit, stamp_ns)
            if far_s > REFINED_S and name not in self._said:
                self._said.add(name)
                message = f"{name} is far from the calibration's, and has been refined; calibration.yaml will have it"
                self._faults.report(stamp_ns, "calibration_refined", message)

    def _what_is_missing(self, landmarks: int) -> str:
        if landmarks >= PLENTY_OF_LANDMARKS and not self._rig.is_metric:
            return "one camera without an IMU must move before it can tell depths; move it sideways, not round"
        if landmarks >= PLENTY_OF_LANDMARKS and not self._rig.has_imu:
            return "nothing in view has a depth; keep something textured within the camera's range"
        if landmarks >= PLENTY_OF_LANDMARKS and self._rig.mode == "mono":
            return "the images and the IMU fit no single motion yet; change speed or course, and check the calibration"
        return (
            f"too little can be followed from image to image ({landmarks} corners and lines in view); point the "
            "camera at a lit, textured scene, and give it at least 10 images a second"
        )

    def _review_precision(self, state: State) -> None:
        """Tracking is weak while each keyframe adds much to the uncertainty of the rotation."""
        variance = float(np.trace(state.covariance[ROTATION, ROTATION]))
        if variance - self._rotation_variance > WEAK_ROTATION**2:
            if state.stamp_ns - self._weak_ns < WEAK_AGAIN_NS:
                self._faults.report(state.stamp_ns, "weak_tracking", _WEAK_TRACKING)
            self._weak_ns = state.stamp_ns
        self._rotation_variance = variance

    def _review_scale(self, scene: Scene, stamp_ns: int, scale_sigma: float) -> bool:
        """Whether the scale is weak. The user is told if that lasts."""
        depths_are_weak = scene.depth_error > WEAK_DEPTH
        if scene.is_mono:
            is_weak = scale_sigma > KNOWN or depths_are_weak
        else:
            is_weak = (scale_sigma > KNOWN and depths_are_weak) or scene.disparity < WEAK_DISPARITY
        could_know = not scene.is_mono or any(keyframe.has_moved for keyframe in scene.keyframes[1:])
        weak_s = self._duration_s("weak", is_weak, stamp_ns)
        weak_in_motion_s = self._duration_s("weak in motion", is_weak and could_know, stamp_ns)
        if weak_in_motion_s > WEAK_IN_MOTION_S or weak_s > WEAK_AT_REST_S:
            self._faults.report(stamp_ns, "weak_scale", _WEAK_MONO if scene.is_mono else _WEAK_STEREO)
        return is_weak

    def _duration_s(self, name: str, holds: bool, since_ns: int, now_ns: int | None = None) -> float:
        """For how long a condition has held. If it has just begun, it did so at `since_ns`."""
        if not holds:
            self._since_ns.pop(name, None)
            return 0.0
        now_ns = since_ns if now_ns is None else now_ns
        return (now_ns - self._since_ns.setdefault(name, since_ns)) * 1e-9
