"""The `sensor.yaml` files of an ASL folder, and Kimera's parameter files, which have the same keys."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import yaml

from plumb_vio.calibration.fields import Fields
from plumb_vio.calibration.kalibr import camera_keys, imu_noise_keys
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.records import Array

SENSORS = ("cam0", "cam1", "imu0")


def is_asl(file: Fields) -> bool:
    """Kimera's file for an external odometry has a T_BS too."""
    return "sensor_type" in file or ("T_BS" in file and _is_sensor(file))


def read_asl(files: Sequence[Fields]) -> Calibration:
    """The cameras among `files`, and the IMU. ASL's body need not be the IMU; ours is.

    Kimera's `imu_time_shift` means t_imu = t_camera + shift, as Kalibr's `timeshift_cam_imu` does.
    """
    imus = [file for file in files if _is_imu(file)]
    cameras = sorted((file for file in files if not _is_imu(file)), key=_side)
    calibration = Calibration(not_used=tuple(f"{camera.origin}, a third camera" for camera in cameras[2:]))
    imu_T_base = np.eye(4)
    if imus:
        imu = imus[-1]
        imu_T_base = np.linalg.inv(imu.transform("T_BS")) if "T_BS" in imu else imu_T_base
        shift_s = imu.time_shift("imu_time_shift") if "imu_time_shift" in imu else None
        calibration = replace(calibration, imu=imu.imu_noise("rate_hz"), time_shift_s=shift_s).said_by(imu.origin)
    if not cameras:
        return calibration
    cameras = cameras[:2]
    of_cameras = Calibration(
        cameras=tuple(camera.camera("distortion_coefficients") for camera in cameras),
        time_shift_s=cameras[0].time_shift("timeshift_cam_imu") if "timeshift_cam_imu" in cameras[0] else None,
    ).mounted([imu_T_base @ camera.transform("T_BS") for camera in cameras])
    return of_cameras.said_by(" and ".join(camera.origin for camera in cameras)).over(calibration)


def _is_imu(file: Fields) -> bool:
    return file.text("sensor_type") == "imu" or "gyroscope_noise_density" in file


def _is_sensor(file: Fields) -> bool:
    return _is_imu(file) or bool(file.first_of("intrinsics", "resolution", "camera_model"))


def _side(camera: Fields) -> int:
    """Orders the left camera first and the right one last, by Kimera's id or by ASL's folder."""
    name = str(camera.values.get("camera_id") or PurePath(camera.origin).parent.name).lower()
    return ("right_cam", "cam1").count(name) - ("left_cam", "cam0").count(name)


def asl_texts(rig: Rig, frame_rate_hz: float) -> dict[str, str]:
    """Each sensor's file, by the name of its folder."""
    imu = {"sensor_type": "imu", "T_BS": _matrix(np.eye(4)), "rate_hz": float(rig.imu.rate_hz)}
    documents: dict[str, dict[str, Any]] = {"imu0": imu | imu_noise_keys(rig)} if rig.has_imu else {}
    for name, camera, body_T_camera in zip(SENSORS, rig.cameras, rig.body_T_cameras, strict=False):
        documents[name] = {
            "sensor_type": "camera",
            "T_BS": _matrix(body_T_camera),
            "rate_hz": frame_rate_hz,
            **camera_keys(camera, "distortion_coefficients"),
        }
        if camera.model == "radtan":
            documents[name]["distortion_model"] = "radial-tangential"
        if rig.time_shift_s:  # ASL has no key for this, so it goes by Kalibr's
            documents[name]["timeshift_cam_imu"] = float(rig.time_shift_s)
    return {name: yaml.safe_dump(keys, default_flow_style=None, sort_keys=False) for name, keys in documents.items()}


def _matrix(transform: Array) -> dict[str, Any]:
    return {"cols": 4, "rows": 4, "data": transform.ravel().tolist()}
