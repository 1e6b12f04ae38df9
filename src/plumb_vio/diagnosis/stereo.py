"""Faults of a stereo pair. They are looked for only while few of the tracker's stereo matches fit the calibration."""

from collections import deque

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.frames import TrackedFrame, are_identical, matches
from plumb_vio.diagnosis.hypotheses import inverted
from plumb_vio.errors import Fault
from plumb_vio.geometry.rays import directions_of, rays_of
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array

HEALTHY_SHARE = 0.5  # of the left corners, found on the right
MIN_MATCHES = 10
EPIPOLAR_PX = 1.5
CALIBRATION_ERROR = np.radians(0.35)  # of the right camera, which the estimator corrects and which is no fault
VOTES = 2
MIN_PAUSE_NS = 150_000_000
MAX_PAUSE_NS = 2_400_000_000


class StereoCheck:
    def __init__(self, rig: Rig, pixel_size: int) -> None:
        self._pixel_size = pixel_size
        self.fault: Fault | None = None
        self.warning: Fault | None = None  # the pair does not fit, for no reason that could be found
        self.refine(rig)
        self._body_T_cameras = rig.body_T_cameras
        self._hypothesis: str | None = None
        self._votes = self._clean = self._unexplained = 0
        self._healthy_share = HEALTHY_SHARE
        self._checked_ns = 0
        self._pause_ns = 0
        self._offsets_px: deque[float] = deque(maxlen=8)  # the usual signed epipolar error, at the last checks

    def refine(self, rig: Rig) -> None:
        self._cameras = rig.cameras
        self._right_T_left = rig.right_T_left

    def inspect(self, previous: TrackedFrame | None, current: TrackedFrame) -> None:
        left = current.frame.left
        right = current.frame.right
        if (
            right is None
            or not current.features.is_keyframe
            or abs(current.stamp_ns - self._checked_ns) < self._pause_ns
        ):
            return
        if are_identical(left, right):
            self._vote(Fault("no_baseline", "the left and right images are the same; check the two topics or folders"))
        elif self._votes or self._fitting_share(current) < self._healthy_share:
            self._checked_ns = current.stamp_ns
            self._match(previous, current, right)
            is_urgent = self._votes > 0 and not (self.fault or self.warning)
            longest_ns = MAX_PAUSE_NS if self._clean > 5 else MAX_PAUSE_NS // 4
            self._pause_ns = MIN_PAUSE_NS if is_urgent else min(max(2 * self._pause_ns, MIN_PAUSE_NS), longest_ns)

    def _match(self, previous: TrackedFrame | None, current: TrackedFrame, right: Array) -> None:
        pixels = matches(current.frame.left, right)
        if len(pixels[0]) < MIN_MATCHES:
            return
        given = self._share(pixels)
        self._offsets_px.append(float(np.median(self._errors(pixels)[0])))
        if (fault := self._swapped(pixels, given) or self._inverted(pixels, given)) is not None:
            self._vote(fault)
        elif given > 0.7:
            self._clean += 1
            if self._clean >= VOTES:  # then the scene is why the tracker finds few
                self._healthy_share = max(0.7 * self._fitting_share(current), 0.05)
            # A pair that is out of step fits whenever the camera rests or slides along the baseline.
            if self._clean >= (8 if self.fault and self.fault.code == "stereo_unsynchronised" else VOTES):
                self.fault = self.warning = self._hypothesis = None
                self._votes = self._unexplained = 0
        elif given < 0.4 and previous is not None and previous.frame.right is not None:
            lag_ms = (current.stamp_ns - previous.stamp_ns) / 1e6
            for side, pair in (
                ("late", (previous.frame.left, right)),
                ("early", (current.frame.left, previous.frame.right)),
            ):
                if not self._is_steadily_off() and self._share(matches(*pair)) > 0.7:
                    self._vote(_unsynchronised(side, lag_ms), needed=VOTES + 1)
                    return
            if len(pixels[0]) >= 2 * MIN_MATCHES and given < 0.25 and _found_share(current) < 0.1:
                self._vote(None)
                self._unexplained += 1
                if self._unexplained >= 4 * VOTES:
                    self.warning = _unexplained(self._pixel_size * float(np.median(np.abs(self._errors(pixels)[0]))))

    def _fitting_share(self, current: TrackedFrame) -> float:
        """The tracker also matches corners that are a little off their epipolar lines. Those do not count here."""
        rays = current.features.point_rays
        if len(rays) < MIN_MATCHES:
            return 1.0
        errors, disparities = _ray_errors(self._right_T_left, rays[:, 0], rays[:, 1], self._cameras[1].focal_px)
        return float(np.mean((np.abs(errors) < EPIPOLAR_PX) & (disparities > -EPIPOLAR_PX)))

    def _is_steadily_off(self) -> bool:
        """A small error of calibration stays the same, while that of a late image follows the camera's motion."""
        is_small = abs(self._offsets_px[-1]) < CALIBRATION_ERROR * self._cameras[1].focal_px + 0.5
        return bool(is_small and np.ptp(self._offsets_px) < EPIPOLAR_PX)

    def _vote(self, fault: Fault | None, needed: int = VOTES) -> None:
        """A check found that the pair does not fit: for this reason, or for none that is known."""
        code = None if fault is None else fault.code
        self._votes = self._votes + 1 if code == self._hypothesis else 1
        self._hypothesis = code
        self._clean = 0
        self._healthy_share = HEALTHY_SHARE
        if fault is not None and self._votes >= needed:
            self.fault = fault

    def _swapped(self, pixels: tuple[Array, Array], given: float) -> Fault | None:
        """Either the images or the calibration's two transforms may have changed places, or only a sign."""
        rotation = self._right_T_left[:3, :3]
        translation = self._right_T_left[:3, 3]
        inverse = np.linalg.inv(self._right_T_left)
        mirrored = pose(rotation, -translation)
        least_px = CALIBRATION_ERROR * self._cameras[1].focal_px  # a far scene fits either way round
        for cameras, right_T_left in (
            (self._cameras[::-1], inverse),
            (self._cameras, inverse),
            (self._cameras, mirrored),
        ):
            if (share := self._share(pixels, cameras, right_T_left, least_px)) > max(0.6, given + 0.4):
                return Fault(
                    "stereo_swapped",
                    f"the left and right cameras are swapped: {given:.0%} of the matched corners fit the calibration, "
                    f"and {share:.0%} fit it the other way round; exchange the two topics or folders, or else cam0 "
                    "and cam1 in the calibration",
                )
        return None

    def _inverted(self, pixels: tuple[Array, Array], given: float) -> Fault | None:
        """A camera-IMU transform that is the wrong way round also spoils the one between the cameras."""
        left, right = self._body_T_cameras
        inverse = np.linalg.inv(right)
        for whose, right_T_left in (
            ("both cameras", right @ np.linalg.inv(left)),
            ("the left camera", inverse @ np.linalg.inv(left)),
            ("the right camera", right @ left),
        ):
            if self._share(pixels, self._cameras, right_T_left) > max(0.6, given + 0.4):
                return inverted(f"of {whose} does not fit the stereo images")
        return None

    def _share(
        self,
        pixels: tuple[Array, Array],
        cameras: tuple[Camera, ...] = (),
        right_T_left: Array | None = None,
        least_disparity_px: float = -1.0,
    ) -> float:
        """How many matches lie on their epipolar line and in front of the cameras."""
        errors, disparities = self._errors(pixels, cameras, right_T_left)
        return np.count_nonzero((np.abs(errors) < EPIPOLAR_PX) & (disparities > least_disparity_px)) / max(
            len(errors), MIN_MATCHES
        )

    def _errors(
        self, pixels: tuple[Array, Array], cameras: tuple[Camera, ...] = (), right_T_left: Array | None = None
    ) -> tuple[Array, Array]:
        left, right = cameras or self._cameras
        transform = self._right_T_left if right_T_left is None else right_T_left
        return _ray_errors(transform, left.rays(pixels[0]), right.rays(pixels[1]), right.focal_px)


