"""A camera as it really is: lens, motion blur, automatic exposure, noise, and perhaps a projector's dots."""

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.compiled import kernel
from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.records import Array
from plumb_vio.simulation.depth import measure_depth
from plumb_vio.simulation.raycast import TILE, draw, draw_nearness, make_view
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.textures import Atlas

_LENS_BLUR_PX = 0.5
_CORNER_FALLOFF = 0.35
_LONGEST_SMEAR_PX = 40
_MARGIN_PX = _LONGEST_SMEAR_PX // 2 + 1
_MID_GREY = 120.0
_NOISE_BANK = 1 << 22


class Imager:
    def __init__(self, camera: Camera, index: int, scenario: Scenario, surfaces: Surfaces, atlas: Atlas) -> None:
        self._camera, self._index, self._scenario = camera, index, scenario
        self._surfaces, self._atlas = surfaces, atlas
        width, height = camera.width, camera.height
        centres = self._grid(np.arange(width), np.arange(height))
        tiles = centres.reshape(height // TILE, TILE, width // TILE, TILE, 2)
        self._centres = centres.astype(np.float32)
        self._rays = np.ascontiguousarray(tiles.transpose(0, 2, 4, 1, 3)).reshape(height // TILE, width // TILE, 2, -1)
        self._corners = self._grid(np.arange(width + 1) - 0.5, np.arange(height + 1) - 0.5)
        self._tile_rays = self._corners[TILE // 2 :: TILE, TILE // 2 :: TILE].reshape(-1, 2)
        self._tile_jacobians = camera.pixel_jacobians(self._tile_rays)
        u, v = np.meshgrid(np.arange(width) - camera.intrinsics[2], np.arange(height) - camera.intrinsics[3])
        self._vignette = (1.0 - _CORNER_FALLOFF * 4.0 * (u * u + v * v) / (width**2 + height**2)).astype(np.float32)
        self._noise = np.random.default_rng([scenario.seed, 5, index]).standard_normal(_NOISE_BANK, dtype=np.float32)
        self._noise *= scenario.image_noise

    def expose(self, frame: int, poses: Array, dots: Array) -> Array:
        """One image, from the camera's poses at the start, middle and end of the exposure and (n, 3) lit points."""
        opening_T, world_T_camera, closing_T = poses
        view, turn = make_view(self._surfaces, world_T_camera), world_T_camera[:3, :3].copy()
        light, nearness = draw(view, turn, *self._atlas, self._rays, self._corners)
        gain = (_MID_GREY / light[::8, ::8].mean()) ** 0.7 * self._hunting(frame)
        smears = self._smears(np.linalg.inv(closing_T) @ opening_T, nearness)
        light = _smear(np.pad(light, _MARGIN_PX, mode="edge"), smears)
        if len(dots):  # they move with the camera, so they stay sharp
            dots = (dots - world_T_camera[:3, 3]) @ turn
            _add_dots(light, self._camera.pixels(dots[:, :2] / dots[:, 2:]), 260.0 / (1.0 + 0.25 * dots[:, 2] ** 2))
        light = cv2.GaussianBlur(light, (3, 3), _LENS_BLUR_PX)
        start = np.random.default_rng([self._scenario.seed, 6, self._index, frame]).integers(_NOISE_BANK - light.size)
        levels = _read_out(light.ravel(), self._vignette.ravel(), np.float32(gain), self._noise[start:])
        return levels.reshape(light.shape)

    def depth(self, frame: int, world_T_camera: Array) -> Array:
        """What a depth sensor with the rig's baseline measures at this camera's pixels."""
        nearness = draw_nearness(make_view(self._surfaces, world_T_camera), self._rays, self._corners)
        generator = np.random.default_rng([self._scenario.seed, 9, frame])
        return measure_depth(nearness, self._centres, self._scenario.disparity_px_m, generator)

    def _grid(self, columns: Array, rows: Array) -> Array:
        pixels = np.stack(np.meshgrid(columns, rows), axis=2)
        return self._camera.rays(pixels.reshape(-1, 2)).reshape(pixels.shape)

    def _hunting(self, frame: int) -> float:
        """The exposure control's own swings and steps, which two cameras do not quite share."""
        phase = frame / 20.0 + self._scenario.seed
        common = 0.1 * np.sin(0.7 * phase) + 0.08 * np.tanh(15.0 * np.sin(0.45 * phase + 1.0))
        return float(np.exp(common + self._index * (0.04 * np.sin(1.1 * phase) - 0.05)))

    def _smears(self, closing_T_opening: Array, nearness: Array) -> Array:
        """How many pixels the scene moves in each tile while the shutter is open."""
        points = np.column_stack([self._tile_rays, np.ones(nearness.size), nearness.ravel()]) @ closing_T_opening[:3].T
        smears = np.einsum("nij,nj->ni", self._tile_jacobians, points[:, :2] / points[:, 2:] - self._tile_rays)
        return np.clip(smears, -_LONGEST_SMEAR_PX, _LONGEST_SMEAR_PX).reshape(*nearness.shape, 2)


@kernel
def _smear(padded: Array, smears: Array) -> Array:
    """Average each tile along its line of motion, equally far both ways so that nothing shifts."""
    out = np.zeros((smears.shape[0] * TILE, smears.shape[1] * TILE), np.float32)
    for row in range(smears.shape[0]):
        for column in range(smears.shape[1]):
            du, dv = smears[row, column, 0], smears[row, column, 1]
            taps = int(np.sqrt(du * du + dv * dv) / 1.2) + 1
            for tap in range(taps):
                along = (tap + 0.5) / taps - 0.5
                u, v = _MARGIN_PX + column * TILE + along * du, _MARGIN_PX + row * TILE + along * dv
                right, down, weight = np.float32(u - int(u)), np.float32(v - int(v)), np.float32(1.0 / taps)
                for i in range(TILE):
                    r0, r1, target = np.uint64(int(v) + i), np.uint64(int(v) + i + 1), np.uint64(row * TILE + i)
                    for j in range(TILE):
                        c0, c1 = np.uint64(int(u) + j), np.uint64(int(u) + j + 1)
                        upper = padded[r0, c0] + right * (padded[r0, c1] - padded[r0, c0])
                        lower = padded[r1, c0] + right * (padded[r1, c1] - padded[r1, c0])
                        out[target, np.uint64(column * TILE + j)] += weight * (upper + down * (lower - upper))
    return out


@kernel
def _add_dots(light: Array, pixels: Array, strengths: Array) -> None:
    for n in range(len(pixels)):
        u, v = pixels[n, 0], pixels[n, 1]
        if 3.0 <= u < light.shape[1] - 4.0 and 3.0 <= v < light.shape[0] - 4.0:
            for row in range(int(v) - 2, int(v) + 4):
                for column in range(int(u) - 2, int(u) + 4):
                    light[row, column] += strengths[n] * np.exp(-0.6 * ((column - u) ** 2 + (row - v) ** 2))


@kernel
def _read_out(light: Array, vignette: Array, gain: np.float32, noise: Array) -> Array:
    """Grey levels, with read noise and shot noise that together have the size of `noise` at mid-grey."""
    out = np.empty(len(light), np.uint8)
    for i in range(len(light)):
        level = light[i] * vignette[i] * gain
        level += noise[i] * np.sqrt(np.float32(0.35) + np.float32(0.65 / _MID_GREY) * level)
        out[i] = np.uint8(min(max(level + np.float32(0.5), np.float32(0.0)), np.float32(255.0)))
    return out
