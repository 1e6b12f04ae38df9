"""Checked values out of calibration files and messages: each error names the key and what was expected."""

import reprlib
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import ImuNoise
from plumb_vio.errors import InputError
from plumb_vio.records import Array

MIN_IMAGE_SIDE_PX, MAX_IMAGE_SIDE_PX = 64, 8192
MAX_IMU_RATE_HZ = 20_000.0
MAX_LEVER_ARM_M = 10.0
MAX_READOUT_S = 0.2

NOISE_KEYS = {
    "gyro_density": "gyroscope_noise_density",
    "accel_density": "accelerometer_noise_density",
    "gyro_walk": "gyroscope_random_walk",
    "accel_walk": "accelerometer_random_walk",
}
_LENS_MODELS: dict[str, Literal["radtan", "equidistant"]] = {
    **dict.fromkeys(("radtan", "radial-tangential", "radial_tangential", "plumb_bob", "none", ""), "radtan"),
    "rational_polynomial": "radtan",  # as long as its denominator is 1
    **dict.fromkeys(("equidistant", "equi", "fisheye", "kannala_brandt"), "equidistant"),
}


@dataclass(frozen=True)
class Fields:
    """The keys of one sensor, and where they came from."""

    values: dict[Any, Any]
    origin: str

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def wrong(self, key: str, expected: str) -> InputError:
        if key not in self:
            return InputError(f"{self.origin}: {key} is missing. Add it: {expected}.")
        return InputError(f"{self.origin}: {key} is {reprlib.repr(self.values[key])}. It must be {expected}.")

    def section(self, key: str) -> "Fields":
        if not isinstance(self.values.get(key), dict):
            raise self.wrong(key, "a group of indented keys")
        return Fields(self.values[key], f"{self.origin}, {key}")

    def text(self, key: str, default: str = "") -> str:
        if key in self and not isinstance(self.values[key], str):
            raise self.wrong(key, "a name")
        return self.values[key].strip() if key in self else default

    def numbers(self, key: str, counts: range | tuple[int, ...], expected: str) -> Array:
        """A number, a list, a list of rows or a matrix with `data`, flattened."""
        value = self.values.get(key)
        value = value.get("data") if isinstance(value, dict) else value
        rows = value if isinstance(value, list) else [value]
        cells: list[Any] = [cell for row in rows[:17] for cell in (row[:17] if isinstance(row, list) else [row])]
        try:
            numbers = np.array([float(cell) for cell in cells if not isinstance(cell, bool)])
        except (TypeError, ValueError, OverflowError):
            raise self.wrong(key, expected) from None
        if len(numbers) != len(cells) or len(numbers) not in counts or not (np.abs(numbers) < 1e12).all():
            raise self.wrong(key, expected)
        return numbers

    def number(self, key: str, low: float, high: float, expected: str) -> float:
        number = float(self.numbers(key, (1,), expected)[0])
        if not low < number <= high:
            raise self.wrong(key, expected)
        return number

    def time_shift(self, key: str) -> float:
        return self.number(key, -4e9, 4e9, "a time in seconds")

    def transform(self, key: str) -> Array:
        matrix = np.eye(4)
        rows = self.numbers(key, (12, 16), "a 4x4 matrix").reshape(-1, 4)
        matrix[: len(rows)] = rows
        u, scales, vt = np.linalg.svd(matrix[:3, :3])
        if np.abs(matrix[3] - (0, 0, 0, 1)).max() > 1e-6:
            raise self.wrong(key, "a 4x4 matrix, row by row, whose last row is 0, 0, 0, 1")
        if np.abs(scales - 1).max() > 0.02 or np.linalg.det(matrix[:3, :3]) < 0:
            raise self.wrong(key, "a rigid transform, but its upper left 3x3 block is no rotation")
        if np.linalg.norm(matrix[:3, 3]) > MAX_LEVER_ARM_M:
            raise self.wrong(key, f"in metres, with a translation under {MAX_LEVER_ARM_M:g} m")
        if np.abs(scales - 1).max() > 1e-9:  # written with few decimals
            matrix[:3, :3] = u @ vt
        return matrix

    def camera(self, coefficients_key: str) -> Camera:
        if self.text("camera_model", "pinhole").lower() != "pinhole":
            raise self.wrong("camera_model", "pinhole; calibrate again as pinhole-radtan or pinhole-equi")
        sides = f"[width, height], each from {MIN_IMAGE_SIDE_PX} to {MAX_IMAGE_SIDE_PX} pixels"
        width, height = self.numbers("resolution", (2,), sides)
        if not all(MIN_IMAGE_SIDE_PX <= side <= MAX_IMAGE_SIDE_PX and side % 1 == 0 for side in (width, height)):
            raise self.wrong("resolution", sides)
        pinhole = "[fx, fy, cx, cy] in pixels, with the centre inside the image"
        fx, fy, cx, cy = self.numbers("intrinsics", (4,), pinhole).tolist()
        if not (10 < fx < 1e5 and 10 < fy < 1e5 and 0 < cx < width and 0 < cy < height):
            raise self.wrong("intrinsics", pinhole)
        readout_s = 0.0
        if "line_delay" in self:
            most_s = MAX_READOUT_S / height
            delay = f"the seconds from one row to the next, under {most_s:.1e}"
            readout_s = round(float(height) * self.number("line_delay", -most_s, most_s, delay), 12)
        return Camera(int(width), int(height), (fx, fy, cx, cy), *self._lens(coefficients_key), readout_s=readout_s)

    def _lens(self, key: str) -> tuple[Literal["radtan", "equidistant"], tuple[float, ...]]:
        name = self.text("distortion_model").lower()
        if name not in _LENS_MODELS or (key in self and "distortion_model" not in self):
            raise self.wrong("distortion_model", "radtan, equidistant or none")
        model = _LENS_MODELS[name]
        if name in ("none", ""):
            return model, (0.0,) * 4
        most, expected = (5, "[k1, k2, p1, p2], with or without k3") if model == "radtan" else (4, "[k1, k2, k3, k4]")
        coefficients = self.numbers(key, range(4, 15), expected)
        if coefficients[most:].any():
            raise self.wrong(key, expected)
        return model, tuple(coefficients[: 5 if coefficients[4:].any() else 4].tolist())

    def imu_noise(self, rate_key: str) -> ImuNoise:
        densities = {
            name: self.number(key, 0.0, 10.0, "above 0 and under 10, as a continuous-time density in SI units")
            for name, key in NOISE_KEYS.items()
        }
        if rate_key in self:
            densities["rate_hz"] = self.number(rate_key, 1.0, MAX_IMU_RATE_HZ, f"from 1 to {MAX_IMU_RATE_HZ:g} Hz")
        return ImuNoise(**densities)
