"""Files that hold one lens and nothing else: DSO's `camera.txt`, Open3D's JSON, and a bare camera matrix."""

import numpy as np

from plumb_vio.calibration.fields import Fields
from plumb_vio.calibration.formats.camera_info import pinhole_of
from plumb_vio.calibration.formats.file import CalibrationFile, are_numbers
from plumb_vio.calibration.partial import Calibration
from plumb_vio.errors import InputError

_DSO_MODELS = {  # our name, and how many coefficients it has
    "pinhole": ("radtan", 0),
    "radtan": ("radtan", 4),
    "equidistant": ("equidistant", 4),
    "kannalabrandt": ("equidistant", 4),
    "fov": ("fov", 1),
}


def is_dso(file: CalibrationFile) -> bool:
    if not 2 <= len(file.lines) <= 4:
        return False
    lens, size = file.lines[:2]
    numbers = lens[1:] if lens[0].lower() in _DSO_MODELS else lens
    return 4 <= len(numbers) <= 8 and len(size) == 2 and are_numbers(numbers + size)


def read_dso(file: CalibrationFile) -> Calibration:
    """The first two lines describe the images as they are. The other two say what DSO makes of them."""
    words = file.lines[0]
    name = words[0].lower()
    numbers = [float(word) for word in (words[1:] if name in _DSO_MODELS else words)]
    width, height = map(float, file.lines[1])
    fx, fy, cx, cy, *coefficients = numbers
    if name not in _DSO_MODELS:  # DSO's older form names no model
        name = "pinhole" if not any(coefficients) else "fov" if len(coefficients) == 1 else "radtan"
    model, count = _DSO_MODELS[name]
    if len(coefficients) < count or any(coefficients[count:]):
        raise InputError(f"{file.path}: the model {name} needs fx fy cx cy and {count} coefficients. Mend line 1.")
    if cx < 1.0 and cy < 1.0:  # as shares of the image, measured from its corner and not from the first pixel's centre
        fx, fy, cx, cy = fx * width, fy * height, cx * width - 0.5, cy * height - 0.5
    camera = Fields({}, str(file.path)).camera_from([width, height], [fx, fy, cx, cy], model, coefficients[:count])
    return Calibration((camera,)).said_by(file.path)


def is_camera_matrix(file: CalibrationFile) -> bool:
    rows = file.lines
    is_square = len(rows) in (3, 4) and all(len(row) == len(rows) and are_numbers(row) for row in rows)
    return is_square and [float(word) for word in (rows[1][0], *rows[2][:3])] == [0, 0, 0, 1] and float(rows[0][0]) > 1


def read_camera_matrix(file: CalibrationFile) -> Calibration:
    camera = Fields({}, str(file.path)).camera_from(file.image_size(), pinhole_of(np.array(file.lines, np.float64)))
    return Calibration((camera,)).said_by(file.path)


def is_open3d(file: CalibrationFile) -> bool:
    return "intrinsic_matrix" in file.fields


def read_open3d(file: CalibrationFile) -> Calibration:
    keys = file.fields
    matrix = keys.numbers("intrinsic_matrix", (9,), "a 3x3 matrix, column by column").reshape(3, 3).T
    camera = keys.camera_from(keys.each("width", "height"), pinhole_of(matrix))
    has_unit = "depth_scale" in keys
    unit_m = 1.0 / keys.number("depth_scale", 1.0, 1e6, "the depth image's units to a metre") if has_unit else None
    return Calibration((camera,), depth_unit_m=unit_m).said_by(file.path)
