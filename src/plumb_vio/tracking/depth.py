"""A depth image as a virtual stereo camera, as in ORB-SLAM2 (Mur-Artal and Tardós, 2017).

Each depth becomes what a camera far to the side would see, so the smoother treats it as stereo. The error `sigma` is
constant in inverse depth, as in any sensor that triangulates, and therefore grows with the square of the range.
"""

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import DEPTH_BASELINE
from plumb_vio.records import Array

MAX_SPREAD = 0.1  # of the depth around a corner; with more it lies on an occluding contour, and could be on either side
_AROUND = np.array([(u, v) for u in range(-4, 5, 2) for v in range(-4, 5, 2)])
_ALONG = np.linspace(0.05, 0.95, 16)


def point_observations(depth: Array, pixels: Array, rays: Array, sigma: float) -> tuple[Array, Array]:
    """The second camera's (n, 2) rays, NaN where there is no depth, and their (n, 2, 2) weights."""
    around = np.sort(_inverse_depths(depth, pixels[:, None] + _AROUND), axis=1)  # NaN last
    known = np.isfinite(around).sum(axis=1)
    rows = np.arange(len(pixels))
    far, middle, near = (around[rows, (share * np.maximum(known - 1, 0)).astype(int)] for share in (0.1, 0.5, 0.9))
    usable = (known > len(_AROUND) // 2) & (near - far < MAX_SPREAD * middle + sigma)
    weights = np.zeros((len(pixels), 2, 2))
    weights[:, 0] = DEPTH_BASELINE / (DEPTH_BASELINE @ DEPTH_BASELINE) / np.hypot(sigma, 0.5 * (near - far))[:, None]
    return rays - np.where(usable, middle, np.nan)[:, None] * DEPTH_BASELINE, weights


def line_observations(depth: Array, camera: Camera, ends: Array, weights: Array, sigma: float) -> tuple[Array, Array]:
    """The same for (m, 2, 2) segments with their weights. An edge between two surfaces belongs to the nearer."""
    rays = ends[:, :1] + _ALONG[:, None] * (ends[:, 1:] - ends[:, :1])
    across = _normals(ends)[:, None]
    pixels = camera.pixels(rays.reshape(-1, 2)).reshape(rays.shape)
    left, right = (_inverse_depths(depth, pixels + side * across) for side in (-3.0, 3.0))
    samples = np.where(np.abs(left - right) < 3.0 * sigma, 0.5 * (left + right), np.fmax(left, right))
    known = np.isfinite(samples)
    samples = np.nan_to_num(samples)
    basis = np.column_stack((1.0 - _ALONG, _ALONG))
    robust_weights = known.astype(np.float64)
    for tolerance in (8.0, 3.0, 2.0):  # inverse depth is linear along the image of a line
        weighted = basis.T * robust_weights[:, None]
        fit = np.linalg.solve(weighted @ basis + 1e-9 * np.eye(2), weighted @ samples[..., None])
        residuals = np.abs((basis @ fit)[..., 0] - samples) / sigma
        robust_weights = known / (1.0 + (residuals / tolerance) ** 2) ** 2
    usable = ((known & (residuals < 2.0)).mean(axis=1) > 0.7) & (fit.min(axis=(1, 2)) > 0.0)
    seen = np.where(usable[:, None, None], ends - fit * DEPTH_BASELINE, np.nan)
    return seen, 1.0 / np.hypot(sigma * (_normals(seen) @ DEPTH_BASELINE), 3.0 / weights)


def _normals(ends: Array) -> Array:
    along = ends[:, 1] - ends[:, 0]
    return along[:, ::-1] * (-1.0, 1.0) / np.linalg.norm(along, axis=1, keepdims=True)


def _inverse_depths(depth: Array, pixels: Array) -> Array:
    """At the nearest pixels; NaN where there is none."""
    u, v = np.moveaxis(np.nan_to_num(pixels + 0.5).astype(np.intp), -1, 0)
    found = depth[v.clip(0, depth.shape[0] - 1), u.clip(0, depth.shape[1] - 1)].astype(np.float64)
    return 1.0 / np.where(found > 0.0, found, np.nan)
