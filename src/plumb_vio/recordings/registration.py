"""Moves the depth of one camera to the pixels of another, for a bag whose driver did not."""

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.lenses import project
from plumb_vio.compiled import kernel
from plumb_vio.records import Array


class Registration:
    def __init__(self, source: Camera, target: Camera, target_T_source: Array) -> None:
        self.source = source
        self._target = target
        self._target_T_source = np.ascontiguousarray(target_T_source)
        pixels = np.mgrid[: source.height, : source.width][::-1].reshape(2, -1).T
        self._rays = source.rays(pixels)
        corners = target.rays(np.array([[0, 0], [target.width, 0], [0, target.height], [target.width, target.height]]))
        self._widest = 1.1 * float(np.nan_to_num(corners**2, nan=4.0).sum(axis=1).max())

    def __call__(self, depth: Array) -> Array:
        moved = np.zeros((self._target.height, self._target.width), np.float32)
        half_px = 0.55 * self._target.focal_px / self.source.focal_px
        _splat(depth.ravel(), self._rays, self._target_T_source, self._target.lens, self._widest, half_px, moved)
        return moved


def is_one_view(source: Camera, target: Camera, target_T_source: Array) -> bool:
    """Whether their pixels show the same already, if perhaps at another resolution."""
    one, other = (np.array(camera.intrinsics) / camera.height for camera in (source, target))
    return np.allclose(one, other, atol=0.005) and np.allclose(target_T_source, np.eye(4), atol=0.002)


@kernel
def _splat(depths: Array, rays: Array, transform: Array, lens: Array, widest: float, half: float, out: Array) -> None:
    """Each pixel covers a square of side 2 `half` in the other image, where nothing nearer does.

    Beyond `widest`, the square of a ray's length, the lens model may fold rays back into the image.
    """
    t = transform
    for i in range(len(depths)):
        z = np.float64(depths[i])
        x, y = rays[i, 0] * z, rays[i, 1] * z
        depth = t[2, 0] * x + t[2, 1] * y + t[2, 2] * z + t[2, 3]
        if not (z > 0.0 and depth > 0.5 * z):
            continue
        across = (t[0, 0] * x + t[0, 1] * y + t[0, 2] * z + t[0, 3]) / depth
        down = (t[1, 0] * x + t[1, 1] * y + t[1, 2] * z + t[1, 3]) / depth
        if not across * across + down * down < widest:
            continue
        u, v = project(lens, across, down)[:2]
        for row in range(max(int(np.ceil(v - half)), 0), min(int(np.floor(v + half)) + 1, out.shape[0])):
            for column in range(max(int(np.ceil(u - half)), 0), min(int(np.floor(u + half)) + 1, out.shape[1])):
                if out[row, column] == 0.0 or depth < out[row, column]:
                    out[row, column] = depth
