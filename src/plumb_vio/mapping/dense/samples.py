"""A depth image as an ideal pinhole of fixed focal length would have taken it.

All that follows is then free of the lens, and a surfel's size depends on its range alone. Depth is kept as its
inverse, in which a plane is linear and the noise of a triangulating sensor is the same everywhere.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.compiled import kernel
from plumb_vio.records import Array

FOCAL = 240.0  # samples across one unit of ray: about half of a depth camera's pixels
CELL = 4  # samples along the side of a cell, in which one superpixel starts
_EDGE_PER_M = 0.024  # a jump of inverse depth that no depth camera's noise makes
_WIDEST_RAY = 1.5
_NEAREST_M = 0.1
_FURTHEST_M = 100.0


@dataclass(frozen=True)
class Samples:
    rays: Array  # (2, 2) of the first sample and the last
    inverse_depths: Array  # (h, w) float32; 0 where there is none
    colours: Array  # (h, w, 3) uint8 RGB
    inverse_sigmas: Array  # float32, for each cell row by row: the standard deviation of its inverse depths


class Sampler:
    def __init__(self, camera: Camera) -> None:
        pixels = np.mgrid[0 : camera.width - 1 : 17j, 0 : camera.height - 1 : 17j].reshape(2, -1).T
        rays = camera.rays(pixels).clip(-_WIDEST_RAY, _WIDEST_RAY)
        low, high = np.nanmin(rays, axis=0), np.nanmax(rays, axis=0)
        width, height = CELL * np.ceil((high - low) * FOCAL / CELL).astype(int)
        rays = low + np.mgrid[:width, :height].T.reshape(-1, 2) / FOCAL
        self.rays = rays[[0, -1]]
        self._grid = rays.reshape(height, width, 2)
        self.calibrate(camera)

    def calibrate(self, camera: Camera) -> None:
        """Take a refined lens. The samples' rays stay as they are."""
        rays = self._grid.reshape(-1, 2)
        pixels = camera.pixels(rays)
        pixels[~np.isclose(camera.rays(pixels), rays, atol=1e-3).all(axis=1)] = -1.0  # where the lens model folds back
        self._pixels = pixels.reshape(self._grid.shape).astype(np.float32)
        self._maps = cv2.convertMaps(self._pixels, np.zeros(0), cv2.CV_16SC2)

    def sample(self, depth: Array, image: Array, inverse_sigmas: Array | float) -> Samples:
        """The image is grey or BGR. The standard deviation of inverse depth is one number, or one for each pixel."""
        seen = cv2.remap(image, *self._maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        colours = cv2.cvtColor(seen, cv2.COLOR_GRAY2RGB if image.ndim == 2 else cv2.COLOR_BGR2RGB)
        inverse_depths = np.zeros(self._pixels.shape[:2], np.float32)
        _interpolate(np.require(depth, np.float32, ["C", "W"]), self._pixels, inverse_depths)
        cells = inverse_depths.shape[1] // CELL, inverse_depths.shape[0] // CELL
        if isinstance(inverse_sigmas, np.ndarray):
            sampled = cv2.remap(inverse_sigmas, *self._maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
            inverse_sigmas = cv2.resize(sampled, cells, interpolation=cv2.INTER_AREA)
        return Samples(self.rays, inverse_depths, colours, np.full(cells[::-1], inverse_sigmas, np.float32).ravel())


def in_view(rays: Array, max_depth_m: float, centres: Array, radii_m: Array | float) -> Array:
    """Which spheres, with (n, 3) centres in the camera, may reach between the first ray and the last."""
    (left, top), (right, bottom) = rays
    inward = np.array([[1.0, 0.0, -left], [0.0, 1.0, -top], [-1.0, 0.0, right], [0.0, -1.0, bottom]])
    inside_m = (inward / np.linalg.norm(inward, axis=1, keepdims=True)) @ centres.T
    return np.minimum(inside_m.min(axis=0), max_depth_m - centres[:, 2]) > -radii_m


@kernel
def depth_edge(inverse_depth: float) -> float:
    """Neighbours whose inverse depths differ by more than this lie on different surfaces."""
    return _EDGE_PER_M + 0.03 * inverse_depth


@kernel
def _interpolate(depth: Array, pixels: Array, inverse_depths: Array) -> None:
    """Between those of the four pixels around a sample that are on the nearest surface."""
    for v in range(pixels.shape[0]):
        for u in range(pixels.shape[1]):
            x, y = pixels[v, u, 0], pixels[v, u, 1]
            if not (0.0 <= x < depth.shape[1] - 1 and 0.0 <= y < depth.shape[0] - 1):
                continue
            left = int(x)
            top = int(y)
            nearest = _FURTHEST_M
            for k in range(4):
                z = depth[top + (k >> 1), left + (k & 1)]
                if _NEAREST_M < z < nearest:
                    nearest = z
            if nearest == _FURTHEST_M:
                continue
            furthest = nearest + depth_edge(1.0 / nearest) * nearest * nearest
            total = 0.0
            weights = 0.0
            for k in range(4):
                row, column = top + (k >> 1), left + (k & 1)
                if nearest <= depth[row, column] <= furthest:
                    weight = (1.001 - abs(x - column)) * (1.001 - abs(y - row))
                    total += weight * depth[row, column]
                    weights += weight
            inverse_depths[v, u] = weights / total
