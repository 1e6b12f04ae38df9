"""SLIC superpixels (Achanta et al. 2012) over depth and brightness, with a disc fitted to each (Wang et al. 2019)."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.mapping.dense.samples import CELL, FOCAL, Samples, depth_edge
from plumb_vio.records import Array

# Columns of a disc, here and in the keyframes' clouds. SIGMA is that of one measurement, along the normal.
POSITION = 0
NORMAL = 3
COLOUR = 6
RADIUS = 9
SIGMA = 10
DISC_COLUMNS = 11

COVER = 0.75  # a disc's radius in cells: enough to reach the corners of its own

_ROUNDS = 2
_CONTRAST = 40.0  # grey levels that count as much as a cell's width
_MIN_SAMPLES = 3
_MAX_GRAZING = 0.1  # cosine; what a sensor makes up between an edge and its background is steeper
_MIN_SIGMA_M = 0.003

# Columns of a seed: its place in the image, inverse depth and grey level. Their totals also have a count.
_SEED_U, _SEED_V, _SEED_W, _SEED_GREY, _SEED_COUNT = range(5)

# A superpixel's sums over its samples, which lie at (u, v) and have the inverse depth w.
_N, _U, _V, _W, _UU, _UV, _VV, _UW, _VW, _RGB = range(10)
_SUMS = _RGB + 3


@dataclass(frozen=True)
class Superpixels:
    """One for each cell, row by row."""

    labels: Array  # (h, w) int32: each sample's superpixel, or -1
    centres: Array  # (n, 2) in samples
    discs: Array  # (n, DISC_COLUMNS) float32, in the camera; the radius is 0 where there is none


def superpixels(samples: Samples, max_depth_m: float, blur_rad: float) -> Superpixels:
    """`blur_rad` is how far the camera's turning may have put the image from its pose."""
    inverse_depths = samples.inverse_depths
    green = np.ascontiguousarray(samples.colours[..., 1])
    rows = inverse_depths.shape[0] // CELL
    columns = inverse_depths.shape[1] // CELL
    seeds = np.zeros((rows * columns, 4), np.float32)
    labels = np.empty(inverse_depths.shape, np.int32)
    _seed(inverse_depths, green, seeds)
    for _ in range(_ROUNDS):
        totals = np.zeros((len(seeds), 5), np.float32)
        _assign(inverse_depths, green, seeds, labels, totals)
        seeds = totals[:, :_SEED_COUNT] / np.maximum(totals[:, _SEED_COUNT:], 1.0)
    sums = np.zeros((len(seeds), _SUMS))
    discs = np.zeros((len(seeds), DISC_COLUMNS), np.float32)
    _add_up(inverse_depths, samples.colours, labels, sums)
    left, top = samples.rays[0]
    _fit(sums, samples.inverse_sigmas, columns, left, top, 1.0 / max_depth_m, blur_rad, discs)
    return Superpixels(labels, seeds[:, :_SEED_W].copy(), discs)


