"""Draws textured surfaces without aliasing.

A pixel whose corners see different surfaces is supersampled. Within a surface, textures are filtered over the pixel's
footprint by trilinear mip-mapping, with several probes along the footprint where it is stretched (anisotropic
filtering).
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.simulation.raycast import (
    BOX_SIZE,
    BOX_X,
    BOX_Y,
    CENTRE,
    HIT_ROWS,
    INVERSE_DEPTH,
    KIND,
    RADIUS,
    RAY_X,
    RAY_Y,
    RECTANGLE,
    S_FORM,
    SLOT,
    T_FORM,
    TILE,
    TILE_PIXELS,
    W_FORM,
    enclose,
    intersect,
    surfaces_by_tile,
    triple,
)
from plumb_vio.simulation.textures import HEIGHT, START, WIDTH

_EDGE_RAYS = 32
_EDGE_STRIDE = 7  # makes a lattice over the pixel in which no two rays share a row or a column
_MOST_PROBES = 5  # along a stretched footprint
_SHARPNESS = 0.75  # texel over footprint: the lens blurs the image further

# The rows of `pixels`, which has a column for each pixel of a tile: its texture coordinates, how much of it the surface
# covers, its brightness so far, and how far it lies from one texel to the next.
_S, _T, _COVERAGE, _BRIGHTNESS, _RIGHT, _DOWN = range(6)
_PIXEL_ROWS = 6


@kernel
def draw(
    view: Array, world_R_camera: Array, texels: Array, levels: Array, rays: Array, corners: Array
) -> tuple[Array, Array]:
    """The image, and the inverse depth at the middle of each tile. `rays` and `corners` are as in `trace_pixels`."""
    candidates, counts = surfaces_by_tile(view, corners)
    image = np.empty((rays.shape[0] * TILE, rays.shape[1] * TILE), np.float32)
    inverse_depths = np.empty(rays.shape[:2])
    coverages = np.empty((candidates.shape[2] + 1, TILE_PIXELS))
    whole = np.ones(TILE_PIXELS)
    hits = np.empty((HIT_ROWS, TILE_PIXELS * _EDGE_RAYS + 8))
    box = np.empty(BOX_SIZE)
    pixels = np.empty((_PIXEL_ROWS, TILE_PIXELS), np.float32)
    quads = np.empty(TILE_PIXELS, np.int32)
    for row in range(rays.shape[0]):
        for column in range(rays.shape[1]):
            top, left = row * TILE, column * TILE
            in_tile = candidates[row, column]
            count = counts[row, column]
            enclose(corners, top, left, TILE, box)
            hits[RAY_X, 0] = box[BOX_X]
            hits[RAY_Y, 0] = box[BOX_Y]
            intersect(view, in_tile, count, hits, min(count, 1))
            inverse_depths[row, column] = hits[INVERSE_DEPTH, 0] if count else 0.0
            if count > 1:
                _supersample(view, in_tile, count, corners, top, left, hits, coverages)
            for pixel in range(TILE_PIXELS):
                pixels[_BRIGHTNESS, pixel] = 0.0
            for slot in range(count):
                k = in_tile[slot]
                coverage = coverages[slot] if count > 1 else whole
                if view[k, KIND] == RECTANGLE:
                    _shade_rectangle(view, k, texels, levels[k], rays[row, column], coverage, pixels, quads)
                else:
                    _shade_sphere(
                        view, k, world_R_camera, texels, levels[k], rays[row, column], coverage, pixels, quads
                    )
            for i in range(TILE):
                for j in range(TILE):
                    image[np.uint64(top + i), np.uint64(left + j)] = pixels[_BRIGHTNESS, i * TILE + j]
    return image, inverse_depths


@kernel
def _supersample(
    view: Array, candidates: Array, count: int, corners: Array, top: int, left: int, hits: Array, coverages: Array
) -> None:
    """Fill `coverages[slot, pixel]` with how much of each of a tile's pixels each candidate covers."""
    side = TILE + 1
    for i in range(side):
        for j in range(side):
            hits[RAY_X, i * side + j] = corners[top + i, left + j, 0]
            hits[RAY_Y, i * side + j] = corners[top + i, left + j, 1]
    intersect(view, candidates, count, hits, side * side)
    for slot in range(count):
        for pixel in range(TILE_PIXELS):
            coverages[slot, pixel] = 0.0
    divided = coverages[-1]  # a spare row, which lists the pixels that lie on an edge
    rays = 0
    for pixel in range(TILE_PIXELS):
        row, column = top + pixel // TILE, left + pixel % TILE
        corner = pixel + pixel // TILE
        owner = hits[SLOT, corner]
        if owner == hits[SLOT, corner + 1] == hits[SLOT, corner + side] == hits[SLOT, corner + side + 1]:
            coverages[int(owner), pixel] = 1.0
            continue
        for axis in range(2):
            start = corners[row, column, axis]
            across = corners[row, column + 1, axis] - start
            down = corners[row + 1, column, axis] - start
            for n in range(_EDGE_RAYS):
                offset = (n + 0.5) * across + (n * _EDGE_STRIDE % _EDGE_RAYS + 0.5) * down
                hits[RAY_X + axis, np.uint64(rays + n)] = start + offset / _EDGE_RAYS
        divided[rays // _EDGE_RAYS] = pixel
        rays += _EDGE_RAYS
    intersect(view, candidates, count, hits, rays)
    for n in range(_EDGE_RAYS):
        for i in range(rays // _EDGE_RAYS):
            winner = np.uint64(hits[SLOT, np.uint64(i * _EDGE_RAYS + n)])
            coverages[winner, np.uint64(divided[i])] += 1.0 / _EDGE_RAYS


@kernel
def _shade_rectangle(
    view: Array, surface: int, texels: Array, levels: Array, rays: Array, coverage: Array, pixels: Array, quads: Array
) -> None:
    """Add a rectangle's part of a tile, with one elliptical footprint for all of the tile's pixels."""
    w0, w1, w2 = triple(view, surface, W_FORM)
    s0, s1, s2 = triple(view, surface, S_FORM)
    t0, t1, t2 = triple(view, surface, T_FORM)
    total = x = y = 0.0
    for i in range(len(quads)):
        total += coverage[i]
        x += coverage[i] * rays[0, i]
        y += coverage[i] * rays[1, i]
    if total == 0.0:
        return
    x, y = x / total, y / total
    for i in range(len(quads)):
        depth = 1.0 / max(w0 * rays[0, i] + w1 * rays[1, i] + w2, 1e-6)
        pixels[_S, i] = (s0 * rays[0, i] + s1 * rays[1, i] + s2) * depth
        pixels[_T, i] = (t0 * rays[0, i] + t1 * rays[1, i] + t2) * depth
        pixels[_COVERAGE, i] = coverage[i]

    # The Jacobian of texels (s, t) by pixels (u, v), through rays (x, y). `su` is ds/du.
    xu, yu = rays[0, 1] - rays[0, 0], rays[1, 1] - rays[1, 0]
    xv, yv = rays[0, TILE] - rays[0, 0], rays[1, TILE] - rays[1, 0]
    depth = 1.0 / max(w0 * x + w1 * y + w2, 1e-3)
    s = (s0 * x + s1 * y + s2) * depth
    t = (t0 * x + t1 * y + t2) * depth
    half_width, half_height = 0.5 * levels[0, WIDTH], 0.5 * levels[0, HEIGHT]
    sx, sy = (s0 - s * w0) * depth * half_width, (s1 - s * w1) * depth * half_width
    tx, ty = (t0 - t * w0) * depth * half_height, (t1 - t * w1) * depth * half_height
    su, sv = sx * xu + sy * yu, sx * xv + sy * yv
    tu, tv = tx * xu + ty * yu, tx * xv + ty * yv

    # The footprint's axes are that Jacobian's singular values.
    ss = su * su + sv * sv
    st = su * tu + sv * tv
    tt = tu * tu + tv * tv
    gap = np.sqrt(0.25 * (ss - tt) ** 2 + st * st)
    major = np.sqrt(0.5 * (ss + tt) + gap)
    minor = max(np.sqrt(max(0.5 * (ss + tt) - gap, 0.0)), major / _MOST_PROBES, 1.0)
    probes = min(max(int(major / minor + 0.6), 1), _MOST_PROBES)
    step = np.sqrt(max(major**2 - minor**2, 0.0) / max(probes * probes - 1, 1))
    cosine = np.sqrt(min(max(0.5 + 0.25 * (ss - tt) / max(gap, 1e-12), 0.0), 1.0))  # of the major axis's direction
    ds = step * cosine / half_width
    dt = step * np.copysign(np.sqrt(1.0 - cosine**2), st) / half_height
    _filter(texels, levels, minor if probes > 1 else np.sqrt(minor * major), ds, dt, probes, pixels, quads)


@kernel
def _shade_sphere(
    view: Array,
    surface: int,
    world_R_camera: Array,
    texels: Array,
    levels: Array,
    rays: Array,
    coverage: Array,
    pixels: Array,
    quads: Array,
) -> None:
    """Add a sphere's part of a tile by triplanar mapping: its texture is projected along each axis of the world."""
    cx, cy, cz = triple(view, surface, CENTRE)
    radius = view[surface, RADIUS]
    texels_per_depth = (rays[0, 1] - rays[0, 0]) * 0.5 * levels[0, WIDTH] / abs(radius)
    for axis in range(3):
        total = size = 0.0
        for i in range(len(quads)):
            x, y = rays[0, i], rays[1, i]
            along = cx * x + cy * y + cz
            length2 = x * x + y * y + 1.0
            root = np.sqrt(max(along**2 - length2 * (cx * cx + cy * cy + cz * cz - radius**2), 0.0))
            depth = (along - np.copysign(root, radius)) / length2
            px, py, pz = (depth * x - cx) / radius, (depth * y - cy) / radius, (depth - cz) / radius
            a = world_R_camera[0, 0] * px + world_R_camera[0, 1] * py + world_R_camera[0, 2] * pz
            b = world_R_camera[1, 0] * px + world_R_camera[1, 1] * py + world_R_camera[1, 2] * pz
            c = world_R_camera[2, 0] * px + world_R_camera[2, 1] * py + world_R_camera[2, 2] * pz
            wa, wb, wc = max(a * a - 0.3, 0.0), max(b * b - 0.3, 0.0), max(c * c - 0.3, 0.0)
            pixels[_S, i], pixels[_T, i], weight = (b, c, wa) if axis == 0 else (c, a, wb) if axis == 1 else (a, b, wc)
            weight *= coverage[i] * (0.9 + 0.3 * c) / max(wa + wb + wc, 1e-9)
            pixels[_COVERAGE, i] = weight
            total += weight
            size += weight * depth / max(root / abs(radius) / np.sqrt(length2), 0.1)
        if total > 0.0:
            _filter(texels, levels, texels_per_depth * size / total, 0.0, 0.0, 1, pixels, quads)


@kernel
def _filter(
    texels: Array, levels: Array, size: float, ds: float, dt: float, probes: int, pixels: Array, quads: Array
) -> None:
    """Sample a footprint that is `size` texels wide, with probes (ds, dt) apart along it, from two mip levels."""
    exact = min(np.log2(max(size * _SHARPNESS, 1.0)), len(levels) - 1.001)
    for level in range(int(exact), int(np.ceil(exact)) + 1):
        for probe in range(probes):
            along = probe - 0.5 * (probes - 1)
            weight = (1.0 - abs(exact - level)) / probes
            _sample(texels, levels[level], along * ds, along * dt, weight, pixels, quads)


@kernel
def _sample(texels: Array, level: Array, ds: float, dt: float, weight: float, pixels: Array, quads: Array) -> None:
    """Add a weighted, bilinear sample of one mip level to each pixel of a tile. `quads` is scratch space."""
    start = level[START]
    stride = np.int32(level[WIDTH] + 1)
    scale = np.float32(weight)
    zero = np.float32(0.0)
    width, height = np.float32(level[WIDTH]), np.float32(level[HEIGHT])
    half_width, half_height = np.float32(0.5 * level[WIDTH]), np.float32(0.5 * level[HEIGHT])
    u0 = np.float32(half_width * (1.0 + ds) + 0.5)
    v0 = np.float32(half_height * (1.0 + dt) + 0.5)
    for i in range(len(quads)):
        u = min(max(pixels[_S, i] * half_width + u0, zero), width)
        v = min(max(pixels[_T, i] * half_height + v0, zero), height)
        column, row = np.int32(u), np.int32(v)
        pixels[_RIGHT, i] = u - np.float32(column)
        pixels[_DOWN, i] = v - np.float32(row)
        quads[i] = row * stride + column
    for i in range(len(quads)):
        quads[i] = texels[np.uint64(start + quads[i])]
    for i in range(len(quads)):
        a, b = np.float32(np.uint8(quads[i])), np.float32(np.uint8(quads[i] >> 8))
        c, d = np.float32(np.uint8(quads[i] >> 16)), np.float32(np.uint8(quads[i] >> 24))
        upper = a + pixels[_RIGHT, i] * (b - a)
        lower = c + pixels[_RIGHT, i] * (d - c)
        pixels[_BRIGHTNESS, i] += scale * pixels[_COVERAGE, i] * (upper + pixels[_DOWN, i] * (lower - upper))
