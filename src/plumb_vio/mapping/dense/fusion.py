"""Surfel fusion (Keller et al. 2013) of one image's superpixels, as in Dense Surfel Mapping (Wang et al. 2019).

A surfel that lies on a superpixel's disc is averaged with it. One that the camera sees through loses confidence. A disc
with no surfel near it becomes one, so surfels keep a spacing however often a surface is seen.
"""

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import invert
from plumb_vio.geometry.vectors import Vector, blend, dot, scaled, to_local, to_world
from plumb_vio.mapping.dense.clouds import (
    COLUMNS,
    CONFIDENCE,
    CONFIRMED,
    END,
    LATER_WEIGHT,
    START,
    WEIGHT,
    Clouds,
    get,
    placed,
    put,
)
from plumb_vio.mapping.dense.samples import CELL, FOCAL, Samples, in_view
from plumb_vio.mapping.dense.superpixels import (
    COLOUR,
    COVER,
    DISC_COLUMNS,
    NORMAL,
    POSITION,
    RADIUS,
    SIGMA,
    Superpixels,
)
from plumb_vio.records import Array

_POSE_ERROR_M = 0.02
_MAX_AVERAGED = 20.0  # measurements that a surfel averages at most, so that it follows slow drift
_MAX_CONFIDENCE = 8.0
_SEEN_THROUGH = 2.0  # the confidence that this costs
_NOT_SEEN_AGAIN = 0.25  # likewise
_COARSEST = 2.0  # a disc over this many times a surfel's size only confirms it
_MARGIN = np.ones((5, 5), np.uint8)  # samples around a surfel that must all lie behind it to clear it


def fuse(
    clouds: Clouds, samples: Samples, found: Superpixels, map_T_camera: Array, max_depth_m: float, protected: int
) -> None:
    """New surfels go to the last cloud. The first `protected` clouds are left as they are."""
    clouds.reserve(3 * len(found.discs))
    camera_T_map = invert(map_T_camera)
    centres = clouds.centres() @ camera_T_map[:3, :3].T + camera_T_map[:3, 3]
    is_near = in_view(samples.rays, max_depth_m, centres, clouds.spheres[:, 3])
    is_near[:protected] = False
    is_near[-1] = True
    near = np.flatnonzero(is_near)
    poses = camera_T_map @ clouds.hosts.map_T_bodies[near]
    spans = clouds.spans[near]
    is_taken = np.zeros(len(found.discs), np.bool_)
    nearest = cv2.dilate(samples.inverse_depths, _MARGIN) * (samples.inverse_depths > 0.0)
    left, top = samples.rays[0]
    _compare(
        clouds.table,
        spans,
        poses,
        left,
        top,
        nearest,
        samples.inverse_sigmas,
        found.labels,
        found.centres,
        found.discs,
        is_taken,
    )
    fresh = found.discs[~is_taken & (found.discs[:, RADIUS] > 0.0)]
    last_T_others = invert(poses[-1]) @ np.concatenate([poses[:-1], np.eye(4)[None]])
    clouds.spans[-1, END] = _extend_last_cloud(clouds.table, spans, last_T_others, fresh)
    clouds.compact(near)


@kernel
def tolerance_m(sigma_m: float, other_sigma_m: float) -> float:
    """How far apart two measurements of one surface may be."""
    return _POSE_ERROR_M + 2.0 * np.sqrt(sigma_m * sigma_m + other_sigma_m * other_sigma_m)


