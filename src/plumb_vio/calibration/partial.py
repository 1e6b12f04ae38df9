"""What one source says of the rig, and how several add up to a whole one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import ImuNoise, Rig
from plumb_vio.errors import InputError
from plumb_vio.records import Array

MIN_BASELINE_M = 0.002

# Cautious figures for a consumer MEMS unit, used where no source gives any.
TYPICAL_IMU = ImuNoise(gyro_density=5e-4, accel_density=5e-3, gyro_walk=2e-5, accel_walk=1e-3)

_PARTS = ("cameras", "body_T_left", "right_T_left", "imu", "time_shift_s", "image_topics", "imu_topic")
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
    origins: Mapping[str, str] = field(default_factory=dict, compare=False)  # of each field above, in words
    not_used: tuple[str, ...] = field(default=(), compare=False)  # what was found and left out, each with the reason

    def said_by(self, origin: object) -> "Calibration":
        """This calibration, with `origin` noted for each known part that has none yet."""
        return replace(self, origins={name: self.origins.get(name, str(origin)) for name in self._known()})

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
            raise InputError("The calibration has one camera only. Give one with cam1 too, or use --cameras mono.")
        if self.right_T_left is None or np.linalg.norm(self.right_T_left[:3, 3]) < MIN_BASELINE_M:
            raise InputError(
                "[no_baseline] The calibration puts no distance between the two cameras. Correct cam1's transform "
                "(a RealSense gives it only while both infrared streams run), or use --cameras mono."
            )
        return self.right_T_left
