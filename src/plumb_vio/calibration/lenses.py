"""The lens models, as kernels that project a ray to a pixel and unproject a pixel to a ray.

| model           | coefficients              | source                                                   |
|-----------------|---------------------------|----------------------------------------------------------|
| `radtan`        | k1 k2 p1 p2 [k3]          | Brown, 1966; ROS calls it `plumb_bob`                    |
| `rational`      | k1 k2 p1 p2 k3 k4 k5 k6   | OpenCV's; ROS calls it `rational_polynomial`             |
| `equidistant`   | k1 k2 k3 k4               | Kannala and Brandt, 2006                                 |
| `fov`           | w                         | Devernay and Faugeras, 2001                              |
| `double_sphere` | xi alpha                  | Usenko, Demmel and Cremers, 2018                         |
| `eucm`          | alpha beta                | Khomutenko, Garcia and Martinet, 2016                    |
| `omni`          | xi [k1 k2 p1 p2]          | Mei and Rives, 2007; the focal lengths are their gammas  |

Each model multiplies a ray by a *gain* that depends only on its distance r from the axis. Some then add tangential
terms. The *slope* of a gain is its derivative by r, divided by r.
"""

from typing import Literal

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array

LensModel = Literal["radtan", "equidistant", "rational", "fov", "double_sphere", "eucm", "omni"]
COEFFICIENT_NAMES: dict[LensModel, tuple[str, ...]] = {
    "radtan": ("k1", "k2", "p1", "p2", "k3"),
    "equidistant": ("k1", "k2", "k3", "k4"),
    "rational": ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"),
    "fov": ("w",),
    "double_sphere": ("xi", "alpha"),
    "eucm": ("alpha", "beta"),
    "omni": ("xi", "k1", "k2", "p1", "p2"),
}
_RADTAN, _EQUIDISTANT, _RATIONAL, _FOV, _DOUBLE_SPHERE, _EUCM, _OMNI = range(len(COEFFICIENT_NAMES))

# The parts of a *lens*, which is a camera's model packed into one array for the kernels.
FX, FY, CX, CY = range(4)
COEFFICIENTS = 4  # the first of eight, in the order of the table above
MODEL = 12
AXIAL_GAIN = 13  # the gain on the optical axis
LENS_SIZE = 14

Projection = tuple[float, float, float, float, float, float]  # u, v, du/dx, du/dy, dv/dx, dv/dy


def packed_lens(model: LensModel, intrinsics: tuple[float, ...], coefficients: tuple[float, ...]) -> Array:
    """Coefficients that are left out at the end are zero."""
    lens = np.zeros(LENS_SIZE)
    lens[:COEFFICIENTS] = intrinsics
    lens[COEFFICIENTS : COEFFICIENTS + len(coefficients)] = coefficients
    lens[MODEL] = list(COEFFICIENT_NAMES).index(model)
    lens[AXIAL_GAIN] = axial_gain(model, coefficients)
    return lens


def axial_gain(model: LensModel, coefficients: tuple[float, ...]) -> float:
    """The factor by which a model's focal lengths differ from the pixels to a radian at the image's centre."""
    first = coefficients[0] if coefficients else 0.0
    if model in ("double_sphere", "omni"):
        return 1.0 / (1.0 + first)
    if model == "fov" and first != 0.0:
        return float(2.0 * np.tan(0.5 * first) / first)
    return 1.0


@kernel
def project(lens: Array, x: float, y: float) -> Projection:
    """A ray's pixel, and the Jacobian of the pixel by the ray."""
    if lens[MODEL] == _RADTAN:
        k1, k2, k3 = lens[COEFFICIENTS], lens[COEFFICIENTS + 1], lens[COEFFICIENTS + 4]
        gain, slope = _polynomial_gain(x * x + y * y, k1, k2, k3)
        u, v, ux, uy, vx, vy = _distorted(x, y, gain, slope, lens[COEFFICIENTS + 2], lens[COEFFICIENTS + 3])
    else:
        first = lens[COEFFICIENTS], lens[COEFFICIENTS + 1], lens[COEFFICIENTS + 2], lens[COEFFICIENTS + 3]
        rest = lens[COEFFICIENTS + 4], lens[COEFFICIENTS + 5], lens[COEFFICIENTS + 6], lens[COEFFICIENTS + 7]
        u, v, ux, uy, vx, vy = _project_wide(lens[MODEL], first + rest, x, y)
    return lens[FX] * u + lens[CX], lens[FY] * v + lens[CY], lens[FX] * ux, lens[FX] * uy, lens[FY] * vx, lens[FY] * vy


@kernel
def unproject(lens: Array, u: float, v: float) -> tuple[float, float]:
    """A pixel's ray, by Newton's method. NaN if there is none in front of the camera, or the model folds back."""
    x = (u - lens[CX]) / (lens[FX] * lens[AXIAL_GAIN])
    y = (v - lens[CY]) / (lens[FY] * lens[AXIAL_GAIN])
    for _ in range(20):
        projected_u, projected_v, ux, uy, vx, vy = project(lens, x, y)
        du, dv = u - projected_u, v - projected_v
        determinant = ux * vy - uy * vx
        if not determinant > 0.0:
            break
        if du * du + dv * dv < 1e-12:
            return x, y
        x += (vy * du - uy * dv) / determinant
        y += (ux * dv - vx * du) / determinant
    return np.nan, np.nan