@kernel
def _compare(
    table: Array,
    spans: Array,
    camera_T_clouds: Array,
    left: float,
    top: float,
    nearest: Array,
    inverse_sigmas: Array,
    labels: Array,
    centres: Array,
    discs: Array,
    is_taken: Array,
) -> None:
    """Update the surfels that project into the image, and mark the discs that they already stand for."""
    height, width = labels.shape
    rows, columns = height // CELL, width // CELL
    for cloud in range(len(spans)):
        for i in range(spans[cloud, START], spans[cloud, END]):
            point = placed(camera_T_clouds, cloud, get(table, i, POSITION))
            w = 1.0 / point[2]
            u, v = (point[0] * w - left) * FOCAL, (point[1] * w - top) * FOCAL
            if not (w > 0.0 and -CELL < u < width + CELL and -CELL < v < height + CELL):
                continue
            normal = to_world(camera_T_clouds, cloud, get(table, i, NORMAL))
            sigma_m = np.float64(table[i, SIGMA])
            x, y = int(u + 0.5), int(v + 0.5)
            is_inside = 0 <= x < width and 0 <= y < height
            label = labels[y, x] if is_inside else -1
            match = int(np.int64(-1))  # for a literal, numba would compile _average twice
            match_behind_m = 0.0
            for row in range(max(y // CELL - 1, 0), min(y // CELL + 2, rows)):
                for s in range(row * columns + max(x // CELL - 1, 0), row * columns + min(x // CELL + 2, columns)):
                    is_close = (u - centres[s, 0]) ** 2 + (v - centres[s, 1]) ** 2 < (COVER * CELL) ** 2
                    if (is_close or s == label) and discs[s, RADIUS] > 0.0:
                        facing = get(discs, s, NORMAL)
                        behind_m = dot(facing, blend(1.0, get(discs, s, POSITION), -1.0, point))
                        if (
                            abs(behind_m) < tolerance_m(sigma_m, np.float64(discs[s, SIGMA]))
                            and dot(facing, normal) > 0
                        ):
                            is_taken[s] |= is_close
                            if match < 0 or s == label:
                                match = s
                                match_behind_m = behind_m
            if not is_inside:
                continue
            noise = inverse_sigmas[y // CELL * columns + x // CELL]
            if match >= 0:
                table[i, CONFIDENCE] = min(table[i, CONFIDENCE] + 1.0, _MAX_CONFIDENCE)
                if discs[match, RADIUS] < _COARSEST * table[i, RADIUS]:
                    facing = to_local(camera_T_clouds, cloud, get(discs, match, NORMAL))
                    _average(table, i, discs, match, facing, match_behind_m, cloud < len(spans) - 1)
            elif 0.0 < nearest[y, x] < w - 2.0 * noise - tolerance_m(sigma_m, 0.0) * w * nearest[y, x]:
                table[i, CONFIDENCE] -= _SEEN_THROUGH
            elif table[i, CONFIDENCE] < CONFIRMED:
                table[i, CONFIDENCE] -= _NOT_SEEN_AGAIN


@kernel
def _average(table: Array, i: int, discs: Array, s: int, facing: Vector, behind_m: float, is_later: bool) -> None:
    """Move surfel i towards the plane of disc s, but not along it: that would close the spacing."""
    weight = 1.0 / discs[s, SIGMA] ** 2
    gain = weight / (table[i, WEIGHT] + weight)
    normal = blend(1.0 - gain, get(table, i, NORMAL), gain, facing)
    put(table, i, POSITION, blend(1.0, get(table, i, POSITION), gain * behind_m, facing))
    put(table, i, NORMAL, scaled(1.0 / np.sqrt(dot(normal, normal)), normal))
    put(table, i, COLOUR, blend(1.0 - gain, get(table, i, COLOUR), gain, get(discs, s, COLOUR)))
    table[i, RADIUS] += gain * min(discs[s, RADIUS] - table[i, RADIUS], 0.0)
    table[i, SIGMA] += gain * (discs[s, SIGMA] - table[i, SIGMA])
    table[i, WEIGHT] = max(min(table[i, WEIGHT] + weight, _MAX_AVERAGED * weight), table[i, WEIGHT])
    table[i, LATER_WEIGHT] += gain * (is_later * table[i, WEIGHT] - table[i, LATER_WEIGHT])


@kernel
def _extend_last_cloud(table: Array, spans: Array, last_T_others: Array, fresh: Array) -> int:
    """Add to the last cloud the fresh discs, and the surfels that owe most to recent images. Returns its new end.

    The last of the poses is the camera's.
    """
    last = len(spans) - 1
    end = spans[last, END]
    for cloud in range(last):
        for i in range(spans[cloud, START], spans[cloud, END]):
            if table[i, LATER_WEIGHT] > 0.5 * table[i, WEIGHT] and end + len(fresh) < len(table):
                for k in range(COLUMNS):
                    table[end, k] = table[i, k]
                put(table, end, POSITION, placed(last_T_others, cloud, get(table, i, POSITION)))
                put(table, end, NORMAL, to_world(last_T_others, cloud, get(table, i, NORMAL)))
                table[end, LATER_WEIGHT] = table[i, CONFIDENCE] = 0.0
                end += 1
    for s in range(len(fresh)):
        for k in range(DISC_COLUMNS):
            table[end, k] = fresh[s, k]
        put(table, end, POSITION, placed(last_T_others, last, get(fresh, s, POSITION)))
        put(table, end, NORMAL, to_world(last_T_others, last, get(fresh, s, NORMAL)))
        table[end, WEIGHT] = 1.0 / fresh[s, SIGMA] ** 2
        table[end, LATER_WEIGHT] = 0.0
        table[end, CONFIDENCE] = 1.0
        end += 1
    return end