@kernel
def _seed(inverse_depths: Array, grey: Array, seeds: Array) -> None:
    """A seed (u, v, inverse depth, grey) starts on its cell's nearest surface, so that thin things get one."""
    columns = inverse_depths.shape[1] // CELL
    for s in range(len(seeds)):
        left = CELL * (s % columns)
        top = CELL * (s // columns)
        nearest = 0.0
        for v in range(top, top + CELL):
            for u in range(left, left + CELL):
                nearest = max(nearest, inverse_depths[v, u])
        least = max(nearest - 2.0 * depth_edge(nearest), 1e-6)
        count = 0
        su = 0
        sv = 0
        sw = 0.0
        sg = 0.0
        for v in range(top, top + CELL):
            for u in range(left, left + CELL):
                if inverse_depths[v, u] > least:
                    count = count + 1
                    su = su + u
                    sv = sv + v
                    sw = sw + inverse_depths[v, u]
                    sg = sg + grey[v, u]
        if count:
            seeds[s, _SEED_U] = su / count
            seeds[s, _SEED_V] = sv / count
            seeds[s, _SEED_W] = sw / count
            seeds[s, _SEED_GREY] = sg / count


@kernel
def _assign(inverse_depths: Array, grey: Array, seeds: Array, labels: Array, totals: Array) -> None:
    """Give each sample to the most similar of the four seeds around it, unless all are on other surfaces."""
    rows, columns = labels.shape[0] // CELL, labels.shape[1] // CELL
    for v in range(labels.shape[0]):
        top = min(max((v - CELL // 2) // CELL, 0), rows - 2)
        for u in range(labels.shape[1]):
            w = inverse_depths[v, u]
            g = grey[v, u]
            best = -1
            lowest = np.inf
            if w > 0.0:
                first = top * columns + min(max((u - CELL // 2) // CELL, 0), columns - 2)
                scale = 1.0 / depth_edge(w)
                for k in range(4):
                    s = first + (k >> 1) * columns + (k & 1)
                    du = (u - seeds[s, _SEED_U]) / CELL
                    dv = (v - seeds[s, _SEED_V]) / CELL
                    dw = (w - seeds[s, _SEED_W]) * scale
                    cost = du * du + dv * dv + 0.5 * dw * dw + ((g - seeds[s, _SEED_GREY]) / _CONTRAST) ** 2
                    if (cost < lowest) & (abs(dw) < 1.5) & (seeds[s, _SEED_W] > 0.0):
                        best = s
                        lowest = cost
            labels[v, u] = best
            if best >= 0:
                totals[best, _SEED_U] += u
                totals[best, _SEED_V] += v
                totals[best, _SEED_W] += w
                totals[best, _SEED_GREY] += g
                totals[best, _SEED_COUNT] += 1.0


@kernel
def _add_up(inverse_depths: Array, colours: Array, labels: Array, sums: Array) -> None:
    for v in range(labels.shape[0]):
        for u in range(labels.shape[1]):
            s = labels[v, u]
            x = float(u)
            y = float(v)
            w = np.float64(inverse_depths[v, u])
            if s >= 0:
                terms = (1.0, x, y, w, x * x, x * y, y * y, x * w, y * w)
                for k in range(_RGB):
                    sums[s, k] += terms[k]
                for k in range(3):
                    sums[s, _RGB + k] += colours[v, u, k]


@kernel
def _slopes(m: Array) -> tuple[float, float]:
    """Of inverse depth along u and v, by least squares. Across a single row of samples there is none."""
    u = m[_U] / m[_N]
    v = m[_V] / m[_N]
    ridge = 0.01 * m[_N]
    uu = m[_UU] - u * m[_U] + ridge
    uv = m[_UV] - u * m[_V]
    vv = m[_VV] - v * m[_V] + ridge
    uw = m[_UW] - u * m[_W]
    vw = m[_VW] - v * m[_W]
    determinant = uu * vv - uv * uv
    return (vv * uw - uv * vw) / determinant, (uu * vw - uv * uw) / determinant


@kernel
def _fit(
    sums: Array,
    inverse_sigmas: Array,
    columns: int,
    left: float,
    top: float,
    least: float,
    blur_rad: float,
    discs: Array,
) -> None:
    """A superpixel is too small to show its slope through the noise, so the neighbours on its plane help."""
    rows = len(sums) // columns
    pooled = np.empty(_RGB)
    for s in range(len(sums)):
        n = sums[s, _N]
        if n < _MIN_SAMPLES or sums[s, _W] < least * n:
            continue
        u = sums[s, _U] / n
        v = sums[s, _V] / n
        w = sums[s, _W] / n
        a, b = _slopes(sums[s])
        for k in range(_RGB):
            pooled[k] = 0.0
        for row in range(max(s // columns - 1, 0), min(s // columns + 2, rows)):
            for t in range(row * columns + max(s % columns - 1, 0), row * columns + min(s % columns + 2, columns)):
                expected = (w - a * u - b * v) * sums[t, _N] + a * sums[t, _U] + b * sums[t, _V]
                if abs(sums[t, _W] - expected) < 0.5 * depth_edge(w) * sums[t, _N]:
                    for k in range(_RGB):
                        pooled[k] += sums[t, k]
        a, b = _slopes(pooled)
        x = left + u / FOCAL
        y = top + v / FOCAL
        a = a * FOCAL
        b = b * FOCAL
        c = w - a * x - b * y  # the plane is (a, b, c) . p = 1
        z = 1.0 / w
        length = np.sqrt(a * a + b * b + c * c)
        stretch = np.sqrt(x * x + y * y + 1.0)
        facing = w / (length * stretch)
        if facing < _MAX_GRAZING or pooled[_N] < 3 * _MIN_SAMPLES:
            continue
        discs[s, POSITION], discs[s, POSITION + 1], discs[s, POSITION + 2] = x * z, y * z, z
        discs[s, NORMAL], discs[s, NORMAL + 1], discs[s, NORMAL + 2] = -a / length, -b / length, -c / length
        for k in range(3):
            discs[s, COLOUR + k] = sums[s, _RGB + k] / n
        discs[s, RADIUS] = COVER * CELL / FOCAL * z / np.sqrt(max(facing * stretch, 0.3))
        noise = inverse_sigmas[s] * z * z * max(facing * stretch, 0.5)
        discs[s, SIGMA] = np.sqrt(noise * noise + (blur_rad * z) ** 2 + _MIN_SIGMA_M**2)
