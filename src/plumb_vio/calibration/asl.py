"""The `sensor.yaml` files of an ASL folder."""

from collections.abc import Sequence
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
    return "T_BS" in file or "sensor_type" in file


def read_asl(files: Sequence[Fields]) -> Calibration:
    """The cameras among `files`, left first, and the IMU. ASL's body need not be the IMU; ours is."""
    imus = [file for file in files if file.text("sensor_type") == "imu" or "gyroscope_noise_density" in file]
    cameras = [file for file in files if not any(file is imu for imu in imus)][:2]
    imu_T_base = np.linalg.inv(imus[0].transform("T_BS")) if imus and "T_BS" in imus[0] else np.eye(4)
    body_T_cameras = [imu_T_base @ camera.transform("T_BS") for camera in cameras]
    has_shift = cameras and "timeshift_cam_imu" in cameras[0]
    of_cameras = Calibration(
        cameras=tuple(camera.camera("distortion_coefficients") for camera in cameras) or None,
        body_T_left=body_T_cameras[0] if cameras else None,
        right_T_left=np.linalg.inv(body_T_cameras[1]) @ body_T_cameras[0] if len(cameras) > 1 else None,
        time_shift_s=cameras[0].time_shift("timeshift_cam_imu") if has_shift else None,
    ).said_by(" and ".join(camera.origin for camera in cameras))
    if not imus:
        return of_cameras
    return of_cameras.over(Calibration(imu=imus[0].imu_noise("rate_hz")).said_by(imus[0].origin))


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
            "distortion_model": "radial-tangential" if camera.model == "radtan" else camera.model,
        }
        if rig.time_shift_s:  # ASL has no key for this, so it goes by Kalibr's
            documents[name]["timeshift_cam_imu"] = float(rig.time_shift_s)
    return {name: yaml.safe_dump(keys, default_flow_style=None, sort_keys=False) for name, keys in documents.items()}


def _matrix(transform: Array) -> dict[str, Any]:
    return {"cols": 4, "rows": 4, "data": transform.ravel().tolist()}
