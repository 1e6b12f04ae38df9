"""A keyframe's corners and lines with their descriptors, in one list: the query with which the map is searched."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.intrinsics import FOCAL, RIGHT_FOCAL, corrected_rays, refined_rig
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rays import directions_of, rays_of
from plumb_vio.mapping.places import descriptors
from plumb_vio.records import Array, Features, Keyframe
from plumb_vio.tracking.points import corners

UNTRACKED = -1
MORE_CORNERS = 400
VIEWPOINTS = (0.58, 1.0), (1.7, 1.0), (1.0, 0.7), (1.0, 1.4)  # zoom and stretch of the patches


@dataclass(frozen=True)
class Query:
    tracks: Array  # (n,) twice a point's id; twice a line's, plus one; or UNTRACKED
    is_line: Array
    rays: Array  # (n, 2, 2) a line's ends, or a corner twice
    weights: Array  # (n, 2, 2) a corner's as in Features; a line's is a multiple of the identity
    inverse_depth: Array  # (n, 2) the measured inverse depth, and one over its standard deviation; zeros for none
    descriptors: Array  # (n, 4)

    def __len__(self) -> int:
        return len(self.tracks)

    def __add__(self, other: "Query") -> "Query":
        return Query(*(np.concatenate((getattr(self, f.name), getattr(other, f.name))) for f in fields(self)))


def track_numbers(point_ids: Array, line_ids: Array) -> Array:
    return np.concatenate((2 * point_ids, 2 * line_ids + 1))


def pyramid(image: Array) -> list[Array]:
    levels = [np.require(image, np.uint8, ("C", "W"))]
    for _ in range(2):
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


def of_tracks(rig: Rig, levels: list[Array], features: Features, keyframe: Keyframe | None = None) -> Query:
    """Its rays are those of the stated calibration. With a keyframe, a pair's depths are those of the refined one."""
    camera = rig.cameras[0]
    points = np.flatnonzero(np.isfinite(features.point_weights[:, 0]).all(axis=(1, 2)))
    lines = np.flatnonzero(np.isfinite(features.line_weights[:, 0]))
    rays = features.point_rays[points, 0]
    segments = features.line_rays[lines, 0]
    pixels = camera.pixels(_skewed(camera, rays, features.skew))
    inverse_depth = np.zeros((len(points) + len(lines), 2))
    seen_segments = _skewed(camera, segments.reshape(-1, 2), features.skew).reshape(-1, 2, 2)
    if (second_T_left := rig.second_T_left) is not None:
        second_weights = features.point_weights[points, 1]
        both = features.point_rays[points]
        if rig.is_stereo and keyframe is not None and keyframe.intrinsics.any():
            second_T_left, both = _refined_pair(rig, keyframe, both)
        inverse_depth[: len(points)] = _inverse_depth(second_T_left, both, second_weights)
    return Query(
        track_numbers(features.point_ids[points], features.line_ids[lines]),
        np.arange(len(inverse_depth)) >= len(points),
        np.concatenate((np.stack((rays, rays), axis=1), segments)),
        np.concatenate((features.point_weights[points, 0], features.line_weights[lines, 0, None, None] * np.eye(2))),
        np.where(np.isfinite(inverse_depth).all(axis=1, keepdims=True), inverse_depth, 0.0),
        np.concatenate(
            (descriptors.of_corners(levels, camera, pixels), descriptors.of_lines(levels, camera, seen_segments))
        ),
    )


