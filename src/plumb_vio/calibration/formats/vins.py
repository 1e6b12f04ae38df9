"""VINS-Mono's and VINS-Fusion's configurations, and the camodocal camera files that they use.

`body_T_cam0`, and VINS-Mono's `extrinsicRotation` and `extrinsicTranslation`, are the camera's pose in the IMU's frame.
`td` means t_imu = t_camera + td.
"""

import math
from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import MAX_READOUT_S, Fields
from plumb_vio.calibration.formats.file import CalibrationFile
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC_IMU
from plumb_vio.calibration.rig import ImuNoise
from plumb_vio.records import Array

_NOISE_KEYS = {"gyro_density": "gyr_n", "accel_density": "acc_n", "gyro_walk": "gyr_w", "accel_walk": "acc_w"}
_ASSUMED_RATE_HZ = 200.0
_TRANSFORM_IS_UNKNOWN = 2  # of estimate_extrinsic


def is_vins(file: CalibrationFile) -> bool:
    return "cam0_calib" in file.fields or "projection_parameters" in file.fields


def read_vins(file: CalibrationFile) -> Calibration:
    config = file.fields
    of_cameras = _fusion_cameras(file) if "cam0_calib" in config else _mono_camera(config)
    if not any(key in config for key in _NOISE_KEYS.values()) or config.values.get("imu") == 0:
        return replace(of_cameras, body_T_left=None).said_by(config.origin)
    is_unknown = config.values.get("estimate_extrinsic") == _TRANSFORM_IS_UNKNOWN
    return replace(
        of_cameras,
        body_T_left=None if is_unknown else of_cameras.body_T_left,
        imu=_noise(config),
        time_shift_s=config.time_shift("td") if "td" in config else None,
        imu_topic=config.text("imu_topic") or None,
    ).said_by(config.origin)


def _fusion_cameras(file: CalibrationFile) -> Calibration:
    config = file.fields
    indices = range(2 if "cam1_calib" in config and config.values.get("num_of_cam") != 1 else 1)
    lenses = [file.beside(config.text(f"cam{index}_calib")).fields for index in indices]
    topics = tuple(config.text(f"image{index}_topic") for index in indices)
    calibration = Calibration(
        cameras=tuple(_camera(lens) for lens in lenses),
        image_topics=topics if all(topics) else None,
        origins={"cameras": " and ".join(lens.origin for lens in lenses)},
    )
    if len(indices) == 1 and "body_T_cam0" not in config:
        return calibration
    return calibration.mounted([config.transform(f"body_T_cam{index}") for index in indices])


def _mono_camera(config: Fields) -> Calibration:
    camera = _camera(config)
    if config.values.get("rolling_shutter") and config.values.get("rolling_shutter_tr"):
        readout_s = config.number("rolling_shutter_tr", 0.0, MAX_READOUT_S, "the readout time in seconds")
        camera = replace(camera, readout_s=readout_s)
    topic = config.text("image_topic")
    return Calibration((camera,), _mono_transform(config), image_topics=(topic,) if topic else None)


def _mono_transform(config: Fields) -> Array | None:
    if "extrinsicRotation" not in config:
        return None
    rotation = config.numbers("extrinsicRotation", (9,), "a 3x3 matrix").reshape(3, 3)
    translation = config.numbers("extrinsicTranslation", (3,), "three numbers, in metres")
    return config.rigid("extrinsicRotation with extrinsicTranslation", np.c_[rotation, translation])


def _camera(lens: Fields) -> Camera:
    size = lens.each("image_width", "image_height")
    projection = lens.section("projection_parameters")
    model = lens.text("model_type", "MEI").upper()  # camodocal's default
    if model == "KANNALA_BRANDT":  # its k2 to k5 are the usual k1 to k4
        coefficients = projection.each("k2", "k3", "k4", "k5")
        return lens.camera_from(size, projection.each("mu", "mv", "u0", "v0"), "equidistant", coefficients)
    if model not in ("PINHOLE", "PINHOLE_FULL", "MEI"):
        raise lens.wrong("model_type", "PINHOLE, PINHOLE_FULL, MEI or KANNALA_BRANDT")
    distortion = lens.section("distortion_parameters")
    coefficients = distortion.each("k1", "k2", "p1", "p2")
    if model == "MEI":
        coefficients = lens.section("mirror_parameters").each("xi") + coefficients
        return lens.camera_from(size, projection.each("gamma1", "gamma2", "u0", "v0"), "omni", coefficients)
    if model == "PINHOLE_FULL":
        coefficients += distortion.each("k3", "k4", "k5", "k6")
    return lens.camera_from(size, projection.each("fx", "fy", "cx", "cy"), "radtan", coefficients)


def _noise(config: Fields) -> ImuNoise:
    """VINS takes these as standard deviations of one sample, but many people write Kalibr's densities there.

    So each is converted to a density, but not to one below that of EuRoC's IMU, which is as good as such rigs have.
    """
    densities = {}
    for name, key in _NOISE_KEYS.items():
        written = config.density(key)
        densities[name] = max(written / math.sqrt(_ASSUMED_RATE_HZ), min(written, getattr(EUROC_IMU, name)))
    return ImuNoise(**densities)
