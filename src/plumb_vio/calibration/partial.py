"""What one source says of the rig, and how several add up to a whole one."""

from dataclasses import dataclass, fields, replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import ImuNoise, Rig
from plumb_vio.errors import InputError
from plumb_vio.records import Array

MIN_BASELINE_M = 0.002

# Cautious figures for a consumer MEMS unit, used where no source gives any.
TYPICAL_IMU = ImuNoise(gyro_density=5e-4, accel_density=5e-3, gyro_walk=2e-5, accel_walk=1e-3)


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

    def over(self, base: "Calibration") -> "Calibration":
        """This calibration, with what it lacks taken from `base`."""
        known = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(base, **{name: value for name, value in known.items() if value is not None})

    def rig(self, cameras: str | None = None, has_imu: bool = True, has_depth: bool = False) -> Rig:
        """The whole rig, with the `cameras` asked for ("stereo", "rgbd" or "mono") or else all that are known."""
        if not self.cameras:
            raise InputError(
                "The cameras' calibration is not known. Give --calibration a Kalibr, OpenVINS or ASL file or folder, "
                "or a preset (euroc, d435i, tum-fr1, tum-fr2, tum-fr3)."
            )
        if has_imu and self.body_T_left is None:
            raise InputError(
                "The camera-IMU transform is not known. Give --calibration a file that has T_cam_imu, "
                "such as Kalibr's camchain-imucam.yaml, or use --no-imu."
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

    def _baseline(self) -> Array:
        if len(self.cameras or ()) < 2:
            raise InputError("The calibration has one camera only. Give one with cam1 too, or use --cameras mono.")
        if self.right_T_left is None or np.linalg.norm(self.right_T_left[:3, 3]) < MIN_BASELINE_M:
            raise InputError(
                "[no_baseline] The calibration puts no distance between the two cameras. Correct cam1's transform "
                "(a RealSense gives it only while both infrared streams run), or use --cameras mono."
            )
        return self.right_T_left
