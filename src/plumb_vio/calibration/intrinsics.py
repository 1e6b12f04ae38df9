"""Corrections to the cameras' intrinsics, as online calibration estimates them.

The tracker reports rays under the stated calibration. A correction moves each ray, and is linear in its parameters. So
a factor that was linearized under one correction stays true under another. The rolling shutter's part is that of Li,
Kim and Mourikis, "Real-time motion tracking on a cellphone using inertial sensing and a rolling-shutter camera", 2013.
"""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.lenses import COEFFICIENT_NAMES, CX, CY, FX, FY, project
from plumb_vio.calibration.rig import Rig
from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.geometry.vectors import Vector, dot, scaled
from plumb_vio.records import Array, Keyframe

# The parameters of a correction. Those before RIGHT_FOCAL hold for both cameras.
FOCAL = 0  # the stated focal length over the true one, less 1
CENTRE = 1  # 2 values: the stated centre less the true one, in focal lengths
RADIAL = 3  # 2 values: the factors on r^2 and r^4 by which a ray lies further out
READOUT = 5  # seconds from the first row's exposure to the last one's
RIGHT_FOCAL = 6  # added to FOCAL
RIGHT_ROTATION = 7  # 3 values: the true right camera is the stated one, turned by this vector in its own axes
SIZE = 10

Row = tuple[float, ...]  # a derivative by each parameter
Pair = tuple[float, float]
Twist = tuple[Vector, Vector]

_LEAST_RADIAL = 2e-3  # a smaller correction is not worth a fit of the lens model
_GRID = 9


def corrected_rays(camera: Camera, rays: Array, correction: Array, twist: Array, inverse_depths: Array) -> Array:
    """(n, 2) rays of the left camera, whose angular and linear velocity in its own axes are `twist`."""
    arrays = [np.array(each, np.float64, order="C") for each in (rays, correction, twist[None], inverse_depths)]
    return _corrected(camera.lens, camera.height, *arrays)


def refined_rig(rig: Rig, keyframe: Keyframe, fit_distortion: bool = True) -> Rig:
    """The stated rig with all that the smoother has learnt of it. Fitting the distortion takes milliseconds."""
    correction = keyframe.intrinsics
    if correction.any():
        cameras = tuple(_refined_camera(each, correction, index > 0) for index, each in enumerate(rig.cameras))
        if fit_distortion and np.abs(correction[RADIAL : RADIAL + 2]).max() > _LEAST_RADIAL:
            pairs = enumerate(zip(rig.cameras, cameras, strict=True))
            cameras = tuple(_fitted(stated, refined, correction, index > 0) for index, (stated, refined) in pairs)
        left, *others = rig.body_T_cameras
        turn = pose(exp(np.array(correction[RIGHT_ROTATION:])), np.zeros(3))
        rig = replace(rig, cameras=cameras, body_T_cameras=(left, *(right @ turn for right in others)))
    return rig.refined(keyframe.body_T_camera, keyframe.time_shift_s)


@kernel
def ray_jacobian(
    lens: Array, height: int, is_right: bool, x: float, y: float, twist: Twist, inverse_depth: float
) -> tuple[Row, Row]:
    """The derivatives of a ray's x and y by the correction. `twist` is the camera's, in its own axes."""
    u, v, ux, uy, vx, vy = project(lens, x, y)
    scale = 1.0 / (ux * vy - uy * vx)
    pixel = (u - lens[CX], v - lens[CY])
    focal = (lens[FX], lens[FY])
    row = v / height - 0.5
    angular, linear = twist
    r2 = x * x + y * y
    x_by_turn = (-x * y, 1.0 + x * x, -y)
    y_by_turn = (-1.0 - y * y, x * y, x)
    x_flow = dot(x_by_turn, angular) + inverse_depth * (linear[0] - x * linear[2])  # backwards in time
    y_flow = dot(y_by_turn, angular) + inverse_depth * (linear[1] - y * linear[2])
    return (
        _row((scale * vy, -scale * uy), pixel, focal, x, r2, row * x_flow, x_by_turn, is_right),
        _row((-scale * vx, scale * ux), pixel, focal, y, r2, row * y_flow, y_by_turn, is_right),
    )


