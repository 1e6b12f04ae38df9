"""Checked values out of calibration files and messages: each error names the key and what was expected."""

import re
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.lenses import COEFFICIENT_NAMES, LensModel
from plumb_vio.calibration.rig import ImuNoise
from plumb_vio.errors import InputError
from plumb_vio.records import Array

MIN_IMAGE_SIDE_PX = 64
MAX_IMAGE_SIDE_PX = 8192
MAX_IMU_RATE_HZ = 20_000.0
MAX_LEVER_ARM_M = 10.0
MAX_READOUT_S = 0.2

NOISE_KEYS = {
    "gyro_density": "gyroscope_noise_density",
    "accel_density": "accelerometer_noise_density",
    "gyro_walk": "gyroscope_random_walk",
    "accel_walk": "accelerometer_random_walk",
}
_LENS_MODELS: dict[str, LensModel] = {  # by the letters and digits of the names that files use
    **dict.fromkeys(("radtan", "radialtangential", "plumbbob", "brownconrady", "none", ""), "radtan"),
    **dict.fromkeys(("rational", "rationalpolynomial", "radtan8", "radialtangential8", "plumbbob8"), "radtan"),
    **dict.fromkeys(("equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt4", "kb4"), "equidistant"),
    **dict.fromkeys(("doublesphere", "ds"), "double_sphere"),
    "eucm": "eucm",
    "fov": "fov",
    "omni": "omni",
}
# Kalibr's camera models that have coefficients of their own, which stand before fx among the intrinsics.
KALIBR_CAMERA_MODELS: dict[str, tuple[str, ...]] = {
    "pinhole": (),
    "omni": ("xi",),
    "ds": ("xi", "alpha"),
    "eucm": ("alpha", "beta"),
}
_SIDES = f"[width, height], each from {MIN_IMAGE_SIDE_PX} to {MAX_IMAGE_SIDE_PX} pixels"
_MODELS_IN_WORDS = "radtan, rational_polynomial, equidistant, fov or none"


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

    def sections(self, key: str) -> list["Fields"]:
        entries = self.values.get(key)
        if not (isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries)):
            raise self.wrong(key, "a list with a group of keys for each camera")
        return [Fields(entry, f"{self.origin}, {key}[{index}]") for index, entry in enumerate(entries)]

    def first_of(self, *keys: str) -> str:
        """The first of these keys that is there, or an empty string."""
        return next((key for key in keys if key in self), "")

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

    def each(self, *keys: str) -> list[float]:
        """One number for each key."""
        return [float(self.numbers(key, (1,), "a number")[0]) for key in keys]

    def density(self, key: str) -> float:
        return self.number(key, 0.0, 10.0, "above 0 and under 10, as a continuous-time density in SI units")

    def rotation(self, key: str) -> Array:
        matrix = self.numbers(key, (9,), "a 3x3 rotation matrix").reshape(3, 3)
        return self.rigid(key, np.c_[matrix, np.zeros(3)])[:3, :3]

    def rigid(self, name: str, rows: Array) -> Array:
        """Checks a 3x4 transform that was put together from several keys, and gives it its last row."""
        return Fields({name: rows.tolist()}, self.origin).transform(name)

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
        """From the keys that Kalibr's and ASL's files share."""
        camera_model = self.text("camera_model", "pinhole").lower()
        if camera_model not in KALIBR_CAMERA_MODELS:
            raise self.wrong("camera_model", f"one of {', '.join(KALIBR_CAMERA_MODELS)}")
        leading = KALIBR_CAMERA_MODELS[camera_model]
        size = self.numbers("resolution", (2,), _SIDES).tolist()
        expected = f"[{', '.join((*leading, 'fx, fy, cx, cy'))}], in pixels"
        intrinsics = self.numbers("intrinsics", (len(leading) + 4,), expected).tolist()
        model, coefficients = self._distortion(coefficients_key)
        if leading:
            if any(coefficients) and (camera_model, model) != ("omni", "radtan"):
                raise self.wrong("distortion_model", "radtan or none" if camera_model == "omni" else "none")
            model = camera_model
            coefficients = intrinsics[: len(leading)] + coefficients
        camera = self.camera_from(size, intrinsics[len(leading) :], model, coefficients, coefficients_key)
        if "line_delay" not in self:
            return camera
        most_s = MAX_READOUT_S / camera.height
        delay_s = self.number(
            "line_delay", -most_s, most_s, f"the seconds from one row to the next, under {most_s:.1e}"
        )
        return replace(camera, readout_s=round(camera.height * delay_s, 12))

    def camera_from(
        self,
        size: Sequence[float],
        intrinsics: Sequence[float],
        model_name: str = "none",
        coefficients: Sequence[float] = (),
        coefficients_key: str = "the distortion",
    ) -> Camera:
        """The one place where a camera's numbers are checked, whatever keys they came from."""
        values = {"resolution": size, "intrinsics": list(map(float, intrinsics)), "distortion_model": model_name}
        given = Fields(values | {coefficients_key: list(coefficients)}, self.origin)
        width, height = size
        if not all(MIN_IMAGE_SIDE_PX <= side <= MAX_IMAGE_SIDE_PX and side % 1 == 0 for side in size):
            raise given.wrong("resolution", _SIDES)
        fx, fy, cx, cy = map(float, intrinsics)
        if not (10 < fx < 1e5 and 10 < fy < 1e5 and 0 < cx < width and 0 < cy < height):
            raise given.wrong("intrinsics", "[fx, fy, cx, cy] in pixels, with the centre inside the image")
        model = given._lens_model()
        if model == "radtan" and any(coefficients[len(COEFFICIENT_NAMES[model]) :]):
            model = "rational"
        names = COEFFICIENT_NAMES[model]
        if any(coefficients[len(names) :]) or not all(abs(value) < 1e12 for value in coefficients):
            raise given.wrong(coefficients_key, f"[{', '.join(names)}]")
        padded = (*map(float, coefficients), *[0.0] * len(names))[: len(names)]
        if model == "radtan" and not padded[-1]:  # Kalibr has no k3
            padded = padded[:-1]
        try:
            return Camera(int(width), int(height), (fx, fy, cx, cy), model, padded)
        except InputError as error:
            raise InputError(f"{self.origin}: {error}.") from error

    def imu_noise(self, rate_key: str, keys: Sequence[str] = tuple(NOISE_KEYS.values())) -> ImuNoise:
        """`keys` are those of the gyro's and the accelerometer's noise, then of their random walks."""
        densities = {name: self.density(key) for name, key in zip(NOISE_KEYS, keys, strict=True)}
        if rate_key in self:
            densities["rate_hz"] = self.number(rate_key, 1.0, MAX_IMU_RATE_HZ, f"from 1 to {MAX_IMU_RATE_HZ:g} Hz")
        return ImuNoise(**densities)

    def _lens_model(self) -> LensModel:
        name = re.sub(r"[^a-z0-9]", "", self.text("distortion_model").lower())
        if name not in _LENS_MODELS:
            raise self.wrong("distortion_model", _MODELS_IN_WORDS)
        return _LENS_MODELS[name]

    def _distortion(self, key: str) -> tuple[str, list[float]]:
        model = self._lens_model()
        if "distortion_model" not in self and self.values.get(key) not in (None, []):
            raise self.wrong("distortion_model", _MODELS_IN_WORDS)
        if self.text("distortion_model").lower() in ("none", ""):
            return model, []
        names = COEFFICIENT_NAMES[model]
        expected = "[k1, k2, p1, p2], with or without k3" if model == "radtan" else f"[{', '.join(names)}]"
        return model, self.numbers(key, range(min(len(names), 4), 15), expected).tolist()
