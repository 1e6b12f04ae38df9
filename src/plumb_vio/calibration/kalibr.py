"""Kalibr's camera chains and IMU files, and OpenVINS's dialect of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import yaml

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import KALIBR_CAMERA_MODELS, NOISE_KEYS, Fields
from plumb_vio.calibration.lenses import COEFFICIENT_NAMES
from plumb_vio.calibration.partial import Calibration, further_cameras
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
    left = chain[0]
    topics = tuple(camera.text("rostopic") for camera in chain)
    body_T_left = _body_T_camera(left)
    is_only_a_mount = body_T_left is not None and not left.first_of("camera_model", "intrinsics", "resolution")
    return Calibration(
        cameras=None if is_only_a_mount else tuple(camera.camera("distortion_coeffs") for camera in chain),  # DM-VIO's
        body_T_left=body_T_left,
        right_T_left=_right_T_left(chain[1], body_T_left) if len(chain) > 1 else None,
        time_shift_s=left.time_shift("timeshift_cam_imu") if "timeshift_cam_imu" in left else None,
        image_topics=topics if all(topics) else None,
        not_used=further_cameras(file.origin, len(chain) + ("cam2" in file)),
    )


def _right_T_left(right: Fields, body_T_left: Array | None) -> Array:
    body_T_right = _body_T_camera(right)
    if body_T_left is None or body_T_right is None:
        return right.transform("T_cn_cnm1")
    return np.linalg.inv(body_T_right) @ body_T_left


def _body_T_camera(camera: Fields) -> Array | None:
    if "T_cam_imu" in camera:
        return np.linalg.inv(camera.transform("T_cam_imu"))
    return camera.transform("T_imu_cam") if "T_imu_cam" in camera else None


def camera_keys(camera: Camera, coefficients_key: str) -> dict[str, Any]:
    """What `Fields.camera` reads, in Kalibr's and ASL's files alike."""
    camera_model = {"omni": "omni", "double_sphere": "ds", "eucm": "eucm"}.get(camera.model, "pinhole")
    leading = len(KALIBR_CAMERA_MODELS[camera_model])
    coefficients = [float(value) for value in camera.distortion]
    if camera.model not in ("radtan", "equidistant"):
        coefficients = [*coefficients, *[0.0] * 8][: len(COEFFICIENT_NAMES[camera.model])]
    distortion_models = {"omni": "radtan", "double_sphere": "none", "eucm": "none", "rational": "rational_polynomial"}
    keys = {
        "resolution": [int(camera.width), int(camera.height)],
        "camera_model": camera_model,
        "intrinsics": coefficients[:leading] + [float(value) for value in camera.intrinsics],
        "distortion_model": distortion_models.get(camera.model, camera.model),
        coefficients_key: coefficients[leading:],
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
