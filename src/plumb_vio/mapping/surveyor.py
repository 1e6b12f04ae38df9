"""Enters the smoother's keyframes into the map, and keeps them as the smoother revises them."""

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert
from plumb_vio.mapping.atlas import NONE, Atlas, split_scale
from plumb_vio.mapping.drift import sigmas_of, slack_of_step
from plumb_vio.mapping.snapshot import Snapshot, track_numbers
from plumb_vio.records import Array, Features, Keyframe

RECENT_NS = 3_000_000_000  # views younger than this are the smoother's business
USUAL_DEPTH_M = 3.0


class Surveyor:
    """Serves one unbroken run of the smoother."""

    def __init__(self, rig: Rig, atlas: Atlas) -> None:
        self._rig, self._atlas = rig, atlas
        self._first_view = len(atlas.views)
        self._tracks = np.zeros((0, 3), np.int64)  # ascending: a track, its mark, and the last view that saw it
        self._revisable: dict[int, tuple[int, Array]] = {}  # by stamp: a view, and the body's motion to the exposure
        self._last: tuple[Keyframe, Array] | None = None  # and its tracks
        self._slack = np.zeros(3)  # since the last view
        self.depth = USUAL_DEPTH_M  # of the scene, in the smoother's units

    def continues(self, keyframe: Keyframe) -> bool:
        last = self._last and self._last[0]
        return last is None or (keyframe.resets == last.resets and keyframe.stamp_ns > last.stamp_ns)

    @property
    def has_views(self) -> bool:
        return len(self._atlas.views) > self._first_view

    def horizon(self, stamp_ns: int) -> int:
        """The first of the views that are too recent to close a loop with."""
        stamps_ns = self._atlas.views["stamp_ns"][self._first_view :]
        return self._first_view + int(np.searchsorted(stamps_ns, stamp_ns - RECENT_NS))

    def up(self, keyframe: Keyframe) -> Array:
        return keyframe.world_T_camera[2, :3] * (self._rig.has_imu and self._atlas.has_gravity)

    def advance(self, features: Features, keyframe: Keyframe) -> Array:
        """Take any keyframe, and return the slack of the step to it."""
        revised = dict(zip(keyframe.revised_stamps_ns.tolist(), keyframe.revised_world_T_body, strict=True))
        self._revisable = {stamp_ns: entry for stamp_ns, entry in self._revisable.items() if stamp_ns in revised}
        if self._revisable:
            views, lags = (np.array(column) for column in zip(*self._revisable.values(), strict=True))
            bodies = np.array([revised[stamp_ns] for stamp_ns in self._revisable])
            self._atlas.revise(views, bodies @ lags @ keyframe.body_T_camera)
        seen, slack = track_numbers(features.point_ids, features.line_ids), np.zeros(3)
        in_window = track_numbers(keyframe.point_ids, keyframe.line_ids)
        self._tracks = self._tracks[np.isin(self._tracks[:, 0], np.concatenate((seen, in_window)))]
        self._atlas.place(keyframe, *self._find(in_window))
        if len(points := keyframe.points[np.isfinite(keyframe.point_rays[:, 0])]) >= 5:
            self.depth = np.sort(np.linalg.norm(points - keyframe.world_T_camera[:3, 3], axis=1))[len(points) // 2]
        if self._last is not None:
            last, last_seen = self._last
            motion = invert(last.world_T_camera) @ keyframe.world_T_camera
            shared = len(np.intersect1d(seen, last_seen, assume_unique=True))
            slack = slack_of_step(self._rig, motion, (keyframe.stamp_ns - last.stamp_ns) * 1e-9, shared)
        self._last, self._slack = (keyframe, seen), self._slack + slack
        return slack

    def marks_of(self, snapshot: Snapshot) -> Array:
        """NONE for a track that no view has."""
        return self._find(snapshot.tracks)[0]

    def add_view(self, snapshot: Snapshot, keyframe: Keyframe, map_T_world: Array, piece: int) -> int:
        """Keep the keyframe that was last advanced to."""
        atlas, view = self._atlas, len(self._atlas.views)
        pose, scale = split_scale(map_T_world @ keyframe.world_T_camera)
        if self.has_views:
            slack = self._slack * [1.0, scale, 1.0]
            atlas.links.append(1, views=(view - 1, view), sigmas=sigmas_of(slack), slack=slack[:2])
        odometry = {"odometry": keyframe.world_T_camera, "up": self.up(keyframe), "stamp_ns": keyframe.stamp_ns}
        atlas.views.append(
            1, pose=pose, scale=scale, depth=scale * self.depth, piece=piece, sights=len(atlas.sights), **odometry
        )
        marks = atlas.add_sights(snapshot, self.marks_of(snapshot))
        tracks = np.vstack((np.column_stack((snapshot.tracks, marks, np.full(len(marks), view))), self._tracks))
        self._tracks = tracks[np.unique(tracks[:, 0], return_index=True)[1]]
        atlas.place(keyframe, *self._find(track_numbers(keyframe.point_ids, keyframe.line_ids)))
        is_placed = atlas.marks["host"][marks] != NONE
        atlas.add_looks(marks[is_placed], snapshot.looks[is_placed])
        lag = invert(keyframe.revised_world_T_body[-1]) @ keyframe.world_T_camera @ invert(keyframe.body_T_camera)
        self._revisable[keyframe.stamp_ns], self._slack = (view, lag), np.zeros(3)
        return view

    def _find(self, tracks: Array) -> tuple[Array, Array]:
        """Their marks and last views."""
        if not len(self._tracks):
            return np.full(len(tracks), NONE), np.full(len(tracks), NONE)
        rows = self._tracks[np.searchsorted(self._tracks[:-1, 0], tracks)]
        return np.where(rows[:, 0] == tracks, rows[:, 1], NONE), rows[:, 2]
