"""Kalibr's camera chains and IMU files, and OpenVINS's dialect of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import yaml

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import NOISE_KEYS, Fields
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.records import Array


def is_kalibr(file: Fields) -> bool:
    return any(key in file for key in ("cam0", "imu0", *NOISE_KEYS.values()))


def read_kalibr(file: Fields) -> Calibration:
    """A camera chain, an IMU, or both."""
    calibration = _read_chain(file) if "cam0" in file else Calibration()
    if "imu0" in file or "cam0" not in file:
        imu = file.section("imu0") if "imu0" in file else file
        calibration = replace(calibration, imu=imu.imu_noise("update_rate"), imu_topic=imu.text("rostopic") or None)
    return calibration.said_by(file.origin)


def _read_chain(file: Fields) -> Calibration:
    chain = [file.section(key) for key in ("cam0", "cam1") if key in file]
    left, right = chain[0], chain[-1]
    body_T_left, body_T_right = _body_T_camera(left), _body_T_camera(right)
    if right is left:
        right_T_left = None
    elif body_T_left is not None and body_T_right is not None:
        right_T_left = np.linalg.inv(body_T_right) @ body_T_left
    else:
        right_T_left = right.transform("T_cn_cnm1")
    topics = tuple(camera.text("rostopic") for camera in chain)
    return Calibration(
        cameras=tuple(camera.camera("distortion_coeffs") for camera in chain),
        body_T_left=body_T_left,
        right_T_left=right_T_left,
        time_shift_s=left.time_shift("timeshift_cam_imu") if "timeshift_cam_imu" in left else None,
        image_topics=topics if all(topics) else None,
    )


def _body_T_camera(camera: Fields) -> Array | None:
    if "T_cam_imu" in camera:
        return np.linalg.inv(camera.transform("T_cam_imu"))
    return camera.transform("T_imu_cam") if "T_imu_cam" in camera else None


def camera_keys(camera: Camera, coefficients_key: str) -> dict[str, Any]:
    """What `Fields.camera` reads, in Kalibr's and ASL's files alike."""
    keys = {
        "resolution": [int(camera.width), int(camera.height)],
        "camera_model": "pinhole",
        "intrinsics": [float(value) for value in camera.intrinsics],
        "distortion_model": camera.model,
        coefficients_key: [float(value) for value in camera.distortion],
    }
    return keys | ({"line_delay": float(camera.readout_s / camera.height)} if camera.readout_s else {})


def imu_noise_keys(rig: Rig) -> dict[str, float]:
    """The noise densities under the names that Kalibr's and ASL's files share."""
    return {key: float(getattr(rig.imu, name)) for name, key in NOISE_KEYS.items()}


def kalibr_text(rig: Rig) -> str:
    """The camera chain and the IMU, if there is one, in one file."""
    document: dict[str, dict[str, Any]] = {}
    for index, (camera, body_T_camera) in enumerate(zip(rig.cameras, rig.body_T_cameras, strict=True)):
        document[f"cam{index}"] = {
            "cam_overlaps": [1 - index] if rig.is_stereo else [],
            **camera_keys(camera, "distortion_coeffs"),
        }
        if rig.has_imu:
            document[f"cam{index}"]["T_cam_imu"] = np.linalg.inv(body_T_camera).tolist()
            document[f"cam{index}"]["timeshift_cam_imu"] = float(rig.time_shift_s)
    if rig.is_stereo:
        document["cam1"]["T_cn_cnm1"] = rig.right_T_left.tolist()
    if rig.has_imu:
        document["imu0"] = {**imu_noise_keys(rig), "update_rate": float(rig.imu.rate_hz)}
    return yaml.safe_dump(document, default_flow_style=None, width=120)
