"""Light that does not stick to the surfaces: specular highlights, and the shadows of swaying leaves.

Both make corners that a tracker can follow, and that move unlike the scene.
"""

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.transforms import moved
from plumb_vio.records import Array
from plumb_vio.simulation.layout import LAMPS, Layout
from plumb_vio.simulation.raycast import W_FORM, triple
from plumb_vio.simulation.scenario import Scenario, Seed

_GLOSS = {"floor": 0.7, "poster": 1.0, "window": 1.0, "furniture": 0.5, "wall": 0.25}
_SPOTS_M = np.array([[0.0, 0.0, 0.0], [0.45, 0.1, 0.0], [0.15, 0.5, 0.0]])  # each lamp is a cluster of three
_CORE_LEVELS = 260.0  # a highlight is a small, bright core in a wide halo
_CORE_RADIUS_RAD = 0.012
_HALO_LEVELS = 30.0
_HALO_RADIUS_RAD = 0.12

_SHADOW_DEPTH = 0.4  # the share of the light that a shadow takes away
_MASK_SIZE = 1024  # texels of the pattern, which repeats
_MASK_TEXEL_M = 0.008
_SUN_AXES = np.array([[0.8, -0.6, 0.0], [0.39, 0.52, 0.76]])  # across the sun's rays
_SWAY_M = 0.12
_SWAY_HZ = np.array([0.13, 0.21])
_DRIFT_M_S = np.array([0.03, 0.01])


class Lighting:
    def __init__(self, scenario: Scenario, layout: Layout) -> None:
        gloss = [_GLOSS.get(name, 0.0) for name in layout.surfaces.names]
        self._gloss = abs(scenario.size_of("highlights")) * np.array(gloss)
        lamps = np.array([light.lamps if light else np.zeros((LAMPS, 3)) for light in layout.lights])
        self._spots = (lamps[:, :, None] + _SPOTS_M).reshape(len(lamps), -1, 3)
        depth = min(abs(scenario.size_of("shadows")) * _SHADOW_DEPTH, 0.9)
        self._has_shadows = depth > 0.0
        self._shadow_mask = 1.0 - depth * _leaves(scenario.generator(Seed.SHADOWS))

    def add(
        self, image: Array, view: Array, rays: Array, hits: tuple[Array, Array], world_T_camera: Array, time_s: float
    ) -> None:
        """Relight an image in place, given its (height, width, 2) rays and what `trace_pixels` found along them."""
        inverse_depths, owners = hits
        mask_P_camera = _SUN_AXES @ world_T_camera[:3]
        mask_P_camera[:, 3] += _SWAY_M * np.sin(2.0 * np.pi * _SWAY_HZ * time_s) + _DRIFT_M_S * time_s
        if self._has_shadows:
            _cast_shadows(image, rays, inverse_depths, mask_P_camera / _MASK_TEXEL_M, self._shadow_mask)
        spots = moved(np.linalg.inv(world_T_camera), self._spots)
        _add_highlights(image, rays, owners, view, spots, self._gloss)


def _leaves(generator: np.random.Generator) -> Array:
    """How much of the sun is hidden, from 0 to 1: clumps of blobs a hand wide, with a penumbra of 2 cm."""

    def noise(size_m: float) -> Array:
        frequencies = np.hypot(*np.meshgrid(np.fft.rfftfreq(_MASK_SIZE), np.fft.fftfreq(_MASK_SIZE))) / _MASK_TEXEL_M
        spectrum = np.fft.rfft2(generator.standard_normal((_MASK_SIZE, _MASK_SIZE)))
        field = np.fft.irfft2(spectrum * np.exp(-((frequencies * size_m) ** 2)))
        return field / field.std()

    is_hidden = (noise(0.15) > 0.1) & (noise(2.0) > 1.0)
    return cv2.GaussianBlur(is_hidden.astype(np.float32), (0, 0), 1.0)


@kernel
def _cast_shadows(image: Array, rays: Array, inverse_depths: Array, mask_P_camera: Array, mask: Array) -> None:
    """Darken each pixel by the mask, which the 2x4 matrix projects along the sun's rays."""
    p = mask_P_camera
    wrap = _MASK_SIZE - 1
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            x, y = rays[row, column, 0], rays[row, column, 1]
            depth = 1.0 / max(inverse_depths[row, column], 1e-3)
            u = (p[0, 0] * x + p[0, 1] * y + p[0, 2]) * depth + p[0, 3]
            v = (p[1, 0] * x + p[1, 1] * y + p[1, 2]) * depth + p[1, 3]
            i, j = int(np.floor(v)), int(np.floor(u))
            down, right = v - i, u - j
            upper = (1.0 - right) * mask[i & wrap, j & wrap] + right * mask[i & wrap, (j + 1) & wrap]
            lower = (1.0 - right) * mask[(i + 1) & wrap, j & wrap] + right * mask[(i + 1) & wrap, (j + 1) & wrap]
            image[row, column] *= upper + down * (lower - upper)


@kernel
def _add_highlights(image: Array, rays: Array, owners: Array, view: Array, spots: Array, gloss: Array) -> None:
    """Brighten the pixels that look towards the mirror image of one of their surface's (surfaces, n, 3) spots."""
    bearings = np.zeros((len(gloss), 3, spots.shape[1]))
    for surface in range(len(gloss)):
        a, b, c = triple(view, surface, W_FORM)  # the plane a x + b y + c z = 1
        for n in range(spots.shape[1]):
            x, y, z = spots[surface, n, 0], spots[surface, n, 1], spots[surface, n, 2]
            step = 2.0 * (1.0 - a * x - b * y - c * z) / (a * a + b * b + c * c)
            if step > 0.0:
                x, y, z = x + step * a, y + step * b, z + step * c
                length = np.sqrt(x * x + y * y + z * z)
                bearings[surface, 0, n] = x / length
                bearings[surface, 1, n] = y / length
                bearings[surface, 2, n] = z / length
    for row in range(image.shape[0]):
        previous = -1
        clear_x = 0.0  # up to this ray of the row, the previous pixel's surface has no highlight
        for column in range(image.shape[1]):
            surface = owners[row, column]
            x, y = rays[row, column, 0], rays[row, column, 1]
            if (surface == previous and x < clear_x) or not 0 <= surface < len(gloss) or gloss[surface] == 0.0:
                continue
            scale = 1.0 / np.sqrt(x * x + y * y + 1.0)
            least2 = 1.0
            for n in range(spots.shape[1]):
                cosine = scale * (bearings[surface, 0, n] * x + bearings[surface, 1, n] * y + bearings[surface, 2, n])
                angle2 = 2.0 * (1.0 - cosine)
                least2 = min(least2, angle2)
                if angle2 < _HALO_RADIUS_RAD**2:
                    halo = _HALO_LEVELS * (1.0 - angle2 / _HALO_RADIUS_RAD**2) ** 2
                    core = _CORE_LEVELS / (1.0 + angle2 / _CORE_RADIUS_RAD**2) ** 2
                    image[row, column] += gloss[surface] * (halo + core)
            previous = surface
            clear_x = x + 0.7 * (np.sqrt(max(least2, 0.0)) - _HALO_RADIUS_RAD)
