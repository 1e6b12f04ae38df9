"""A camera as it really is: lens, shutter, motion blur, automatic exposure, noise, and perhaps a projector's dots."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.compiled import kernel
from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.geometry.rays import rays_of
from plumb_vio.records import Array
from plumb_vio.simulation.depth import measure_depth
from plumb_vio.simulation.lighting import Lighting
from plumb_vio.simulation.raycast import TILE, make_view, trace_pixels
from plumb_vio.simulation.scenario import Scenario, Seed
from plumb_vio.simulation.shading import draw
from plumb_vio.simulation.textures import Atlas

_LENS_BLUR_PX = 0.5
_CORNER_FALLOFF = 0.35
_LONGEST_BLUR_PX = 40
_MARGIN_PX = _LONGEST_BLUR_PX // 2 + 1
_MID_GREY = 120.0
_NOISE_BANK = 1 << 22
_BAND_ROWS = 2 * TILE  # under a rolling shutter each row has its own attitude, and this many share a position


@dataclass(frozen=True)
class Shot:
    """What one camera has before it while it takes one image."""

    number: int  # of the frame; it seeds the noise
    time_s: float  # when the middle row is halfway through its exposure
    camera_poses: Callable[[Array], Array]  # world_T_camera at any times
    scene: tuple[Surfaces, ...]  # what stands still, then what moves
    dots: Array  # (n, 3) points that a projector lights

    def view(self, world_T_camera: Array) -> Array:
        return np.vstack([make_view(surfaces, world_T_camera) for surfaces in self.scene])


def row_delays_s(camera: Camera, rows: Array) -> Array:
    """How long after the middle of the image a rolling shutter exposes these rows."""
    return camera.readout_s * ((rows + 0.5) / camera.height - 0.5)


class Imager:
    def __init__(self, camera: Camera, index: int, scenario: Scenario, atlas: Atlas, lighting: Lighting | None) -> None:
        self._camera = camera
        self._index = index
        self._scenario = scenario
        self._atlas = atlas
        self._lighting = lighting
        width, height = camera.width, camera.height
        self._centres = self._grid(np.arange(width), np.arange(height))
        self._tiled_centres = _tiled(self._centres)
        self._corners = self._grid(np.arange(width + 1) - 0.5, np.arange(height + 1) - 0.5)
        self._tile_rays = self._corners[TILE // 2 :: TILE, TILE // 2 :: TILE].reshape(-1, 2)
        self._tile_jacobians = camera.pixel_jacobians(self._tile_rays)
        u, v = np.meshgrid(np.arange(width) - camera.intrinsics[2], np.arange(height) - camera.intrinsics[3])
        self._vignette = (1.0 - _CORNER_FALLOFF * 4.0 * (u * u + v * v) / (width**2 + height**2)).astype(np.float32)
        self._noise = scenario.generator(Seed.NOISE_BANK, index).standard_normal(_NOISE_BANK, dtype=np.float32)
        self._noise *= scenario.image_noise

    def expose(self, shot: Shot) -> Array:
        """The grey image."""
        times_s = shot.time_s + self._scenario.exposure_s * np.array([-0.5, 0.0, 0.5])
        world_T_opening, world_T_camera, world_T_closing = shot.camera_poses(times_s)
        if self._camera.readout_s:
            light, inverse_depths = self._draw_rolling(shot)
        else:
            light, inverse_depths = self._draw(shot, world_T_camera, self._centres, self._tiled_centres, self._corners)
        gain = (_MID_GREY / light[::8, ::8].mean()) ** 0.7 * self._exposure_swing(shot.number)
        flows = self._flows(np.linalg.inv(world_T_closing) @ world_T_opening, inverse_depths)
        light = _motion_blur(np.pad(light, _MARGIN_PX, mode="edge"), flows)
        if len(shot.dots):  # they move with the camera, so they stay sharp
            dots = (shot.dots - world_T_camera[:3, 3]) @ world_T_camera[:3, :3]
            _add_dots(light, self._camera.pixels(rays_of(dots)), 260.0 / (1.0 + 0.25 * dots[:, 2] ** 2))
        light = cv2.GaussianBlur(light, (3, 3), _LENS_BLUR_PX)
        start = self._scenario.generator(Seed.IMAGE_NOISE, self._index, shot.number).integers(_NOISE_BANK - light.size)
        levels = _read_out(light.ravel(), self._vignette.ravel(), np.float32(gain), self._noise[start:])
        return levels.reshape(light.shape)

    def depth(self, shot: Shot) -> Array:
        """What a depth sensor with the rig's baseline and a global shutter measures at this camera's pixels."""
        view = shot.view(shot.camera_poses(np.array([shot.time_s]))[0])
        inverse_depths, _ = trace_pixels(view, self._tiled_centres, self._corners)
        generator = self._scenario.generator(Seed.DEPTH_NOISE, shot.number)
        return measure_depth(inverse_depths, self._centres.astype(np.float32), self._scenario.disparity_px_m, generator)

    def _draw(
        self, shot: Shot, world_T_camera: Array, centres: Array, tiled_centres: Array, corners: Array
    ) -> tuple[Array, Array]:
        """The light along some rows of rays, and the inverse depth of each tile."""
        view = shot.view(world_T_camera)
        light, inverse_depths = draw(view, world_T_camera[:3, :3].copy(), *self._atlas, tiled_centres, corners)
        if self._lighting:
            hits = trace_pixels(view, tiled_centres, corners)
            self._lighting.add(light, view, centres, hits, world_T_camera, shot.time_s)
        return light, inverse_depths

    def _draw_rolling(self, shot: Shot) -> tuple[Array, Array]:
        """As `_draw` for the whole image, band by band."""
        half_rows = np.arange(2 * self._camera.height + 1) / 2.0 - 0.5  # the borders and middles of the rows in turn
        poses = shot.camera_poses(shot.time_s + row_delays_s(self._camera, half_rows))
        bands = []
        for top in range(0, self._camera.height, _BAND_ROWS):
            bottom = min(top + _BAND_ROWS, self._camera.height)
            world_T_band = poses[top + bottom]
            band_R_rows = world_T_band[:3, :3].T @ poses[2 * top : 2 * bottom + 1, :3, :3]
            centres = _rotated(self._centres[top:bottom], band_R_rows[1::2].copy())
            corners = _rotated(self._corners[top : bottom + 1], band_R_rows[::2].copy())
            bands.append(self._draw(shot, world_T_band, centres, _tiled(centres), corners))
        lights, inverse_depths = zip(*bands, strict=True)
        return np.vstack(lights), np.vstack(inverse_depths)

    def _grid(self, columns: Array, rows: Array) -> Array:
        pixels = np.stack(np.meshgrid(columns, rows), axis=2)
        return self._camera.rays(pixels.reshape(-1, 2)).reshape(pixels.shape)

    def _exposure_swing(self, frame: int) -> float:
        """The exposure control's own swings and steps, which two cameras do not quite share."""
        phase = frame / 20.0 + self._scenario.seed
        common = 0.1 * np.sin(0.7 * phase) + 0.08 * np.tanh(15.0 * np.sin(0.45 * phase + 1.0))
        return float(np.exp(common + self._index * (0.04 * np.sin(1.1 * phase) - 0.05)))

    def _flows(self, closing_T_opening: Array, inverse_depths: Array) -> Array:
        """The optical flow of each tile while the shutter is open, in pixels."""
        homogeneous = np.column_stack([self._tile_rays, np.ones(inverse_depths.size), inverse_depths.ravel()])
        shifts = rays_of(homogeneous @ closing_T_opening[:3].T) - self._tile_rays
        flows = np.einsum("nij,nj->ni", self._tile_jacobians, shifts)
        return np.clip(flows, -_LONGEST_BLUR_PX, _LONGEST_BLUR_PX).reshape(*inverse_depths.shape, 2)


