"""Enters the smoother's keyframes into the map, and keeps them as the smoother revises them."""

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert, steps
from plumb_vio.geometry.transforms import split_scale
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.graph.drift import USUAL_DEPTH_M, sigmas_of, slack_of_step
from plumb_vio.mapping.places.query import Snapshot, track_numbers
from plumb_vio.mapping.table import NONE, Table, are_among
from plumb_vio.records import Array, Features, Keyframe

RECENT_NS = 3_000_000_000  # views younger than this are the smoother's business
CUT_NS, CUT_TURN_RAD, FULL_VIEW = 400_000_000, 0.3, 60  # the most time and turn, and the fewest features, of a cut

# How a view's camera follows from a revised body: by its twist, over the time shift that its stamp does not include.
_EXPOSURE = np.dtype([("view", np.int64), ("lag", np.float64, (4, 4)), ("twist", np.float64, 6), ("shift_s", float)])


class Surveyor:
    """Serves one unbroken run of the smoother."""

    def __init__(self, rig: Rig, atlas: Atlas) -> None:
        self._rig, self._atlas = rig, atlas
        self._first_view = len(atlas.views)
        self.piece = int(atlas.views["piece"].max(initial=-1)) + 1
        self._tracks = np.zeros((0, 3), np.int64)  # ascending: a track, its mark, and the view that should host it
        self._revisable = Table(_EXPOSURE)
        self._last: tuple[Keyframe, Array] | None = None  # and its tracks
        self.slack = np.zeros(3)  # since the last view
        self.depth = USUAL_DEPTH_M  # of the scene, in the smoother's units

    def continues(self, features: Features, keyframe: Keyframe) -> bool:
        """Not after a restart, nor after a cut: one full view giving way to another at once, with no turn."""
        if self._last is None:
            return True
        last, last_seen = self._last
        elapsed_ns = keyframe.stamp_ns - last.stamp_ns
        if keyframe.resets != last.resets or elapsed_ns <= 0:
            return False
        if elapsed_ns > CUT_NS or min(features.count, len(last_seen)) < FULL_VIEW:
            return True
        shared = are_among(track_numbers(features.point_ids, features.line_ids), last_seen).sum()
        return bool(shared >= 3 or last.world_T_camera[:3, 2] @ keyframe.world_T_camera[:3, 2] < np.cos(CUT_TURN_RAD))

    @property
    def has_views(self) -> bool:
        return len(self._atlas.views) > self._first_view

    def horizon(self, stamp_ns: int) -> int:
        """The first of the views that are too recent to close a loop with."""
        stamps_ns = self._atlas.views["stamp_ns"][self._first_view :]
        return self._first_view + int(np.searchsorted(stamps_ns, stamp_ns - RECENT_NS))

    def up(self, keyframe: Keyframe) -> Array:
        return keyframe.world_T_camera[2, :3] * (self._rig.has_imu and self._atlas.has_gravity)

    def advance(self, features: Features, keyframe: Keyframe) -> None:
        """Take any keyframe, whether or not it will be kept."""
        self._revise(keyframe)
        seen = track_numbers(features.point_ids, features.line_ids)
        in_window = track_numbers(keyframe.point_ids, keyframe.line_ids)
        self._tracks = self._tracks[are_among(self._tracks[:, 0], np.concatenate((seen, in_window)))]
        if not keyframe.is_new_view:  # a new one will be kept, and its landmarks placed then
            self._atlas.place(keyframe, *self._find(in_window))
        if len(points := keyframe.points[np.isfinite(keyframe.point_rays[:, 0])]) >= 5:
            self.depth = np.sort(np.linalg.norm(points - keyframe.world_T_camera[:3, 3], axis=1))[len(points) // 2]
        if self._last is not None:
            last, last_seen = self._last
            motion = invert(last.world_T_camera) @ keyframe.world_T_camera
            seconds, shared = (keyframe.stamp_ns - last.stamp_ns) * 1e-9, int(are_among(seen, last_seen).sum())
            self.slack += slack_of_step(self._rig, motion, seconds, shared, self.depth)
        self._last = keyframe, seen

    def marks_of(self, snapshot: Snapshot) -> Array:
        """NONE for a track that no view has."""
        return self._find(snapshot.tracks)[0]

    def add_view(self, snapshot: Snapshot, keyframe: Keyframe, map_T_world: Array, is_guest: bool) -> int:
        """Keep the keyframe that was last advanced to."""
        atlas, view = self._atlas, len(self._atlas.views)
        pose, scale = split_scale(map_T_world @ keyframe.world_T_camera)
        if self.has_views:
            slack = self.slack * [1.0, scale, 1.0]
            atlas.links.append(
                1, views=(view - 1, view), sigmas=sigmas_of(slack, float(scale * self.depth)), slack=slack[:2]
            )
        odometry = {"odometry": keyframe.world_T_camera, "up": self.up(keyframe), "stamp_ns": keyframe.stamp_ns}
        atlas.views.append(
            1, pose=pose, scale=scale, depth=scale * self.depth, piece=self.piece, is_guest=is_guest, **odometry
        )
        marks = atlas.add_sights(snapshot, self.marks_of(snapshot))
        seen = np.column_stack((snapshot.tracks, marks, np.full(len(marks), view)))
        tracks = np.vstack((self._tracks, seen) if is_guest else (seen, self._tracks))  # the first of a track counts
        self._tracks = tracks[np.unique(tracks[:, 0], return_index=True)[1]]
        atlas.place(keyframe, *self._find(track_numbers(keyframe.point_ids, keyframe.line_ids)))
        if not is_guest:
            are_settled = atlas.are_settled(marks)
            atlas.add_looks(marks[are_settled], snapshot.looks[are_settled])
        lag = invert(keyframe.revised_world_T_body[-1]) @ keyframe.world_T_camera @ invert(keyframe.body_T_camera)
        self._revisable.append(1, view=view, lag=lag, twist=keyframe.twist, shift_s=keyframe.time_shift_s)
        self.slack = np.zeros(3)
        return view

    def renumber(self, view_numbers: Array, mark_numbers: Array) -> None:
        self._first_view = int(view_numbers[self._first_view])
        self._tracks[:, 1], self._tracks[:, 2] = mark_numbers[self._tracks[:, 1]], view_numbers[self._tracks[:, 2]]
        self._tracks = self._tracks[(self._tracks[:, 1:] != NONE).all(axis=1)]
        self._revisable["view"][:] = view_numbers[self._revisable["view"]]
        self._revisable.keep(self._revisable["view"] != NONE)

    def _revise(self, keyframe: Keyframe) -> None:
        stamps_ns = self._atlas.views["stamp_ns"][self._revisable["view"]]
        places = np.searchsorted(keyframe.revised_stamps_ns[:-1], stamps_ns)
        self._revisable.keep(is_revised := keyframe.revised_stamps_ns[places] == stamps_ns)
        rows, bodies = self._revisable.rows, keyframe.revised_world_T_body[places[is_revised]]
        later = steps(rows["twist"] * (keyframe.time_shift_s - rows["shift_s"])[:, None])
        self._atlas.revise(rows["view"], bodies @ rows["lag"] @ later @ keyframe.body_T_camera)

    def _find(self, tracks: Array) -> tuple[Array, Array]:
        """Their marks and hosts."""
        if not len(self._tracks):
            return np.full(len(tracks), NONE), np.full(len(tracks), NONE)
        rows = self._tracks[np.searchsorted(self._tracks[:-1, 0], tracks)]
        return np.where(rows[:, 0] == tracks, rows[:, 1], NONE), rows[:, 2]
