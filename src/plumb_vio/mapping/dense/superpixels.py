"""Cuts a depth image into superpixels of like depth and brightness, and fits a disc to each."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.mapping.dense.samples import CELL, FOCAL, INVERSE_SIGMA, Samples, step
from plumb_vio.records import Array

# Columns of a disc, here and in the keyframes' clouds. SIGMA is that of one measurement, along the normal.
POSITION, NORMAL, COLOUR, RADIUS, SIGMA, DISC_COLUMNS = 0, 3, 6, 9, 10, 11

COVER = 0.75  # a disc's radius in cells: enough to reach the corners of its own

_ROUNDS = 2
_CONTRAST = 40.0  # grey levels that count as much as a cell's width
_FEWEST_SAMPLES = 3
_MOST_GRAZING = 0.1  # cosine; what a sensor makes up between an edge and its background is steeper
_LEAST_SIGMA_M = 0.003

# A superpixel's sums over its samples, which lie at (u, v) and have the inverse depth w.
_N, _U, _V, _W, _UU, _UV, _VV, _UW, _VW, _RGB, _SUMS = 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 12


@dataclass(frozen=True)
class Superpixels:
    """One for each cell, row by row."""

    labels: Array  # (h, w) int32: each sample's superpixel, or -1
    centres: Array  # (n, 2) in samples
    discs: Array  # (n, DISC_COLUMNS) float32, in the camera; the radius is 0 where there is none


def superpixels(samples: Samples, max_depth_m: float, blur_rad: float) -> Superpixels:
    """`blur_rad` is how far the camera's turning may have put the image from its pose."""
    inverse_depths, green = samples.inverse_depths, np.ascontiguousarray(samples.colours[..., 1])
    rows, columns = inverse_depths.shape[0] // CELL, inverse_depths.shape[1] // CELL
    seeds, labels = np.zeros((rows * columns, 4), np.float32), np.empty(inverse_depths.shape, np.int32)
    _sow(inverse_depths, green, seeds)
    for _ in range(_ROUNDS):
        totals = np.zeros((len(seeds), 5), np.float32)
        _assign(inverse_depths, green, seeds, labels, totals)
        seeds = totals[:, :4] / np.maximum(totals[:, 4:], 1.0)
    sums, discs = np.zeros((len(seeds), _SUMS)), np.zeros((len(seeds), DISC_COLUMNS), np.float32)
    _add_up(inverse_depths, samples.colours, labels, sums)
    left, top = samples.rays[0]
    _fit(sums, columns, left, top, 1.0 / max_depth_m, blur_rad, discs)
    return Superpixels(labels, seeds[:, :2].copy(), discs)


