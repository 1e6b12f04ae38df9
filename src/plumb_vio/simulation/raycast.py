"""Kernels that find what a ray hits and draw what a camera sees.

They take the scene as a *view*: a row of VIEW_SIZE numbers for each surface, in the camera's frame. A rectangle's row
is three linear forms of a ray (x, y, 1): w, the inverse depth of its plane, and s w and t w, where s and t run from
-1 to 1 across it. A sphere's row is its centre and radius. The last number tells them apart.

An image is drawn tile by tile, with only the surfaces that can show in that tile. A pixel whose corners see different
surfaces is divided among them by many rays; textures are filtered over the pixel's footprint. Inner loops run
over many rays at once, without branches, so that they are vectorised.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.records import Array

TILE = 8
VIEW_SIZE = 10
_BLOCK = 8  # tiles along the side of a block, for which surfaces are culled first
_RECTANGLE, _SPHERE, _FACING_AWAY = 0.0, 1.0, 2.0
_PIXELS = TILE * TILE
_EDGE_RAYS, _EDGE_STRIDE = 32, 7  # a lattice over the pixel in which no two rays share a row or a column
_MOST_PROBES = 5  # along a stretched footprint
_SHARPNESS = 0.75  # texel over footprint: the lens blurs the image further


def make_view(surfaces: Surfaces, world_T_camera: Array) -> Array:
    rotation, origin, count = world_T_camera[:3, :3], world_T_camera[:3, 3], len(surfaces.rectangles)
    view = np.zeros((len(surfaces.names), VIEW_SIZE))
    centre, first, second = (
        (surfaces.rectangles[:, 0] - origin) @ rotation,
        *(surfaces.rectangles[:, 1:] @ rotation).swapaxes(0, 1),
    )
    forms = np.hstack([np.cross(first, second), np.cross(second, centre), np.cross(centre, first)])
    volumes = np.sum(forms[:, :3] * centre, axis=1)
    view[:count, :9] = forms / np.minimum(volumes, -1e-12)[:, None]
    view[:count, 9] = np.where(volumes < -1e-12, _RECTANGLE, _FACING_AWAY)
    view[count:, :3] = (surfaces.spheres[:, :3] - origin) @ rotation
    view[count:, 3], view[count:, 9] = surfaces.spheres[:, 3], _SPHERE
    return view


def cast(view: Array, rays: Array) -> Array:
    """The depth behind each of (n, 2) rays; NaN where there is nothing."""
    facing, work = np.flatnonzero(view[:, 9] != _FACING_AWAY), np.empty((4, len(rays)))
    work[:2] = rays.T
    _intersect(view, facing, len(facing), work, len(rays))
    return 1.0 / np.where(work[2] > 0.0, work[2], np.nan)


@kernel
def _intersect(view: Array, chosen: Array, count: int, work: Array, rays: int) -> None:
    """For rays x, y in rows 0 and 1 of `work`, put the nearest inverse depth in row 2 and its slot in `chosen` in 3."""
    for i in range(rays):
        work[2, i] = work[3, i] = 0.0
    for slot in range(count):
        k = chosen[slot]
        w0, w1, w2 = view[k, 0], view[k, 1], view[k, 2]
        if view[k, 9] == _SPHERE:
            beyond, side = w0 * w0 + w1 * w1 + w2 * w2 - view[k, 3] ** 2, np.sign(view[k, 3])
            for i in range(rays):
                x, y = work[0, i], work[1, i]
                along = w0 * x + w1 * y + w2
                square = along * along - (x * x + y * y + 1.0) * beyond
                w = (along + side * np.sqrt(abs(square))) / beyond
                hit = (square > 0.0) & (w > work[2, i])
                work[2, i], work[3, i] = (w if hit else work[2, i]), (slot if hit else work[3, i])
            continue
        s0, s1, s2, t0, t1, t2 = view[k, 3], view[k, 4], view[k, 5], view[k, 6], view[k, 7], view[k, 8]
        for i in range(rays):
            x, y, best, owner = work[0, i], work[1, i], work[2, i], work[3, i]
            w = w0 * x + w1 * y + w2
            hit = (w > best) & (abs(s0 * x + s1 * y + s2) <= w) & (abs(t0 * x + t1 * y + t2) <= w)
            work[2, i], work[3, i] = (w if hit else best), (slot if hit else owner)


@kernel
def _cull(view: Array, chosen: Array, count: int, box: Array, kept: Array) -> int:
    """Keep the surfaces that may show within a box of rays (centre x, y, half-width, half-height); count them."""
    x, y, dx, dy = box[0], box[1], box[2], box[3]
    total, cover, cover_w = 0, -1, 0.0
    for k in chosen[:count]:
        w = view[k, 0] * x + view[k, 1] * y + view[k, 2]
        if view[k, 9] == _SPHERE:
            distance, length = np.sqrt(view[k, 0] ** 2 + view[k, 1] ** 2 + view[k, 2] ** 2), np.sqrt(x * x + y * y + 1)
            reach = view[k, 3] + distance * np.sqrt(dx * dx + dy * dy) / length * 1.5
            shows = view[k, 3] < 0.0 or reach > distance or w / length > np.sqrt(distance**2 - reach**2)
        else:
            shows, covers = True, True
            for edge in range(4):
                j, sign = 3 + 3 * (edge // 2), 1.0 - 2.0 * (edge % 2)
                a, b = view[k, 0] + sign * view[k, j], view[k, 1] + sign * view[k, j + 1]
                inside, slack = a * x + b * y + view[k, 2] + sign * view[k, j + 2], abs(a) * dx + abs(b) * dy
                shows, covers = shows and inside >= -slack, covers and inside > slack
            if covers and w > cover_w:
                cover, cover_w = k, w
        if shows:
            kept[total] = k
            total += 1
    if cover < 0:
        return total
    count, total = total, 0
    for k in kept[:count]:  # drop what lies wholly behind a rectangle that fills the box
        a, b, c = view[k, 0] - view[cover, 0], view[k, 1] - view[cover, 1], view[k, 2] - view[cover, 2]
        if k == cover or view[k, 9] == _SPHERE or a * x + b * y + c + abs(a) * dx + abs(b) * dy > 0.0:
            kept[total] = k
            total += 1
    return total


@kernel
def _share_out(
    view: Array, chosen: Array, count: int, corners: Array, top: int, left: int, work: Array, shares: Array
) -> None:
    """Fill `shares[slot, pixel]` with how much of each of a tile's pixels each chosen surface takes."""
    side = TILE + 1
    for i in range(side):
        for j in range(side):
            work[0, i * side + j], work[1, i * side + j] = corners[top + i, left + j, 0], corners[top + i, left + j, 1]
    _intersect(view, chosen, count, work, side * side)
    for slot in range(count):
        for pixel in range(_PIXELS):
            shares[slot, pixel] = 0.0
    divided, rays = shares[-1], 0
    for pixel in range(_PIXELS):
        r, c, corner = top + pixel // TILE, left + pixel % TILE, pixel + pixel // TILE
        if work[3, corner] == work[3, corner + 1] == work[3, corner + side] == work[3, corner + side + 1]:
            shares[int(work[3, corner]), pixel] = 1.0
            continue
        for axis in range(2):
            start = corners[r, c, axis]
            across, down = corners[r, c + 1, axis] - start, corners[r + 1, c, axis] - start
            for n in range(_EDGE_RAYS):
                offset = (n + 0.5) * across + (n * _EDGE_STRIDE % _EDGE_RAYS + 0.5) * down
                work[axis, np.uint64(rays + n)] = start + offset / _EDGE_RAYS
        divided[rays // _EDGE_RAYS] = pixel
        rays += _EDGE_RAYS
    _intersect(view, chosen, count, work, rays)
    for n in range(_EDGE_RAYS):
        for i in range(rays // _EDGE_RAYS):
            shares[np.uint64(work[3, np.uint64(i * _EDGE_RAYS + n)]), np.uint64(divided[i])] += 1.0 / _EDGE_RAYS


@kernel
def _sample(texels: Array, level: Array, ds: float, dt: float, weight: float, lanes: Array, quads: Array) -> None:
    """Add a weighted, bilinear sample of one mip level to each pixel of a tile.

    The rows of `lanes` are s, t, the pixel's share, its brightness so far, and two for fractions of a texel.
    """
    start, stride, scale = level[0], np.int32(level[1] + 1), np.float32(weight)
    wide, high = np.float32(0.5 * level[1]), np.float32(0.5 * level[2])
    u0, v0 = np.float32(wide * (1.0 + ds) + 0.5), np.float32(high * (1.0 + dt) + 0.5)
    zero, u_end, v_end = np.float32(0.0), np.float32(level[1]), np.float32(level[2])
    for i in range(len(quads)):
        u, v = min(max(lanes[0, i] * wide + u0, zero), u_end), min(max(lanes[1, i] * high + v0, zero), v_end)
        column, row = np.int32(u), np.int32(v)
        lanes[4, i], lanes[5, i], quads[i] = u - np.float32(column), v - np.float32(row), row * stride + column
    for i in range(len(quads)):
        quads[i] = texels[np.uint64(start + quads[i])]
    for i in range(len(quads)):
        a, b = np.float32(np.uint8(quads[i])), np.float32(np.uint8(quads[i] >> 8))
        c, d = np.float32(np.uint8(quads[i] >> 16)), np.float32(np.uint8(quads[i] >> 24))
        upper, lower = a + lanes[4, i] * (b - a), c + lanes[4, i] * (d - c)
        lanes[3, i] += scale * lanes[2, i] * (upper + lanes[5, i] * (lower - upper))


@kernel
def _filter(
    texels: Array, levels: Array, size: float, ds: float, dt: float, probes: int, lanes: Array, quads: Array
) -> None:
    """Sample a footprint that is `size` texels wide, with probes (ds, dt) apart along it, from two mip levels."""
    exact = min(np.log2(max(size * _SHARPNESS, 1.0)), len(levels) - 1.001)
    for level in range(int(exact), int(np.ceil(exact)) + 1):
        for probe in range(probes):
            along, weight = probe - 0.5 * (probes - 1), (1.0 - abs(exact - level)) / probes
            _sample(texels, levels[level], along * ds, along * dt, weight, lanes, quads)


@kernel
def _shade_rectangle(
    form: Array, texels: Array, levels: Array, rays: Array, share: Array, lanes: Array, quads: Array
) -> None:
    """Add a rectangle's share of a tile, with one elliptical footprint for all of the tile's pixels."""
    w0, w1, w2, s0, s1, s2, t0, t1, t2 = form[0], form[1], form[2], form[3], form[4], form[5], form[6], form[7], form[8]
    total = x = y = 0.0
    for i in range(len(quads)):
        total, x, y = total + share[i], x + share[i] * rays[0, i], y + share[i] * rays[1, i]
    if total == 0.0:
        return
    x, y = x / total, y / total
    for i in range(len(quads)):
        depth = 1.0 / max(w0 * rays[0, i] + w1 * rays[1, i] + w2, 1e-6)
        lanes[0, i] = (s0 * rays[0, i] + s1 * rays[1, i] + s2) * depth
        lanes[1, i] = (t0 * rays[0, i] + t1 * rays[1, i] + t2) * depth
        lanes[2, i] = share[i]
    xu, yu, xv, yv = (
        rays[0, 1] - rays[0, 0],
        rays[1, 1] - rays[1, 0],
        rays[0, TILE] - rays[0, 0],
        rays[1, TILE] - rays[1, 0],
    )
    depth = 1.0 / max(w0 * x + w1 * y + w2, 1e-3)
    s, t = (s0 * x + s1 * y + s2) * depth, (t0 * x + t1 * y + t2) * depth
    wide, high = 0.5 * levels[0, 1], 0.5 * levels[0, 2]
    sx, sy = (s0 - s * w0) * depth * wide, (s1 - s * w1) * depth * wide
    tx, ty = (t0 - t * w0) * depth * high, (t1 - t * w1) * depth * high
    su, sv, tu, tv = sx * xu + sy * yu, sx * xv + sy * yv, tx * xu + ty * yu, tx * xv + ty * yv
    ss, st, tt = su * su + sv * sv, su * tu + sv * tv, tu * tu + tv * tv
    gap = np.sqrt(0.25 * (ss - tt) ** 2 + st * st)
    major = np.sqrt(0.5 * (ss + tt) + gap)
    minor = max(np.sqrt(max(0.5 * (ss + tt) - gap, 0.0)), major / _MOST_PROBES, 1.0)
    probes = min(max(int(major / minor + 0.6), 1), _MOST_PROBES)
    step = np.sqrt(max(major**2 - minor**2, 0.0) / max(probes * probes - 1, 1))
    cosine = np.sqrt(min(max(0.5 + 0.25 * (ss - tt) / max(gap, 1e-12), 0.0), 1.0))  # of the major axis's direction
    ds, dt = step * cosine / wide, step * np.copysign(np.sqrt(1.0 - cosine**2), st) / high
    _filter(texels, levels, minor if probes > 1 else np.sqrt(minor * major), ds, dt, probes, lanes, quads)


@kernel
def _shade_sphere(
    form: Array, turn: Array, texels: Array, levels: Array, rays: Array, share: Array, lanes: Array, quads: Array
) -> None:
    """Add a sphere's share of a tile. Its picture is projected along the three axes of the world, and blended."""
    cx, cy, cz, radius = form[0], form[1], form[2], form[3]
    texels_per_depth = (rays[0, 1] - rays[0, 0]) * 0.5 * levels[0, 1] / abs(radius)
    for axis in range(3):
        total = size = 0.0
        for i in range(len(quads)):
            x, y = rays[0, i], rays[1, i]
            along, length2 = cx * x + cy * y + cz, x * x + y * y + 1.0
            root = np.sqrt(max(along**2 - length2 * (cx * cx + cy * cy + cz * cz - radius**2), 0.0))
            depth = (along - np.copysign(root, radius)) / length2
            px, py, pz = (depth * x - cx) / radius, (depth * y - cy) / radius, (depth - cz) / radius
            a = turn[0, 0] * px + turn[0, 1] * py + turn[0, 2] * pz
            b = turn[1, 0] * px + turn[1, 1] * py + turn[1, 2] * pz
            c = turn[2, 0] * px + turn[2, 1] * py + turn[2, 2] * pz
            wa, wb, wc = max(a * a - 0.3, 0.0), max(b * b - 0.3, 0.0), max(c * c - 0.3, 0.0)
            lanes[0, i], lanes[1, i], weight = (b, c, wa) if axis == 0 else (c, a, wb) if axis == 1 else (a, b, wc)
            weight *= share[i] * (0.9 + 0.3 * c) / max(wa + wb + wc, 1e-9)
            lanes[2, i], total = weight, total + weight
            size += weight * depth / max(root / abs(radius) / np.sqrt(length2), 0.1)
        if total > 0.0:
            _filter(texels, levels, texels_per_depth * size / total, 0.0, 0.0, 1, lanes, quads)


@kernel
def _enclose(corners: Array, top: int, left: int, size: int, box: Array) -> None:
    """The box round the rays of a square of pixels."""
    for axis in range(2):
        low, high = np.inf, -np.inf
        for r in range(top, min(top + size + 1, corners.shape[0]), TILE):
            for c in range(left, min(left + size + 1, corners.shape[1]), TILE):
                low, high = min(low, corners[r, c, axis]), max(high, corners[r, c, axis])
        box[axis], box[axis + 2] = 0.5 * (low + high), 0.51 * (high - low)


@kernel
def _surfaces_by_tile(view: Array, corners: Array) -> tuple[Array, Array]:
    """For each tile, the surfaces that may show in it, and how many they are."""
    height, width, size = corners.shape[0] - 1, corners.shape[1] - 1, TILE * _BLOCK
    facing = np.flatnonzero(view[:, 9] != _FACING_AWAY)
    chosen = np.empty((height // TILE, width // TILE, len(facing)), np.int64)
    counts, in_block, box = np.empty((height // TILE, width // TILE), np.int64), np.empty_like(facing), np.empty(4)
    for block_top in range(0, height, size):
        for block_left in range(0, width, size):
            _enclose(corners, block_top, block_left, size, box)
            block_count = _cull(view, facing, len(facing), box, in_block)
            for row in range(block_top // TILE, min(block_top + size, height) // TILE):
                for column in range(block_left // TILE, min(block_left + size, width) // TILE):
                    _enclose(corners, row * TILE, column * TILE, TILE, box)
                    counts[row, column] = _cull(view, in_block, block_count, box, chosen[row, column])
    return chosen, counts


@kernel
def draw(view: Array, turn: Array, texels: Array, levels: Array, rays: Array, corners: Array) -> tuple[Array, Array]:
    """The image, and the inverse depth at the middle of each tile. `turn` is the camera's attitude in the world.

    `rays` (rows, columns, 2, TILE * TILE) pass through the centres of each tile's pixels, and `corners`
    (height + 1, width + 1, 2) through the corners of the image's.
    """
    chosen, counts = _surfaces_by_tile(view, corners)
    image, nearness = np.empty((rays.shape[0] * TILE, rays.shape[1] * TILE), np.float32), np.empty(rays.shape[:2])
    shares, whole = np.empty((chosen.shape[2] + 1, _PIXELS)), np.ones(_PIXELS)
    work, box = np.empty((4, _PIXELS * _EDGE_RAYS + 8)), np.empty(4)
    lanes, quads = np.empty((6, _PIXELS), np.float32), np.empty(_PIXELS, np.int32)
    for row in range(rays.shape[0]):
        for column in range(rays.shape[1]):
            top, left, in_tile, count = row * TILE, column * TILE, chosen[row, column], counts[row, column]
            _enclose(corners, top, left, TILE, box)
            work[0, 0], work[1, 0] = box[0], box[1]
            _intersect(view, in_tile, count, work, min(count, 1))
            nearness[row, column] = work[2, 0]
            if count > 1:
                _share_out(view, in_tile, count, corners, top, left, work, shares)
            for pixel in range(_PIXELS):
                lanes[3, pixel] = 0.0
            for slot in range(count):
                k, share = in_tile[slot], shares[slot] if count > 1 else whole
                if view[k, 9] == _RECTANGLE:
                    _shade_rectangle(view[k], texels, levels[k], rays[row, column], share, lanes, quads)
                else:
                    _shade_sphere(view[k], turn, texels, levels[k], rays[row, column], share, lanes, quads)
            for i in range(TILE):
                for j in range(TILE):
                    image[np.uint64(top + i), np.uint64(left + j)] = lanes[3, i * TILE + j]
    return image, nearness


@kernel
def draw_nearness(view: Array, rays: Array, corners: Array) -> Array:
    """The inverse depth at the centre of every pixel, from the same arguments as `draw`."""
    chosen, counts = _surfaces_by_tile(view, corners)
    nearness, work = np.empty((rays.shape[0] * TILE, rays.shape[1] * TILE), np.float32), np.empty((4, _PIXELS))
    for row in range(rays.shape[0]):
        for column in range(rays.shape[1]):
            for pixel in range(_PIXELS):
                work[0, pixel], work[1, pixel] = rays[row, column, 0, pixel], rays[row, column, 1, pixel]
            _intersect(view, chosen[row, column], counts[row, column], work, work.shape[1])
            for pixel in range(_PIXELS):
                nearness[row * TILE + pixel // TILE, column * TILE + pixel % TILE] = work[2, pixel]
    return nearness
