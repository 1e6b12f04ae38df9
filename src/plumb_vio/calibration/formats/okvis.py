"""The configurations of OKVIS and OKVIS2.

`T_SC` is each camera's pose in the IMU's frame. The image delay has the other sign than our time shift:
t_imu = t_camera - `imageDelay`.
"""

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import Fields
from plumb_vio.calibration.formats.file import CalibrationFile
from plumb_vio.calibration.partial import Calibration, further_cameras

_NOISE_KEYS = ("sigma_g_c", "sigma_a_c", "sigma_gw_c", "sigma_aw_c")


def is_okvis(file: CalibrationFile) -> bool:
    return isinstance(file.fields.values.get("cameras"), list) and "T_SC" in file.text


def read_okvis(file: CalibrationFile) -> Calibration:
    config = file.fields
    cameras = config.sections("cameras")
    imu = config.first_of("imu_params", "imu_parameters")
    calibration = Calibration(
        cameras=tuple(_camera(camera) for camera in cameras[:2]),
        imu=config.section(imu).imu_noise("imu_rate", _NOISE_KEYS) if imu else None,
        time_shift_s=_time_shift_s(config),
        not_used=further_cameras(file.path, len(cameras)),
    )
    return calibration.mounted([camera.transform("T_SC") for camera in cameras[:2]]).said_by(config.origin)


def _time_shift_s(config: Fields) -> float | None:
    holder = config.section("camera_parameters") if "camera_parameters" in config else config
    key = holder.first_of("imageDelay", "image_delay")
    return 0.0 - holder.time_shift(key) if key else None


def _camera(camera: Fields) -> Camera:
    return camera.camera_from(
        camera.numbers("image_dimension", (2,), "[width, height]").tolist(),
        [*camera.numbers("focal_length", (2,), "[fx, fy]"), *camera.numbers("principal_point", (2,), "[cx, cy]")],
        camera.text("distortion_type"),
        camera.numbers("distortion_coefficients", range(4, 9), "four to eight numbers").tolist(),
    )