def of_other_corners(
    camera: Camera, levels: list[Array], tracked: Query, skew: Array | None, zoom: float = 1.0, stretch: float = 1.0
) -> Query:
    """The strongest corners beside the tracked ones: the tracker may have chosen any of them on another visit."""
    taken = np.zeros(levels[1].shape, np.uint8)
    columns, rows = (
        (camera.pixels(_skewed(camera, tracked.rays[~tracked.is_line, 0], skew)) / 2).round().astype(np.intp).T
    )
    taken.put(rows * levels[1].shape[1] + columns, 1, mode="clip")
    level = 0 if zoom < 0.75 else 1  # what is further away than it was has finer corners
    pixels = corners.candidates(levels[level]) * 2.0 ** (level - 1)
    columns, rows = (pixels / 2).astype(np.intp).T
    pixels = pixels[cv2.dilate(taken, np.ones((3, 3), np.uint8))[rows, columns] == 0][
        : MORE_CORNERS * (2 - level)
    ].astype(np.float32)
    if len(pixels):
        cv2.cornerSubPix(levels[0], pixels, (3, 3), (-1, -1), (cv2.TERM_CRITERIA_COUNT, 2, 0.0))
    rays = _skewed(camera, camera.rays(pixels), None if skew is None else -skew)
    pixels = pixels[np.isfinite(rays[:, 0])]
    rays = rays[np.isfinite(rays[:, 0])]
    return Query(
        np.full(len(rays), UNTRACKED),
        np.zeros(len(rays), bool),
        np.stack((rays, rays), axis=1),
        camera.pixel_jacobians(rays),
        np.zeros((len(rays), 2)),
        descriptors.of_corners(levels, camera, pixels, zoom, stretch),
    )


def from_other_viewpoints(camera: Camera, levels: list[Array], tracked: Query, skew: Array | None) -> Iterator[Query]:
    """Queries with corners found and described as from other distances and sides, like ASIFT (Morel and Yu 2009)."""
    is_corner = ~tracked.is_line
    pixels = camera.pixels(_skewed(camera, tracked.rays[is_corner, 0], skew))
    for zoom, stretch in VIEWPOINTS:
        described = tracked.descriptors.copy()
        described[is_corner] = descriptors.of_corners(levels, camera, pixels, zoom, stretch)
        yield replace(tracked, descriptors=described) + of_other_corners(camera, levels, tracked, skew, zoom, stretch)


def corrected(query: Query, rig: Rig, keyframe: Keyframe, depth: float) -> Query:
    """With the rays that the smoother's refined lens and rolling shutter give. `depth` stands in for unknown ones."""
    if not keyframe.intrinsics.any():
        return query
    turn = keyframe.body_T_camera[:3, :3]
    angular, linear = keyframe.twist.reshape(2, 3)
    twist = np.append(angular @ turn, (linear + np.cross(angular, keyframe.body_T_camera[:3, 3])) @ turn)
    measured, weights = query.inverse_depth.T
    inverse_depths = np.repeat(np.where(weights > 0.0, measured, 1.0 / depth), 2)
    rays = corrected_rays(rig.cameras[0], query.rays.reshape(-1, 2), keyframe.intrinsics, twist, inverse_depths)
    return replace(query, rays=rays.reshape(-1, 2, 2))


def _refined_pair(rig: Rig, keyframe: Keyframe, rays: Array) -> tuple[Array, Array]:
    """right_T_left and (n, camera, 2) rays, as refined. A rolling shutter moves both rays alike, so it is left out."""
    corrections = np.array([keyframe.intrinsics] * 2)
    corrections[1, FOCAL] += keyframe.intrinsics[RIGHT_FOCAL]
    both = [
        corrected_rays(camera, rays[:, index], corrections[index], np.zeros(6), np.zeros(len(rays)))
        for index, camera in enumerate(rig.cameras[:2])
    ]
    return refined_rig(rig, keyframe, fit_distortion=False).right_T_left, np.stack(both, axis=1)


def _skewed(camera: Camera, rays: Array, skew: Array | None) -> Array:
    """Where a rolling shutter saw these rays. The opposite skew undoes it."""
    if skew is None:
        return rays
    directions = directions_of(rays)
    turns = np.cross(skew, directions)
    moved = rays
    for _ in range(2):
        turned = directions + (camera.pixels(moved)[:, 1:] / camera.height - 0.5) * turns
        moved = rays_of(turned)
    return moved


def _inverse_depth(second_T_left: Array, rays: Array, weights: Array) -> Array:
    turned = rays[:, 0] @ second_T_left[:3, :2].T + second_T_left[:3, 2]
    shift = second_T_left[:3, 3]
    slopes = np.einsum("nij,nj->ni", weights, shift[:2] - rays[:, 1] * shift[2]) / turned[:, 2:]
    gaps = np.einsum("nij,nj->ni", weights, rays[:, 1] - rays_of(turned))
    information = (slopes**2).sum(axis=1)
    return np.column_stack(((slopes * gaps).sum(axis=1) / information, np.sqrt(information)))