def _tiled(rays: Array) -> Array:
    """(height, width, 2) rays as (rows, columns, 2, TILE_PIXELS)."""
    rows, columns = rays.shape[0] // TILE, rays.shape[1] // TILE
    tiles = rays.reshape(rows, TILE, columns, TILE, 2).transpose(0, 2, 4, 1, 3)
    return np.ascontiguousarray(tiles).reshape(rows, columns, 2, -1)


@kernel
def _rotated(rays: Array, rotations: Array) -> Array:
    """(rows, columns, 2) rays, each row by its own rotation."""
    out = np.empty(rays.shape)
    for row in range(rays.shape[0]):
        r = rotations[row]
        for column in range(rays.shape[1]):
            x, y = rays[row, column, 0], rays[row, column, 1]
            scale = 1.0 / (r[2, 0] * x + r[2, 1] * y + r[2, 2])
            out[row, column, 0] = (r[0, 0] * x + r[0, 1] * y + r[0, 2]) * scale
            out[row, column, 1] = (r[1, 0] * x + r[1, 1] * y + r[1, 2]) * scale
    return out


@kernel
def _motion_blur(padded: Array, flows: Array) -> Array:
    """Average each tile along its flow, equally far both ways so that nothing shifts."""
    out = np.zeros((flows.shape[0] * TILE, flows.shape[1] * TILE), np.float32)
    for row in range(flows.shape[0]):
        for column in range(flows.shape[1]):
            du, dv = flows[row, column, 0], flows[row, column, 1]
            taps = int(np.sqrt(du * du + dv * dv) / 1.2) + 1
            weight = np.float32(1.0 / taps)
            for tap in range(taps):
                along = (tap + 0.5) / taps - 0.5
                u, v = _MARGIN_PX + column * TILE + along * du, _MARGIN_PX + row * TILE + along * dv
                right, down = np.float32(u - int(u)), np.float32(v - int(v))
                for i in range(TILE):
                    r0, r1 = np.uint64(int(v) + i), np.uint64(int(v) + i + 1)
                    target = np.uint64(row * TILE + i)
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
