"""What one source says of the rig, and how several add up to a whole one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import ImuNoise, Rig
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array

MIN_BASELINE_M = 0.002
_SURELY_A_PAIR_DEG = 15.0  # between the optical axes
_LEAST_OVERLAP = 0.1  # of the left image

# Cautious figures for a consumer MEMS unit, used where no source gives any.
TYPICAL_IMU = ImuNoise(gyro_density=5e-4, accel_density=5e-3, gyro_walk=2e-5, accel_walk=1e-3)

_PARTS = ("cameras", "body_T_left", "right_T_left", "imu", "time_shift_s", "image_topics", "imu_topic", "depth_unit_m")
# The parts as the summary names them, and as `check` and the report do.
PART_TITLES = {
    "cameras": "lenses",
    "stereo_transform": "stereo transform",
    "camera_imu_transform": "camera-IMU transform",
    "time_shift": "time shift",
    "imu_noise": "IMU noise",
}


@dataclass(frozen=True)
class Calibration:
    """None stands for what is not known."""

    cameras: tuple[Camera, ...] | None = None
    body_T_left: Array | None = None
    right_T_left: Array | None = None
    imu: ImuNoise | None = None
    time_shift_s: float | None = None
    image_topics: tuple[str, ...] | None = None
    imu_topic: str | None = None
    depth_unit_m: float | None = None  # for folders whose layout has no unit of its own
    origins: Mapping[str, str] = field(default_factory=dict, compare=False)  # of each field above, in words
    not_used: tuple[str, ...] = field(default=(), compare=False)  # what was found and left out, each with the reason

    def said_by(self, origin: object) -> "Calibration":
        """This calibration, with `origin` noted for each known part that has none yet."""
        return replace(self, origins={name: self.origins.get(name, str(origin)) for name in self._known()})

    def mounted(self, body_T_cameras: Sequence[Array]) -> "Calibration":
        """This calibration, with the left camera and perhaps the right one at these poses in the IMU's frame."""
        right_T_left = np.linalg.inv(body_T_cameras[1]) @ body_T_cameras[0] if len(body_T_cameras) > 1 else None
        return replace(self, body_T_left=body_T_cameras[0], right_T_left=right_T_left)

    def with_one_view(self) -> "Calibration":
        """Without the second camera, if it sees too little of what the first sees to make a stereo pair."""
        if not self.cameras or len(self.cameras) < 2 or self.right_T_left is None:
            return self
        apart_deg = np.degrees(np.arccos(np.clip(self.right_T_left[2, 2], -1.0, 1.0)))
        if apart_deg < _SURELY_A_PAIR_DEG or _overlap(self.cameras, self.right_T_left) > _LEAST_OVERLAP:
            return self
        reason = (
            f"the second camera of {self.origins.get('cameras', 'the calibration')}, which looks {apart_deg:.0f} "
            "degrees away from the first, so their views do not overlap and they are no stereo pair"
        )
        return replace(self, cameras=self.cameras[:1], right_T_left=None, not_used=(*self.not_used, reason))

    def over(self, base: "Calibration") -> "Calibration":
        """This calibration, with what it lacks taken from `base`."""
        known = self._known()
        origins = {name: origin for name, origin in base.origins.items() if name not in known}
        origins |= {name: origin for name, origin in self.origins.items() if name in known}
        not_used = tuple(dict.fromkeys((*base.not_used, *self.not_used)))
        return replace(base, **known, origins=origins, not_used=not_used)

    def origins_for(self, rig: Rig) -> dict[str, str]:
        """Where each part that this rig uses came from, by the keys of `PART_TITLES`."""
        origins = {"cameras": self.origins.get("cameras", "unknown")}
        if rig.is_stereo:
            origins["stereo_transform"] = self.origins.get("right_T_left", "unknown")
        if rig.has_imu:
            origins["camera_imu_transform"] = self.origins.get("body_T_left", "unknown")
            origins["time_shift"] = self.origins.get("time_shift_s", "no source; 0 is assumed")
            origins["imu_noise"] = self.origins.get("imu", "no source; a typical MEMS unit is assumed")
        return origins

    def rig(self, cameras: str | None = None, has_imu: bool = True, has_depth: bool = False) -> Rig:
        """The whole rig, with the `cameras` asked for ("stereo", "rgbd" or "mono") or else all that are known."""
        if not self.cameras:
            raise InputError(
                "The cameras' calibration is not known. Give --calibration a calibration file or folder, "
                f"or a preset (euroc, d435i, tum-fr1, tum-fr2, tum-fr3).{self.not_used_in_words()}"
            )
        if has_imu and self.body_T_left is None:
            raise InputError(
                "The camera-IMU transform is not known. Give --calibration a file that has T_cam_imu, "
                f"such as Kalibr's camchain-imucam.yaml, or use --no-imu.{self.not_used_in_words()}"
            )
        body_T_cameras: tuple[Array, ...] = (np.eye(4) if self.body_T_left is None else self.body_T_left,)
        if cameras == "stereo" or (cameras is None and len(self.cameras) > 1):
            body_T_cameras += (body_T_cameras[0] @ np.linalg.inv(self._baseline()),)
        rig = Rig(
            self.cameras[: len(body_T_cameras)],
            body_T_cameras,
            self.imu or TYPICAL_IMU,
            self.time_shift_s or 0.0,
            has_depth=cameras == "rgbd" or (has_depth and cameras != "mono"),
        )
        return rig if has_imu else rig.without_imu()

    def not_used_in_words(self) -> str:
        """For the end of an error's message."""
        return "".join(f" Not used: {entry}." for entry in self.not_used[:3])

    def _known(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PARTS if getattr(self, name) is not None}

    def _baseline(self) -> Array:
        if len(self.cameras or ()) < 2:
            raise InputError(
                "The calibration has one camera only. Give one with cam1 too, or use --cameras mono."
                + self.not_used_in_words()
            )
        if self.right_T_left is None or np.linalg.norm(self.right_T_left[:3, 3]) < MIN_BASELINE_M:
            raise InputError(
                "[no_baseline] The calibration puts no distance between the two cameras. Correct cam1's transform "
                "(a RealSense gives it only while both infrared streams run), or use --cameras mono."
            )
        return self.right_T_left


def rectified_right_T_left(baseline_m: float) -> Array:
    return pose(np.eye(3), np.array([-baseline_m, 0.0, 0.0]))


def further_cameras(origin: object, count: int) -> tuple[str, ...]:
    """For `not_used`, where a file has `count` cameras."""
    return (f"the cameras after the first two of {origin}",) if count > 2 else ()


def _overlap(cameras: Sequence[Camera], right_T_left: Array) -> float:
    """The share of the left image whose distant points the right camera sees."""
    left, right = cameras
    shares = np.linspace(0.025, 0.975, 20)
    grid = np.stack(np.meshgrid(shares * left.width, shares * left.height), axis=-1).reshape(-1, 2)
    directions = left.unproject(grid) @ right_T_left[:3, :3].T
    pixels = right.project(directions)
    is_inside = ((pixels >= 0.0) & (pixels < (right.width, right.height))).all(axis=1)
    is_unfolded = (right.unproject(np.nan_to_num(pixels)) * directions).sum(axis=1) > 0.999
    return float((is_inside & is_unfolded).mean())
