"""Depth as a stereo or structured-light sensor measures it: by disparity, which is noisy and sometimes missing."""

import cv2
import numpy as np

from plumb_vio.records import Array

_DISPARITY_SIGMA_PX = 0.08
_DISPARITY_STEP_PX = 1.0 / 16.0
_RANGE_M = (0.2, 10.0)
_WINDOW_PX = 4  # pixels this near each other share most of their matching window, and so of their error
_EDGE_BLUR_PX = 0.8
_LEAST_COSINE = 0.17  # of the angle between a ray and the normal; half the pixels are lost here, at 80 degrees


def measure_depth(inverse_depths: Array, rays: Array, disparity_px_m: float, generator: np.random.Generator) -> Array:
    """Metres in whole millimetres, and 0 for none, from true inverse depths and the (height, width, 2) rays to them.

    `disparity_px_m` is the focal length times the baseline. The second viewpoint lies to the right.
    """
    disparities = disparity_px_m * inverse_depths
    is_facing = _cosines(inverse_depths, rays) > _LEAST_COSINE * np.exp(
        0.3 * _smooth_noise(inverse_depths.shape, generator)
    )
    measured: Array = cv2.GaussianBlur(disparities, (5, 5), _EDGE_BLUR_PX)  # beside an edge, points float
    measured += _DISPARITY_SIGMA_PX * _smooth_noise(inverse_depths.shape, generator)
    depths = disparity_px_m / (_DISPARITY_STEP_PX * np.maximum(np.rint(measured / _DISPARITY_STEP_PX), 1.0))
    is_valid = is_facing & _is_seen_from_the_right(disparities) & (depths >= _RANGE_M[0]) & (depths <= _RANGE_M[1])
    return (np.rint(1000.0 * depths) * is_valid / 1000.0).astype(np.float32)


def _cosines(inverse_depths: Array, rays: Array) -> Array:
    """Of the angle at which each ray meets its surface. A step in depth looks like a surface seen edge-on."""
    x, y = rays[:, :, 0], rays[:, :, 1]
    a, b = (
        np.gradient(inverse_depths, axis=1) / np.gradient(x, axis=1),
        np.gradient(inverse_depths, axis=0) / np.gradient(y, axis=0),
    )
    c = inverse_depths - a * x - b * y
    return inverse_depths / np.sqrt((a * a + b * b + c * c) * (x * x + y * y + 1.0) + 1e-12)


def _is_seen_from_the_right(disparities: Array) -> Array:
    """False in the shadow to the left of whatever stands in front, and along the image's left border."""
    columns = np.arange(disparities.shape[1], dtype=np.float32) - disparities
    return (columns >= 0.0) & (columns <= np.minimum.accumulate(columns[:, ::-1], axis=1)[:, ::-1])


def _smooth_noise(shape: tuple[int, ...], generator: np.random.Generator) -> Array:
    """Smooth noise with a standard deviation of one."""
    coarse = generator.standard_normal((shape[0] // _WINDOW_PX, shape[1] // _WINDOW_PX), dtype=np.float32)
    noise: Array = cv2.resize(coarse, (shape[1], shape[0]), interpolation=cv2.INTER_CUBIC)
    return noise / noise.std()
