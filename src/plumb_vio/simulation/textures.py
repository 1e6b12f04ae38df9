"""Paints every surface its own texture, with the room's light in it, and packs them all as mip-maps."""

import string
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from plumb_vio.records import Array
from plumb_vio.simulation.layout import Layout

_LEVELS = 9
_TEXELS = 36e6  # for a whole scene
_FINEST_TEXEL_M = 0.0045
_WHITE = 190.0  # a reflectance of one under average light; what lies above is kept for lamps and windows
_ROOM = ("floor", "wall", "ceiling")


START, WIDTH, HEIGHT = range(3)  # of one level of one texture


class Atlas(NamedTuple):
    texels: Array  # int32: every level of every texture; the bytes of each entry are the four texels round a corner
    levels: Array  # (surfaces, levels, 3) by START in `texels`, WIDTH and HEIGHT


def paint(layout: Layout, is_bare: bool, seed: Sequence[int]) -> list[Array]:
    """A texture for each surface. A rectangle's spans it; a sphere's spans its diameter."""
    surfaces = layout.surfaces
    sizes_m = 2.0 * np.vstack([np.linalg.norm(surfaces.rectangles[:, 1:], axis=2), abs(surfaces.spheres[:, [3, 3]])])
    sizes_m = sizes_m[: len(layout.shades)]
    texel_m = layout.texel_m or max(np.sqrt(sizes_m.prod(axis=1).sum() / _TEXELS), _FINEST_TEXEL_M)
    generator = np.random.default_rng(seed)
    textures = []
    for index, (name, size_m) in enumerate(zip(surfaces.names, sizes_m, strict=False)):
        if layout.texture_seeds:
            generator = np.random.default_rng([*seed, *layout.texture_seeds[index]])
        canvas = _Canvas(size_m, texel_m, layout.shades[index], generator)
        (_paint_bare if is_bare or name in ("trim", "window") else _paint_rich)(canvas, name)
        textures.append(canvas.finish(_light_map(layout, index)))
    return [textures[index % len(textures)] for index in range(len(surfaces.names))]


