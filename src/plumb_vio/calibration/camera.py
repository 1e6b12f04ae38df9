"""Pinhole cameras with radial-tangential or equidistant distortion."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array


@dataclass(frozen=True)
class Camera:
    """Pixel centres lie at integer coordinates."""

    width: int
    height: int
    intrinsics: tuple[float, float, float, float]  # fx, fy, cx, cy
    model: Literal["radtan", "equidistant"] = "radtan"
    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # k1 k2 p1 p2 [k3], or k1 k2 k3 k4
    readout_s: float = 0.0  # from the first row's exposure to the last one's; 0 for a global shutter

    @property
    def focal_px(self) -> float:
        return 0.5 * (self.intrinsics[0] + self.intrinsics[1])

    @cached_property
    def lens(self) -> Array:
        """The model as kernels take it: intrinsics, five coefficients, and 1 if equidistant."""
        coefficients = (*self.distortion, 0.0, 0.0, 0.0, 0.0, 0.0)[:5]
        return np.array([*self.intrinsics, *coefficients, self.model == "equidistant"], dtype=np.float64)

    def pixels(self, rays: Array) -> Array:
        """Where (n, 2) rays are seen."""
        return _pixels(self.lens, np.ascontiguousarray(rays, dtype=np.float64))[0]

    def pixel_jacobians(self, rays: Array) -> Array:
        """The (n, 2, 2) derivatives of pixels by rays."""
        return _pixels(self.lens, np.ascontiguousarray(rays, dtype=np.float64))[1]

    def rays(self, pixels: Array) -> Array:
        """The rays of (n, 2) pixels; NaN where the lens model has no inverse in front of the camera."""
        return _rays(self.lens, np.ascontiguousarray(pixels, dtype=np.float64))


@kernel
def project(lens: Array, x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """A ray's pixel (u, v), then du/dx, du/dy, dv/dx, dv/dy."""
    r2 = x * x + y * y
    if lens[9] == 0.0:
        p1, p2 = lens[6], lens[7]
        gain = 1.0 + r2 * (lens[4] + r2 * (lens[5] + r2 * lens[8]))
        slope = 2.0 * (lens[4] + r2 * (2.0 * lens[5] + 3.0 * r2 * lens[8]))
    else:
        p1 = p2 = 0.0
        r = max(np.sqrt(r2), 1e-5)
        angle = np.arctan(r)
        a2 = angle * angle
        gain = angle * (1.0 + a2 * (lens[4] + a2 * (lens[5] + a2 * (lens[6] + a2 * lens[7])))) / r
        growth = 1.0 + a2 * (3.0 * lens[4] + a2 * (5.0 * lens[5] + a2 * (7.0 * lens[6] + a2 * 9.0 * lens[7])))
        slope = (growth / (1.0 + r * r) - gain) / (r * r)
    u = x * gain + 2.0 * p1 * x * y + p2 * (r2 + 2.0 * x * x)
    v = y * gain + 2.0 * p2 * x * y + p1 * (r2 + 2.0 * y * y)
    ux = gain + slope * x * x + 2.0 * p1 * y + 6.0 * p2 * x
    uy = slope * x * y + 2.0 * p1 * x + 2.0 * p2 * y
    vy = gain + slope * y * y + 2.0 * p2 * x + 6.0 * p1 * y
    return lens[0] * u + lens[2], lens[1] * v + lens[3], lens[0] * ux, lens[0] * uy, lens[1] * uy, lens[1] * vy


@kernel
def unproject(lens: Array, u: float, v: float) -> tuple[float, float]:
    """A pixel's ray, by Newton's method."""
    x, y = (u - lens[2]) / lens[0], (v - lens[3]) / lens[1]
    for _ in range(20):
        pu, pv, ux, uy, vx, vy = project(lens, x, y)
        du, dv, determinant = u - pu, v - pv, ux * vy - uy * vx
        if not determinant > 0.0:
            break
        if du * du + dv * dv < 1e-12:
            return x, y
        x += (vy * du - uy * dv) / determinant
        y += (ux * dv - vx * du) / determinant
    return np.nan, np.nan


@kernel
def _pixels(lens: Array, rays: Array) -> tuple[Array, Array]:
    pixels, d = np.empty((len(rays), 2)), np.empty((len(rays), 2, 2))
    for i in range(len(rays)):
        pixels[i, 0], pixels[i, 1], d[i, 0, 0], d[i, 0, 1], d[i, 1, 0], d[i, 1, 1] = project(
            lens, rays[i, 0], rays[i, 1]
        )
    return pixels, d


@kernel
def _rays(lens: Array, pixels: Array) -> Array:
    rays = np.empty((len(pixels), 2))
    for i in range(len(pixels)):
        rays[i, 0], rays[i, 1] = unproject(lens, pixels[i, 0], pixels[i, 1])
    return rays