@kernel
def _sow(inverse_depths: Array, grey: Array, seeds: Array) -> None:
    """A seed (u, v, inverse depth, grey) starts on its cell's nearest surface, so that thin things get one."""
    columns = inverse_depths.shape[1] // CELL
    for s in range(len(seeds)):
        left, top, nearest = CELL * (s % columns), CELL * (s // columns), 0.0
        for v in range(top, top + CELL):
            for u in range(left, left + CELL):
                nearest = max(nearest, inverse_depths[v, u])
        least, count, su, sv, sw, sg = max(nearest - 2.0 * step(nearest), 1e-6), 0, 0, 0, 0.0, 0.0
        for v in range(top, top + CELL):
            for u in range(left, left + CELL):
                if inverse_depths[v, u] > least:
                    count, su, sv, sw, sg = count + 1, su + u, sv + v, sw + inverse_depths[v, u], sg + grey[v, u]
        if count:
            seeds[s, 0], seeds[s, 1], seeds[s, 2], seeds[s, 3] = su / count, sv / count, sw / count, sg / count


@kernel
def _assign(inverse_depths: Array, grey: Array, seeds: Array, labels: Array, totals: Array) -> None:
    """Give each sample to the likest of the four seeds around it, unless all are on other surfaces."""
    rows, columns = labels.shape[0] // CELL, labels.shape[1] // CELL
    for v in range(labels.shape[0]):
        top = min(max((v - CELL // 2) // CELL, 0), rows - 2)
        for u in range(labels.shape[1]):
            w, g, best, lowest = inverse_depths[v, u], grey[v, u], -1, np.inf
            if w > 0.0:
                first, scale = top * columns + min(max((u - CELL // 2) // CELL, 0), columns - 2), 1.0 / step(w)
                for k in range(4):
                    s = first + (k >> 1) * columns + (k & 1)
                    du, dv, dw = (u - seeds[s, 0]) / CELL, (v - seeds[s, 1]) / CELL, (w - seeds[s, 2]) * scale
                    cost = du * du + dv * dv + 0.5 * dw * dw + ((g - seeds[s, 3]) / _CONTRAST) ** 2
                    if (cost < lowest) & (abs(dw) < 1.5) & (seeds[s, 2] > 0.0):
                        best, lowest = s, cost
            labels[v, u] = best
            if best >= 0:
                totals[best, 0] += u
                totals[best, 1] += v
                totals[best, 2] += w
                totals[best, 3] += g
                totals[best, 4] += 1.0


@kernel
def _add_up(inverse_depths: Array, colours: Array, labels: Array, sums: Array) -> None:
    for v in range(labels.shape[0]):
        for u in range(labels.shape[1]):
            s, x, y, w = labels[v, u], float(u), float(v), np.float64(inverse_depths[v, u])
            if s >= 0:
                terms = (1.0, x, y, w, x * x, x * y, y * y, x * w, y * w)
                for k in range(_RGB):
                    sums[s, k] += terms[k]
                for k in range(3):
                    sums[s, _RGB + k] += colours[v, u, k]


@kernel
def _slopes(m: Array) -> tuple[float, float]:
    """Of inverse depth along u and v, by least squares. Across a single row of samples there is none."""
    u, v, ridge = m[_U] / m[_N], m[_V] / m[_N], 0.01 * m[_N]
    uu, uv, vv = m[_UU] - u * m[_U] + ridge, m[_UV] - u * m[_V], m[_VV] - v * m[_V] + ridge
    uw, vw, determinant = m[_UW] - u * m[_W], m[_VW] - v * m[_W], uu * vv - uv * uv
    return (vv * uw - uv * vw) / determinant, (uu * vw - uv * uw) / determinant


@kernel
def _fit(sums: Array, columns: int, left: float, top: float, least: float, blur_rad: float, discs: Array) -> None:
    """A superpixel is too small to show its slope through the noise, so the neighbours on its plane help."""
    rows, pooled = len(sums) // columns, np.empty(_RGB)
    for s in range(len(sums)):
        n = sums[s, _N]
        if n < _FEWEST_SAMPLES or sums[s, _W] < least * n:
            continue
        u, v, w = sums[s, _U] / n, sums[s, _V] / n, sums[s, _W] / n
        a, b = _slopes(sums[s])
        for k in range(_RGB):
            pooled[k] = 0.0
        for row in range(max(s // columns - 1, 0), min(s // columns + 2, rows)):
            for t in range(row * columns + max(s % columns - 1, 0), row * columns + min(s % columns + 2, columns)):
                expected = (w - a * u - b * v) * sums[t, _N] + a * sums[t, _U] + b * sums[t, _V]
                if abs(sums[t, _W] - expected) < 0.5 * step(w) * sums[t, _N]:
                    for k in range(_RGB):
                        pooled[k] += sums[t, k]
        a, b = _slopes(pooled)
        x, y, a, b = left + u / FOCAL, top + v / FOCAL, a * FOCAL, b * FOCAL
        c = w - a * x - b * y  # the plane is (a, b, c) . p = 1
        z, length, stretch = 1.0 / w, np.sqrt(a * a + b * b + c * c), np.sqrt(x * x + y * y + 1.0)
        facing = w / (length * stretch)
        if facing < _MOST_GRAZING or pooled[_N] < 3 * _FEWEST_SAMPLES:
            continue
        discs[s, POSITION], discs[s, POSITION + 1], discs[s, POSITION + 2] = x * z, y * z, z
        discs[s, NORMAL], discs[s, NORMAL + 1], discs[s, NORMAL + 2] = -a / length, -b / length, -c / length
        for k in range(3):
            discs[s, COLOUR + k] = sums[s, _RGB + k] / n
        discs[s, RADIUS] = COVER * CELL / FOCAL * z / np.sqrt(max(facing * stretch, 0.3))
        noise = INVERSE_SIGMA * z * z * max(facing * stretch, 0.5)
        discs[s, SIGMA] = np.sqrt(noise * noise + (blur_rad * z) ** 2 + _LEAST_SIGMA_M**2)