def _ray_errors(right_T_left: Array, left: Array, right: Array, focal_px: float) -> tuple[Array, Array]:
    """Signed pixels across and along the epipolar line, from where a point at infinity would be."""
    offsets = (right - rays_of(directions_of(left) @ right_T_left[:3, :3].T)) * focal_px
    along = right_T_left[:2, 3] - right * right_T_left[2, 3]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    return offsets[:, 0] * along[:, 1] - offsets[:, 1] * along[:, 0], (offsets * along).sum(axis=1)


def _found_share(current: TrackedFrame) -> float:
    """How many of the tracker's corners it found on the right. With only a few, there is nothing to complain of."""
    rays = current.features.point_rays
    return np.count_nonzero(np.isfinite(rays[:, 1, 0])) / len(rays) if len(rays) >= MIN_MATCHES else 1.0


def _unsynchronised(side: str, lag_ms: float) -> Fault:
    return Fault(
        "stereo_unsynchronised",
        f"each right image is one frame ({lag_ms:.0f} ms) {side}, though stamped like the left; trigger and stamp "
        "the cameras together, or use --cameras mono",
    )


def _unexplained(miss_px: float) -> Fault:
    return Fault(
        "stereo_calibration",
        f"corners in the right image are {miss_px:.1f} pixels from where the calibration allows; check that it is of "
        "these images (raw or rectified) and that the cameras fire together, calibrate again, or use --cameras mono",
    )