@kernel
def shift_of(row: Row, correction: Array) -> float:
    total = 0.0
    for i in range(SIZE):
        total += row[i] * correction[i]
    return total


@kernel
def magnification(x: float, y: float, correction: Array) -> float:
    """By about what factor a correction enlarges the image around a ray, and with it the noise."""
    r2 = x * x + y * y
    return max(1.0 + correction[FOCAL] + r2 * (2.0 * correction[RADIAL] + 3.0 * r2 * correction[RADIAL + 1]), 0.2)


@kernel
def twist_at(twists: Array, n: int) -> Twist:
    return (twists[n, 0], twists[n, 1], twists[n, 2]), (twists[n, 3], twists[n, 4], twists[n, 5])


@kernel
def _row(
    by_pixel: Pair, pixel: Pair, focal: Pair, own: float, r2: float, by_readout: float, by_turn: Vector, is_right: bool
) -> Row:
    """Those of one coordinate of the ray, whose value is `own`, in the order of the parameters."""
    by_focal = by_pixel[0] * pixel[0] + by_pixel[1] * pixel[1]
    by_centre = (by_pixel[0] * focal[0], by_pixel[1] * focal[1])
    by_radial = (own * r2, own * r2 * r2)
    right = 1.0 if is_right else 0.0
    return (by_focal,) + by_centre + by_radial + (by_readout, right * by_focal) + scaled(right, by_turn)  # noqa: RUF005


@kernel
def _corrected(lens: Array, height: int, rays: Array, correction: Array, twists: Array, inverse_depths: Array) -> Array:
    """Corrects `rays` in place."""
    twist = twist_at(twists, 0)
    for n in range(len(rays)):
        by_x, by_y = ray_jacobian(lens, height, False, rays[n, 0], rays[n, 1], twist, inverse_depths[n])
        rays[n, 0] += shift_of(by_x, correction)
        rays[n, 1] += shift_of(by_y, correction)
    return rays


def _refined_camera(camera: Camera, correction: Array, is_right: bool) -> Camera:
    fx, fy, cx, cy = camera.intrinsics
    shrink = 1.0 + correction[FOCAL] + is_right * correction[RIGHT_FOCAL]
    fx /= shrink
    fy /= shrink
    intrinsics = float(fx), float(fy), float(cx - fx * correction[CENTRE]), float(cy - fy * correction[CENTRE + 1])
    return replace(camera, intrinsics=intrinsics, readout_s=max(float(correction[READOUT]), 0.0) or camera.readout_s)


def _fitted(stated: Camera, guess: Camera, correction: Array, is_right: bool) -> Camera:
    """The camera of the same model that best gives the corrected rays, over a grid of pixels."""
    from scipy.optimize import least_squares  # the nodes start sooner without it

    shares = (np.stack(np.meshgrid(np.arange(_GRID), np.arange(_GRID)), axis=2).reshape(-1, 2) + 0.5) / _GRID
    pixels = shares * (stated.width, stated.height)
    rays = stated.rays(pixels)
    is_seen = np.isfinite(rays[:, 0])
    lens_only = np.array(correction)
    lens_only[FOCAL] += is_right * correction[RIGHT_FOCAL]
    rays = corrected_rays(stated, rays[is_seen], lens_only, np.zeros(6), np.zeros(is_seen.sum()))
    names = COEFFICIENT_NAMES[stated.model]
    coefficients = np.array([*stated.distortion, *np.zeros(len(names))][: max(len(stated.distortion), 2)])
    radial = [index for index, name in enumerate(names) if name in ("k1", "k2")]

    def camera_of(parameters: Array) -> Camera:
        fx, fy, cx, cy, *changed = parameters.tolist()
        coefficients[radial] = changed
        return replace(guess, intrinsics=(fx, fy, cx, cy), distortion=tuple(coefficients.tolist()))

    start = np.append(guess.intrinsics, coefficients[radial])
    fit = least_squares(lambda parameters: (camera_of(parameters).pixels(rays) - pixels[is_seen]).ravel(), start)
    return camera_of(fit.x)
