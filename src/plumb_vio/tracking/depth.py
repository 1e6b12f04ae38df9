"""A depth image as a second camera: each depth becomes what a camera far to the side would see.

So the smoother treats it as stereo. The error is constant in inverse depth, as in any sensor that triangulates, and
therefore grows with the square of the range.
"""

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import DEPTH_BASELINE
from plumb_vio.records import Array

SIGMA = 0.006  # 1/m: 6 mm at one metre, 10 cm at four
MOST_SPREAD = 0.1  # of the depth around a corner; with more it lies on a rim, and could be on either side
_AROUND = np.array([(u, v) for u in range(-4, 5, 2) for v in range(-4, 5, 2)])
_ALONG = np.linspace(0.05, 0.95, 16)


def point_sights(depth: Array, pixels: Array, rays: Array) -> tuple[Array, Array]:
    """The second camera's (n, 2) rays, NaN where there is no depth, and their (n, 2, 2) weights."""
    around = np.sort(_inverse_depths(depth, pixels[:, None] + _AROUND), axis=1)  # NaN last
    known, rows = np.isfinite(around).sum(axis=1), np.arange(len(pixels))
    far, middle, near = (around[rows, (share * np.maximum(known - 1, 0)).astype(int)] for share in (0.1, 0.5, 0.9))
    usable = (known > len(_AROUND) // 2) & (near - far < MOST_SPREAD * middle + SIGMA)
    weights = np.zeros((len(pixels), 2, 2))
    weights[:, 0] = DEPTH_BASELINE / (DEPTH_BASELINE @ DEPTH_BASELINE) / np.hypot(SIGMA, 0.5 * (near - far))[:, None]
    return rays - np.where(usable, middle, np.nan)[:, None] * DEPTH_BASELINE, weights


def line_sights(depth: Array, camera: Camera, ends: Array, weights: Array) -> tuple[Array, Array]:
    """The same for (m, 2, 2) segments with their weights. An edge between two surfaces belongs to the nearer."""
    rays = ends[:, :1] + _ALONG[:, None] * (ends[:, 1:] - ends[:, :1])
    across = _normals(ends)[:, None]
    pixels = camera.pixels(rays.reshape(-1, 2)).reshape(rays.shape)
    left, right = (_inverse_depths(depth, pixels + side * across) for side in (-3.0, 3.0))
    samples = np.where(np.abs(left - right) < 3.0 * SIGMA, 0.5 * (left + right), np.fmax(left, right))
    known, samples = np.isfinite(samples), np.nan_to_num(samples)
    basis, trust = np.column_stack((1.0 - _ALONG, _ALONG)), known.astype(np.float64)
    for tolerance in (8.0, 3.0, 2.0):  # inverse depth is linear along the image of a line
        weighted = basis.T * trust[:, None]
        fit = np.linalg.solve(weighted @ basis + 1e-9 * np.eye(2), weighted @ samples[..., None])
        misfits = np.abs((basis @ fit)[..., 0] - samples) / SIGMA
        trust = known / (1.0 + (misfits / tolerance) ** 2) ** 2
    usable = ((known & (misfits < 2.0)).mean(axis=1) > 0.7) & (fit.min(axis=(1, 2)) > 0.0)
    seen = np.where(usable[:, None, None], ends - fit * DEPTH_BASELINE, np.nan)
    return seen, 1.0 / np.hypot(SIGMA * (_normals(seen) @ DEPTH_BASELINE), 3.0 / weights)


def _normals(ends: Array) -> Array:
    along = ends[:, 1] - ends[:, 0]
    return along[:, ::-1] * (-1.0, 1.0) / np.linalg.norm(along, axis=1, keepdims=True)


def _inverse_depths(depth: Array, pixels: Array) -> Array:
    """At the nearest pixels; NaN where there is none."""
    u, v = np.moveaxis(np.nan_to_num(pixels + 0.5).astype(np.intp), -1, 0)
    found = depth[v.clip(0, depth.shape[0] - 1), u.clip(0, depth.shape[1] - 1)].astype(np.float64)
    return 1.0 / np.where(found > 0.0, found, np.nan)
