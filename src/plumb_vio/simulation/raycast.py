"""Ray casting: which surface a ray hits, and how far away.

The kernels take the scene as a *view*: a row of numbers for each surface, in the camera's frame. A rectangle's row is
three linear forms of a ray (x, y, 1): w, the inverse depth of its plane, and s w and t w, where s and t run from -1
to 1 across it. A sphere's row is its centre and radius.

An image is divided into tiles, and each tile tests only the surfaces that can show in it. Inner loops run over many
rays at once, without branches, so that they are vectorized.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.records import Array

TILE = 8  # pixels along a tile's side
TILE_PIXELS = TILE * TILE
_BLOCK = 8  # tiles along the side of a block, for which surfaces are culled first

# The columns of a view: where a rectangle's three forms begin, where a sphere's centre begins, and its radius.
W_FORM, S_FORM, T_FORM = 0, 3, 6
CENTRE, RADIUS = 0, 3
KIND = 9
RECTANGLE, SPHERE, FACING_AWAY = 0.0, 1.0, 2.0
# The rows of `hits`: each ray, the inverse depth of what it hits, and that surface's place among the candidates.
RAY_X, RAY_Y, INVERSE_DEPTH, SLOT = range(4)
HIT_ROWS = 4
# The entries of a `box` round some rays: its middle, and half its width and height.
BOX_X, BOX_Y, BOX_HALF_X, BOX_HALF_Y = range(4)
BOX_SIZE = 4


def make_view(surfaces: Surfaces, world_T_camera: Array) -> Array:
    rotation = world_T_camera[:3, :3]
    origin = world_T_camera[:3, 3]
    view = np.zeros((len(surfaces.names), KIND + 1))
    rectangles, spheres = np.split(view, [len(surfaces.rectangles)])

    centre = (surfaces.rectangles[:, 0] - origin) @ rotation
    first, second = (surfaces.rectangles[:, 1:] @ rotation).swapaxes(0, 1)
    normal = _cross(first, second)
    volumes = np.sum(normal * centre, axis=1)
    forms = np.hstack([normal, _cross(second, centre), _cross(centre, first)])
    rectangles[:, :KIND] = forms / np.minimum(volumes, -1e-12)[:, None]
    rectangles[:, KIND] = np.where(volumes < -1e-12, RECTANGLE, FACING_AWAY)

    spheres[:, CENTRE:RADIUS] = (surfaces.spheres[:, :3] - origin) @ rotation
    spheres[:, RADIUS] = surfaces.spheres[:, 3]
    spheres[:, KIND] = SPHERE
    return view


def _cross(a: Array, b: Array) -> Array:
    """`np.cross`, whose checks would take most of the time that a view takes."""
    return a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]]


def cast(view: Array, rays: Array) -> Array:
    """The depth behind each of (n, 2) rays; NaN where there is nothing."""
    facing = np.flatnonzero(view[:, KIND] != FACING_AWAY)
    hits = np.empty((HIT_ROWS, len(rays)))
    hits[RAY_X], hits[RAY_Y] = rays.T
    intersect(view, facing, len(facing), hits, len(rays))
    return 1.0 / np.where(hits[INVERSE_DEPTH] > 0.0, hits[INVERSE_DEPTH], np.nan)


@kernel
def triple(view: Array, surface: int, start: int) -> tuple[float, float, float]:
    """One of a rectangle's forms, or a sphere's centre."""
    return view[surface, start], view[surface, start + 1], view[surface, start + 2]


@kernel
def intersect(view: Array, candidates: Array, count: int, hits: Array, rays: int) -> None:
    """Fill in the first `rays` columns of `hits` with the nearest of the first `count` candidates."""
    for i in range(rays):
        hits[INVERSE_DEPTH, i] = 0.0
        hits[SLOT, i] = 0.0
    for slot in range(count):
        surface = candidates[slot]
        if view[surface, KIND] == SPHERE:
            cx, cy, cz = triple(view, surface, CENTRE)
            power = cx * cx + cy * cy + cz * cz - view[surface, RADIUS] ** 2
            side = np.sign(view[surface, RADIUS])
            for i in range(rays):
                x, y = hits[RAY_X, i], hits[RAY_Y, i]
                along = cx * x + cy * y + cz
                discriminant = along * along - (x * x + y * y + 1.0) * power
                w = (along + side * np.sqrt(abs(discriminant))) / power
                is_hit = (discriminant > 0.0) & (w > hits[INVERSE_DEPTH, i])
                hits[INVERSE_DEPTH, i] = w if is_hit else hits[INVERSE_DEPTH, i]
                hits[SLOT, i] = slot if is_hit else hits[SLOT, i]
            continue
        w0, w1, w2 = triple(view, surface, W_FORM)
        s0, s1, s2 = triple(view, surface, S_FORM)
        t0, t1, t2 = triple(view, surface, T_FORM)
        for i in range(rays):
            x, y = hits[RAY_X, i], hits[RAY_Y, i]
            nearest = hits[INVERSE_DEPTH, i]
            owner = hits[SLOT, i]
            w = w0 * x + w1 * y + w2
            is_hit = (w > nearest) & (abs(s0 * x + s1 * y + s2) <= w) & (abs(t0 * x + t1 * y + t2) <= w)
            hits[INVERSE_DEPTH, i] = w if is_hit else nearest
            hits[SLOT, i] = slot if is_hit else owner


@kernel
def _cull(view: Array, candidates: Array, count: int, box: Array, kept: Array) -> int:
    """Frustum and occlusion culling: keep the candidates that may show within a box of rays, and count them."""
    x, y = box[BOX_X], box[BOX_Y]
    dx, dy = box[BOX_HALF_X], box[BOX_HALF_Y]
    total = 0
    occluder = -1  # the nearest rectangle that fills the box
    occluder_w = 0.0
    for surface in candidates[:count]:
        w0, w1, w2 = triple(view, surface, W_FORM)
        w = w0 * x + w1 * y + w2
        if view[surface, KIND] == SPHERE:
            distance = np.sqrt(w0**2 + w1**2 + w2**2)
            length = np.sqrt(x * x + y * y + 1)
            reach = view[surface, RADIUS] + distance * np.sqrt(dx * dx + dy * dy) / length * 1.5
            shows = view[surface, RADIUS] < 0.0 or reach > distance or w / length > np.sqrt(distance**2 - reach**2)
        else:
            shows = fills = True
            for edge in range(4):
                e0, e1, e2 = triple(view, surface, S_FORM if edge < 2 else T_FORM)
                sign = 1.0 - 2.0 * (edge % 2)
                a, b = w0 + sign * e0, w1 + sign * e1
                inside = a * x + b * y + w2 + sign * e2
                margin = abs(a) * dx + abs(b) * dy
                shows = shows and inside >= -margin
                fills = fills and inside > margin
            if fills and w > occluder_w:
                occluder = surface
                occluder_w = w
        if shows:
            kept[total] = surface
            total += 1
    if occluder < 0:
        return total
    o0, o1, o2 = triple(view, occluder, W_FORM)
    in_front = 0
    for surface in kept[:total]:
        w0, w1, w2 = triple(view, surface, W_FORM)
        a, b, c = w0 - o0, w1 - o1, w2 - o2
        if surface == occluder or view[surface, KIND] == SPHERE or a * x + b * y + c + abs(a) * dx + abs(b) * dy > 0.0:
            kept[in_front] = surface
            in_front += 1
    return in_front


@kernel
def enclose(corners: Array, top: int, left: int, size: int, box: Array) -> None:
    """Set the box round the rays of a square of pixels."""
    for axis in range(2):
        low, high = np.inf, -np.inf
        for row in range(top, min(top + size + 1, corners.shape[0]), TILE):
            for column in range(left, min(left + size + 1, corners.shape[1]), TILE):
                low = min(low, corners[row, column, axis])
                high = max(high, corners[row, column, axis])
        box[BOX_X + axis] = 0.5 * (low + high)
        box[BOX_HALF_X + axis] = 0.51 * (high - low)


@kernel
def surfaces_by_tile(view: Array, corners: Array) -> tuple[Array, Array]:
    """For each tile, the surfaces that may show in it, and how many they are."""
    height, width = corners.shape[0] - 1, corners.shape[1] - 1
    size = TILE * _BLOCK
    facing = np.flatnonzero(view[:, KIND] != FACING_AWAY)
    candidates = np.empty((height // TILE, width // TILE, len(facing)), np.int64)
    counts = np.empty((height // TILE, width // TILE), np.int64)
    in_block = np.empty_like(facing)
    box = np.empty(BOX_SIZE)
    for block_top in range(0, height, size):
        for block_left in range(0, width, size):
            enclose(corners, block_top, block_left, size, box)
            block_count = _cull(view, facing, len(facing), box, in_block)
            for row in range(block_top // TILE, min(block_top + size, height) // TILE):
                for column in range(block_left // TILE, min(block_left + size, width) // TILE):
                    enclose(corners, row * TILE, column * TILE, TILE, box)
                    counts[row, column] = _cull(view, in_block, block_count, box, candidates[row, column])
    return candidates, counts


@kernel
def trace_pixels(view: Array, rays: Array, corners: Array) -> tuple[Array, Array]:
    """The inverse depth at the centre of every pixel, and the surface there or -1.

    `rays` (rows, columns, 2, TILE_PIXELS) pass through the centres of each tile's pixels, and `corners`
    (height + 1, width + 1, 2) through the corners of the image's.
    """
    candidates, counts = surfaces_by_tile(view, corners)
    inverse_depths = np.empty((rays.shape[0] * TILE, rays.shape[1] * TILE), np.float32)
    owners = np.empty(inverse_depths.shape, np.int32)
    hits = np.empty((HIT_ROWS, TILE_PIXELS))
    for row in range(rays.shape[0]):
        for column in range(rays.shape[1]):
            for pixel in range(TILE_PIXELS):
                hits[RAY_X, pixel] = rays[row, column, 0, pixel]
                hits[RAY_Y, pixel] = rays[row, column, 1, pixel]
            intersect(view, candidates[row, column], counts[row, column], hits, hits.shape[1])
            for pixel in range(TILE_PIXELS):
                v, u = row * TILE + pixel // TILE, column * TILE + pixel % TILE
                inverse_depths[v, u] = hits[INVERSE_DEPTH, pixel]
                is_hit = hits[INVERSE_DEPTH, pixel] > 0.0
                owners[v, u] = candidates[row, column, int(hits[SLOT, pixel])] if is_hit else -1
    return inverse_depths, owners
