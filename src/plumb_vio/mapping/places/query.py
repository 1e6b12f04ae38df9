"""What one keyframe shows, in the form in which the map is searched: corners and lines in one list."""

from dataclasses import dataclass, fields

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.mapping.places import descriptors as looks
from plumb_vio.records import Array, Features
from plumb_vio.tracking import corners

UNTRACKED = -1
MORE_CORNERS = 400


@dataclass(frozen=True)
class Snapshot:
    tracks: Array  # (n,) twice a point's id; twice a line's, plus one; or UNTRACKED
    is_line: Array
    rays: Array  # (n, 2, 2) a line's ends, or a corner twice
    weights: Array  # (n, 2, 2) a corner's as in Features; a line's is a multiple of the identity
    nearness: Array  # (n, 2) the measured inverse depth, and one over its standard deviation; zeros for none
    looks: Array  # (n, 4)

    def __len__(self) -> int:
        return len(self.tracks)

    def __add__(self, other: "Snapshot") -> "Snapshot":
        return Snapshot(*(np.concatenate((getattr(self, f.name), getattr(other, f.name))) for f in fields(self)))


def track_numbers(point_ids: Array, line_ids: Array) -> Array:
    return np.concatenate((2 * point_ids, 2 * line_ids + 1))


def pyramid(image: Array) -> list[Array]:
    levels = [np.require(image, np.uint8, ("C", "W"))]
    for _ in range(2):
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


def of_tracks(rig: Rig, levels: list[Array], features: Features) -> Snapshot:
    camera = rig.cameras[0]
    points = np.flatnonzero(np.isfinite(features.point_weights[:, 0]).all(axis=(1, 2)))
    lines = np.flatnonzero(np.isfinite(features.line_weights[:, 0]))
    rays, segments = features.point_rays[points, 0], features.line_rays[lines, 0]
    pixels, nearness = camera.pixels(_skewed(camera, rays, features.skew)), np.zeros((len(points) + len(lines), 2))
    seen_segments = _skewed(camera, segments.reshape(-1, 2), features.skew).reshape(-1, 2, 2)
    if (second_T_left := rig.second_T_left) is not None:
        second_weights = features.point_weights[points, 1]
        nearness[: len(points)] = _nearness(second_T_left, features.point_rays[points], second_weights)
    return Snapshot(
        track_numbers(features.point_ids[points], features.line_ids[lines]),
        np.arange(len(nearness)) >= len(points),
        np.concatenate((np.stack((rays, rays), axis=1), segments)),
        np.concatenate((features.point_weights[points, 0], features.line_weights[lines, 0, None, None] * np.eye(2))),
        np.where(np.isfinite(nearness).all(axis=1, keepdims=True), nearness, 0.0),
        np.concatenate((looks.of_corners(levels, camera, pixels), looks.of_lines(levels, camera, seen_segments))),
    )


def of_other_corners(camera: Camera, levels: list[Array], tracked: Snapshot, skew: Array | None) -> Snapshot:
    """The strongest corners beside the tracked ones: the tracker may have chosen any of them on another visit."""
    taken = np.zeros(levels[1].shape, np.uint8)
    columns, rows = (
        (camera.pixels(_skewed(camera, tracked.rays[~tracked.is_line, 0], skew)) / 2).round().astype(np.intp).T
    )
    taken.put(rows * levels[1].shape[1] + columns, 1, mode="clip")
    pixels = corners.candidates(levels[1])
    columns, rows = (pixels / 2).astype(np.intp).T
    pixels = pixels[cv2.dilate(taken, np.ones((3, 3), np.uint8))[rows, columns] == 0][:MORE_CORNERS].astype(np.float32)
    if len(pixels):
        cv2.cornerSubPix(levels[0], pixels, (3, 3), (-1, -1), (cv2.TERM_CRITERIA_COUNT, 2, 0.0))
    rays = _skewed(camera, camera.rays(pixels), None if skew is None else -skew)
    pixels, rays = pixels[np.isfinite(rays[:, 0])], rays[np.isfinite(rays[:, 0])]
    return Snapshot(
        np.full(len(rays), UNTRACKED),
        np.zeros(len(rays), bool),
        np.stack((rays, rays), axis=1),
        camera.pixel_jacobians(rays),
        np.zeros((len(rays), 2)),
        looks.of_corners(levels, camera, pixels),
    )


def _skewed(camera: Camera, rays: Array, skew: Array | None) -> Array:
    """Where a rolling shutter saw these rays. The opposite skew undoes it."""
    if skew is None:
        return rays
    turns, moved = np.cross(skew, directions := np.column_stack((rays, np.ones(len(rays))))), rays
    for _ in range(2):
        turned = directions + (camera.pixels(moved)[:, 1:] / camera.height - 0.5) * turns
        moved = turned[:, :2] / turned[:, 2:]
    return moved


def _nearness(second_T_left: Array, rays: Array, weights: Array) -> Array:
    turned, shift = rays[:, 0] @ second_T_left[:3, :2].T + second_T_left[:3, 2], second_T_left[:3, 3]
    slopes = np.einsum("nij,nj->ni", weights, shift[:2] - rays[:, 1] * shift[2]) / turned[:, 2:]
    gaps = np.einsum("nij,nj->ni", weights, rays[:, 1] - turned[:, :2] / turned[:, 2:])
    information = (slopes**2).sum(axis=1)
    return np.column_stack(((slopes * gaps).sum(axis=1) / information, np.sqrt(information)))