@kernel
def _project_wide(model: float, coefficients: tuple[float, ...], x: float, y: float) -> Projection:
    """Every model but `radtan`, for a focal length of 1 and a centre at 0."""
    r2 = x * x + y * y
    p1 = p2 = 0.0
    if model == _EQUIDISTANT:
        gain, slope = _equidistant_gain(r2, coefficients[0], coefficients[1], coefficients[2], coefficients[3])
    elif model == _RATIONAL:
        k1, k2, p1, p2, k3, k4, k5, k6 = coefficients
        numerator, numerator_slope = _polynomial_gain(r2, k1, k2, k3)
        denominator, denominator_slope = _polynomial_gain(r2, k4, k5, k6)
        gain = numerator / denominator
        slope = (numerator_slope - gain * denominator_slope) / denominator
    elif model == _FOV:
        gain, slope = _fov_gain(r2, coefficients[0])
    elif model == _DOUBLE_SPHERE:
        gain, slope = _double_sphere_gain(r2, coefficients[0], coefficients[1])
    elif model == _EUCM:
        gain, slope = _eucm_gain(r2, coefficients[0], coefficients[1])
    else:
        xi, k1, k2, p1, p2 = coefficients[:5]
        return _project_omni(x, y, xi, k1, k2, p1, p2)
    return _distorted(x, y, gain, slope, p1, p2)


@kernel
def _distorted(x: float, y: float, gain: float, slope: float, p1: float, p2: float) -> Projection:
    """Apply a radial gain and Brown's tangential terms."""
    r2 = x * x + y * y
    u = x * gain + 2.0 * p1 * x * y + p2 * (r2 + 2.0 * x * x)
    v = y * gain + 2.0 * p2 * x * y + p1 * (r2 + 2.0 * y * y)
    ux = gain + slope * x * x + 2.0 * p1 * y + 6.0 * p2 * x
    uy = slope * x * y + 2.0 * p1 * x + 2.0 * p2 * y
    vy = gain + slope * y * y + 2.0 * p2 * x + 6.0 * p1 * y
    return u, v, ux, uy, uy, vy


@kernel
def _polynomial_gain(r2: float, k1: float, k2: float, k3: float) -> tuple[float, float]:
    return 1.0 + r2 * (k1 + r2 * (k2 + r2 * k3)), 2.0 * (k1 + r2 * (2.0 * k2 + 3.0 * r2 * k3))


@kernel
def _equidistant_gain(r2: float, k1: float, k2: float, k3: float, k4: float) -> tuple[float, float]:
    r = max(np.sqrt(r2), 1e-5)
    angle = np.arctan(r)
    a2 = angle * angle
    gain = angle * (1.0 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))) / r
    growth = 1.0 + a2 * (3.0 * k1 + a2 * (5.0 * k2 + a2 * (7.0 * k3 + a2 * 9.0 * k4)))
    return gain, (growth / (1.0 + r * r) - gain) / (r * r)


@kernel
def _fov_gain(r2: float, w: float) -> tuple[float, float]:
    if w == 0.0:
        return 1.0, 0.0
    r = max(np.sqrt(r2), 1e-5)
    tangent = 2.0 * np.tan(0.5 * w)
    gain = np.arctan(tangent * r) / (w * r)
    return gain, (tangent / (w * (1.0 + (tangent * r) ** 2)) - gain) / (r * r)


@kernel
def _double_sphere_gain(r2: float, xi: float, alpha: float) -> tuple[float, float]:
    first_distance = np.sqrt(r2 + 1.0)
    shifted_z = xi * first_distance + 1.0
    second_distance = np.sqrt(r2 + shifted_z * shifted_z)
    gain = 1.0 / (alpha * second_distance + (1.0 - alpha) * shifted_z)
    z_slope = xi / first_distance
    return gain, -gain * gain * (alpha * (1.0 + shifted_z * z_slope) / second_distance + (1.0 - alpha) * z_slope)


@kernel
def _eucm_gain(r2: float, alpha: float, beta: float) -> tuple[float, float]:
    distance = np.sqrt(beta * r2 + 1.0)
    gain = 1.0 / (alpha * distance + 1.0 - alpha)
    return gain, -gain * gain * alpha * beta / distance


@kernel
def _project_omni(x: float, y: float, xi: float, k1: float, k2: float, p1: float, p2: float) -> Projection:
    """Project through the unit sphere to (a, b), then distort that as `radtan` does."""
    distance = np.sqrt(x * x + y * y + 1.0)
    gain = 1.0 / (1.0 + xi * distance)
    a, b, ax, ay, bx, by = _distorted(x, y, gain, -gain * gain * xi / distance, 0.0, 0.0)
    gain, slope = _polynomial_gain(a * a + b * b, k1, k2, 0.0)
    u, v, ua, ub, va, vb = _distorted(a, b, gain, slope, p1, p2)
    return u, v, ua * ax + ub * bx, ua * ay + ub * by, va * ax + vb * bx, va * ay + vb * by