def pack(textures: Sequence[Array]) -> Atlas:
    """Their mip-maps, in one array."""
    blocks = []
    levels = np.zeros((len(textures), _LEVELS, 3), dtype=np.int64)
    start = 0
    first_use: dict[int, int] = {}
    for index, texture in enumerate(textures):
        if first_use.setdefault(id(texture), index) < index:
            levels[index] = levels[first_use[id(texture)]]
            continue
        image = texture
        for level in range(_LEVELS):
            height, width = image.shape
            levels[index, level, [START, WIDTH, HEIGHT]] = start, width, height
            padded = cv2.copyMakeBorder(image, 1, 1, 1, 1, cv2.BORDER_REPLICATE)
            quads = cv2.merge([padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]])
            blocks.append(quads.view("<i4").ravel())
            start += len(blocks[-1])
            smooth = cv2.GaussianBlur(image, (3, 3), 0.6, borderType=cv2.BORDER_REPLICATE)
            image = cv2.resize(smooth, ((width + 1) // 2, (height + 1) // 2), interpolation=cv2.INTER_AREA)
    return Atlas(np.concatenate(blocks), levels)


class _Canvas:
    """Shapes are drawn as reflectance; grain and light multiply it afterwards."""

    def __init__(self, size_m: Array, texel_m: float, shade: float, generator: np.random.Generator) -> None:
        self.generator = generator
        self.size_m = size_m
        self.shade = shade
        self._texel_m = texel_m
        self._size = np.ceil(size_m / texel_m).astype(int)
        self._size = np.where(self._size > 64, (self._size + 15) // 16 * 16, self._size)  # halving is quick when exact
        self._reflectance = np.full(self._size[::-1], round(255 * shade), dtype=np.uint8)
        self._grain = np.ones(self._size[::-1], dtype=np.float32)

    def noise(self, finest_m: float, slope: float, stretch: float = 1.0) -> Array:
        """Fractal noise of about unit size, from 2 m down; each octave is `slope` times as strong as the last."""
        total: Array = np.zeros((1, 1), dtype=np.float32)
        strength = 1.0
        power = 0.0
        cell_m = 2.0
        while cell_m >= max(finest_m, 1.5 * self._texel_m):
            width, height = (self.size_m / [cell_m, cell_m * stretch]).astype(int) + 2
            total = cv2.resize(total, (width, height), interpolation=cv2.INTER_CUBIC)
            total = total + strength * self.generator.standard_normal((height, width), dtype=np.float32)
            power += strength**2
            strength *= slope
            cell_m /= 1.9
        return cv2.resize(total / np.float32(np.sqrt(power)), self._size.tolist(), interpolation=cv2.INTER_CUBIC)

    def roughen(self, grain: Array) -> None:
        self._grain += grain

    def scatter(self, per_m2: float, sizes_m: tuple[float, float], contrast: float) -> None:
        """Scraps, blots, strips and lettering, in clusters; small ones are the commonest and lie on top."""
        generator = self.generator
        count = generator.poisson(per_m2 * self.size_m.prod())
        clusters = generator.uniform(0.0, self.size_m, (count // 25 + 1, 2))
        spread = generator.choice([0.2, 0.5, 1.5], (count, 1)) * generator.standard_normal((count, 2))
        places = (clusters[generator.integers(len(clusters), size=count)] + spread) % self.size_m
        sizes = np.sort(generator.uniform(sizes_m[1] ** -1.2, sizes_m[0] ** -1.2, count)) ** (-1 / 1.2)
        shades = np.clip(self.shade * np.exp(contrast * generator.standard_normal(count)), 0.03, 1.0)
        for place, size, shade, kind in zip(places, sizes, shades, generator.random(count), strict=True):
            if kind < 0.08:
                self._write(place, size, shade)
                continue
            if kind < 0.6:
                outline = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
            else:
                corners = 3 + int(45 * (kind - 0.6))
                outline = np.exp(2j * np.pi * np.arange(corners) / corners) * generator.uniform(0.7, 1.3, corners)
            length, width = (2.5, 0.12) if kind < 0.22 else (0.6, generator.uniform(0.25, 0.6))
            rotation = 1.0 if 0.45 < kind < 0.6 else np.exp(2j * np.pi * generator.random())
            outline = size * rotation * (length * outline.real + 1j * width * outline.imag)
            self._fill(place + np.column_stack([outline.real, outline.imag]), shade)

    def rule(self, spacings_m: tuple[float, float], width_m: float, contrast: float) -> None:
        """The joints between panels."""
        for axis, spacing_m in enumerate(spacings_m):
            for at in np.arange(self.generator.uniform(0.3, 1.0) * spacing_m, self.size_m[axis], spacing_m):
                strip = np.array([[at, 0.0], [at + width_m, 0.0], [at + width_m, 1e2], [at, 1e2]])
                self._fill(strip[:, ::-1] if axis else strip, self.shade * contrast)

    def finish(self, light: Array) -> Array:
        self._grain *= cv2.resize(light.astype(np.float32), self._size.tolist(), interpolation=cv2.INTER_CUBIC)
        return cv2.multiply(self._grain, cv2.flip(self._reflectance, 0), scale=_WHITE / 255, dtype=cv2.CV_8U)

    def _fill(self, outline_m: Array, shade: float) -> None:
        outline = np.round(16 * outline_m * self._size / self.size_m).astype(np.int32)
        cv2.fillPoly(self._reflectance, [outline], (255 * shade,), cv2.LINE_AA, shift=4)

    def _write(self, place_m: Array, size_m: float, shade: float) -> None:
        text = "".join(self.generator.choice(list(string.ascii_letters), self.generator.integers(3, 9)))
        scale = min(size_m, 0.2) / self._texel_m / 22
        origin = (place_m / self._texel_m).astype(int).tolist()
        cv2.putText(self._reflectance, text, origin, 0, scale, (255 * shade,), 1 + int(2.5 * scale), cv2.LINE_AA)


def _paint_rich(canvas: _Canvas, name: str) -> None:
    uniform = canvas.generator.uniform
    stretch = 12.0 if name in ("wall", "furniture") and uniform() < 0.35 else 1.0  # wood and curtains
    patches = np.clip(1.0 + 0.7 * canvas.noise(0.5, 0.8), 0.15, 2.0)
    canvas.roughen(uniform(0.06, 0.15) * patches * canvas.noise(0.0, 0.97, stretch))
    per_m2 = {"poster": 150.0, "furniture": uniform(3.0, 40.0), "ceiling": 4.0, "person": 120.0}.get(name, 16.0)
    canvas.scatter(per_m2, (0.03, 0.7 if name in _ROOM else 0.35), 0.6)
    if name == "ceiling":
        canvas.rule((1.2, 1.2), 0.03, 0.5)


def _paint_bare(canvas: _Canvas, name: str) -> None:
    canvas.roughen((0.035 if name == "floor" else 0.015) * canvas.noise(0.02, 0.8))
    canvas.scatter(2.0, (0.02, 0.15), 0.13)
    if name == "ceiling":
        canvas.rule((0.6, 1.2), 0.025, 0.7)
    elif name == "floor":
        canvas.rule((2.0, 1e3), 0.012, 0.7)
    elif name == "poster":
        canvas.scatter(2.0, (0.04, 0.12), 0.5)


def _light_map(layout: Layout, index: int) -> Array:
    """A coarse map of the light on a surface: from the lamps, from all round, and less in the room's corners."""
    name = layout.surfaces.names[index]
    light = layout.lights[index]
    if light is None:
        return np.ones((1, 1))
    if name == "window":
        return np.full((1, 1), 1.3 * light.daylight)
    centre, first, second = layout.surfaces.rectangles[index]
    normal = np.cross(first, second) / np.linalg.norm(np.cross(first, second))
    steps = 48 if name in _ROOM else 6
    s, t = np.meshgrid(*[(np.arange(steps) + 0.5) * 2.0 / steps - 1.0] * 2)
    to_lamps = light.lamps[:, None, None] - (centre + s[..., None] * first + t[..., None] * second)
    distances = np.linalg.norm(to_lamps, axis=3)
    direct = np.maximum(to_lamps @ normal, 0.0) / distances / (1.0 + (distances / light.reach_m) ** 2)
    ambient = 0.55 + 0.1 * normal @ [0.8, 0.5, 0.3]
    total = light.daylight * ambient + light.power * 1.3 * direct.mean(axis=0)
    if name in _ROOM:
        for across, side in (s, first), (t, second):
            total *= 1.0 - 0.2 * np.exp((abs(across) - 1.0) * np.linalg.norm(side) / 0.35)
    return total
