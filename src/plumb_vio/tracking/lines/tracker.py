"""The line tracker, which the front end calls on every frame."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault
from plumb_vio.records import Array
from plumb_vio.settings import Settings
from plumb_vio.tracking.lines import association, detectors, stereo
from plumb_vio.tracking.lines.descriptor import describe
from plumb_vio.tracking.lines.detection import detect_lines
from plumb_vio.tracking.lines.fitting import LineImage, fit
from plumb_vio.tracking.lines.search import measure_profiles
from plumb_vio.tracking.lines.table import NO_ID, joined, new_lines
from plumb_vio.tracking.lines.temporal import track_lines
from plumb_vio.tracking.stereo_geometry import StereoGeometry

_MEMORY_FRAMES = 40  # for which a lost line can get its id back
_KEYFRAME_POINTS = 48  # edge points a line, at most
_MAX_SIGMA_PX = 1.0
_PLENTY_OF_POINTS = 80
_PLENTY_WITHOUT_IMU = 100
_SATURATED = 235.0  # grey levels
_SATURATED_SIGMA_PX = 0.4  # a highlight moves with the viewer, and the rim of anything overexposed with the exposure


class LineObservations(NamedTuple):
    """The lines seen in one frame, in the form of `Features.line_ids`, `line_rays` and `line_weights`."""

    ids: Array
    rays: Array
    weights: Array


class RightLineImage(NamedTuple):
    pyramid: list[Array]
    geometry: StereoGeometry


class Timing(NamedTuple):
    elapsed_s: float  # since the last frame
    is_keyframe: bool
    precedes_keyframe: bool = False  # as far as can be foreseen


def no_lines() -> LineObservations:
    return LineObservations(np.zeros(0, np.int64), np.zeros((0, 2, 2, 2)), np.zeros((0, 2)))


@dataclass(frozen=True)
class _Budget:
    """How many lines a scene calls for, how good a new one must be, and how often to look for more."""

    share: float  # of `lines.max_lines`
    min_length_px: float
    max_sigma_px: float
    keyframes_between: int
    seconds_between: float


_FEW_CORNERS = _Budget(share=1.0, min_length_px=35.0, max_sigma_px=0.6, keyframes_between=1, seconds_between=0.0)
_MANY_CORNERS = _Budget(share=0.5, min_length_px=60.0, max_sigma_px=0.3, keyframes_between=2, seconds_between=0.45)


class LineTracker:
    """Follows straight edges in the left camera, and finds them in the right one on keyframes.

    `mask` is 0 where the left camera must not be used. `fault` is set if the chosen detector is not installed.
    """

    def __init__(self, rig: Rig, settings: Settings, mask: Array | None = None) -> None:
        self._cameras = rig.cameras
        self._max_lines = settings.lines.max_lines
        self._plenty_of_points = _PLENTY_OF_POINTS if rig.has_imu else _PLENTY_WITHOUT_IMU
        self._masks: list[Array] = [np.ones((camera.height, camera.width), np.uint8) for camera in rig.cameras]
        if mask is not None:  # the mask's own rim is often an edge
            self._masks[0] = cv2.erode(mask, np.ones((9, 9), np.uint8))
        self.fault: Fault | None = None
        name = settings.lines.detector
        if package := detectors.missing_package(name):
            self.fault = Fault(
                "line_detector_missing",
                f"lines.detector '{name}' is not installed, so the slower 'opencv_lsd' is used; install {package}",
            )
            name = "opencv_lsd"
        self._detect = detectors.create(name)
        self._lines = new_lines(np.zeros((0, 2, 2)))  # seen and lately lost, by ascending id
        self._next_id = 0
        self._keyframes_to_wait = 0
        self._since_detection_s = np.inf
        self.effort = 1.0  # the share of the usual number of lines up to which new ones are added

    def track(
        self, left: list[Array], right: RightLineImage | None, new_R_old: Array, flow: Array, timing: Timing
    ) -> LineObservations:
        """Take the next frame's `cv2.pyrDown` pyramids, and return the lines seen in it.

        `new_R_old` is the left camera's rotation since the last frame, and `flow` the (n, 2, 2) old and new rays
        of the points tracked across it. Only keyframes have precise fits and right-camera observations.
        Where corners are many, new lines are detected a frame ahead of a keyframe, which shortens the longest frame.
        """
        images = _line_image(left, self._masks[0], self._cameras[0])
        track_lines(
            images, self._lines, np.array(new_R_old, np.float64, order="C"), np.array(flow, np.float64, order="C")
        )
        remembered = (self._lines["missed"] <= _MEMORY_FRAMES) & np.isfinite(self._lines["ends"]).all(axis=(1, 2))
        self._lines = self._lines.compress(remembered & association.merge(self._lines))
        is_keyframe = timing.is_keyframe
        has_many_corners = len(flow) >= self.effort * self._plenty_of_points
        self._since_detection_s += timing.elapsed_s
        if is_keyframe or (timing.precedes_keyframe and has_many_corners):
            self._replenish(images, _MANY_CORNERS if has_many_corners else _FEW_CORNERS)
        self._keyframes_to_wait -= is_keyframe

        rows = np.flatnonzero(self._lines["missed"] == 0)
        seen = self._lines.take(rows)
        rays = np.full((len(seen), 2, 2, 2), np.nan)
        weights = np.full((len(seen), 2), np.nan)
        if is_keyframe:
            matched, matches = self._measure(images, right, seen)
            rays[matched, 1] = matches["ends"]
            weights[matched, 1] = _weights(matches)
        else:
            measure_profiles(images, seen)
        rays[:, 0] = seen["ends"]
        weights[:, 0] = _weights(seen)

        without_id = np.flatnonzero(seen["id"] == NO_ID)
        seen["id"][without_id] = self._next_id + np.arange(len(without_id))
        self._next_id += len(without_id)
        self._lines.put(rows, seen)
        self._lines = self._lines.take(np.argsort(self._lines["id"], kind="stable"))
        order = np.argsort(seen["id"])
        order = order[seen["missed"][order] == 0]
        return LineObservations(seen["id"][order], rays[order], weights[order])

    def covers(self, pixels: Array) -> Array:
        """Which (n, 2) pixels lie on the smooth stretch of a line of the last frame, where a corner would slide."""
        spots = np.repeat(self._cameras[0].rays(pixels)[:, None], 2, axis=1)
        return association.lie_on(spots, self._lines.compress(self._lines["missed"] == 0), 3.0, 8.0)

    def _measure(self, images: LineImage, right: RightLineImage | None, seen: Array) -> tuple[Array, Array]:
        """Fit and describe a keyframe's lines. Returns the rows that the right camera sees, and its lines."""
        seen["missed"] = ~fit(images, seen, _KEYFRAME_POINTS) | (seen["sigma_px"] > _MAX_SIGMA_PX)
        describe(images, seen)
        measure_profiles(images, seen)
        matched = np.zeros(0, np.int64)
        matches = seen[:0]
        if right is not None:
            right_images = _line_image(right.pyramid, self._masks[1], right.geometry.right)
            matched, matches = stereo.match(right_images, seen, right.geometry.right_T_left)
            matches["ends"] = right.geometry.as_stated(matches["ends"])
        inverse_depths = np.full(len(seen), np.nan)
        inverse_depths[matched] = matches["inverse_depth"]
        association.drop_switched_ids(seen, inverse_depths)
        seen["keyframe_profile"] = seen["profile"]
        return matched, matches

    def _replenish(self, images: LineImage, budget: _Budget) -> None:
        """Add the best new lines, if enough are wanted to be worth a detection."""
        seen = self._lines.compress(self._lines["missed"] == 0)
        most = max(round(self.effort * budget.share * self._max_lines), 1)
        wanted = most - len(seen)
        if wanted < 0.15 * most or self._keyframes_to_wait > 0 or self._since_detection_s < budget.seconds_between:
            return
        self._keyframes_to_wait = budget.keyframes_between
        self._since_detection_s = 0.0
        detected = detect_lines(images, self._cameras[0], self._detect, seen, 2 * wanted + 15)
        detected = detected.compress(
            (detected["length_px"] >= budget.min_length_px) & (detected["sigma_px"] <= budget.max_sigma_px)
        )
        # A newly detected fragment of a known line lengthens it.
        both = joined(self._lines, detected)
        remain = association.merge(both)[len(self._lines) :]
        detected = both[len(self._lines) :].compress(remain)
        self._lines = both[: len(self._lines)]
        describe(images, detected)
        measure_profiles(images, detected)
        detected["keyframe_profile"] = detected["profile"]
        old, again = association.reidentify(self._lines, detected)
        old = old[:wanted]
        again = again[:wanted]
        detected["id"][again] = self._lines["id"][old]
        self._lines.put(old, detected.take(again))
        self._lines = joined(self._lines, detected.compress(detected["id"] == NO_ID)[: wanted - len(old)])


def _line_image(pyramid: list[Array], mask: Array, camera: Camera) -> LineImage:
    full, half, quarter = (np.require(image, requirements=("C", "W")) for image in pyramid[:3])
    return LineImage(full, half, quarter, mask, camera.lens)


def _weights(lines: Array) -> Array:
    is_saturated = lines["profile"].max(axis=1) > _SATURATED
    return 1.0 / (np.hypot(lines["sigma_px"], _SATURATED_SIGMA_PX * is_saturated) * lines["ray_per_px"])
