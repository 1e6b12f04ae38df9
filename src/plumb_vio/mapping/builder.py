"""Inserts the smoother's keyframes into the map, and updates them when the smoother revises them."""

from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert, steps
from plumb_vio.geometry.transforms import split_scale
from plumb_vio.mapping.atlas import RIGID, Atlas
from plumb_vio.mapping.graph.drift import BLIND_TRACKS, USUAL_DEPTH_M, drift_bound_of_step, sigmas_of
from plumb_vio.mapping.places.query import Query, track_numbers
from plumb_vio.mapping.table import NONE, Table, are_among
from plumb_vio.records import Array, Features, Keyframe

RECENT_NS = 3_000_000_000  # views younger than this are the smoother's business
# A cut takes less time and turn than this, between keyframes that each have at least FULL_VIEW features.
CUT_NS = 400_000_000
CUT_TURN_RAD = 0.3
FULL_VIEW = 60

_TRACK, _LANDMARK, _HOST = range(3)  # a track, its landmark, and the view that should host it

# How a view's camera follows from a revised body: by its twist, over the time shift that its stamp does not include.
_EXPOSURE = np.dtype([("view", np.int64), ("lag", np.float64, (4, 4)), ("twist", np.float64, 6), ("shift_s", float)])


class OdometryStep(NamedTuple):
    """From one keyframe to the next."""

    seconds: float
    drift_bound: Array
    is_blind: bool  # they share hardly a track


class MapBuilder:
    """Serves one unbroken run of the smoother."""

    def __init__(self, rig: Rig, atlas: Atlas) -> None:
        self._rig = rig
        self._atlas = atlas
        self._first_view = len(atlas.views)
        self.submap = int(atlas.views["submap"].max(initial=-1)) + 1
        self._tracks = np.zeros((0, 3), np.int64)  # by ascending track
        self._revisable = Table(_EXPOSURE)
        self._last: tuple[Keyframe, Array] | None = None  # and its tracks
        self.drift_bound = np.zeros(3)  # since the last view
        self.step = OdometryStep(0.0, np.zeros(3), False)  # the latest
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

    def first_recent(self, stamp_ns: int) -> int:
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
        self._tracks = self._tracks[are_among(self._tracks[:, _TRACK], np.concatenate((seen, in_window)))]
        if not keyframe.is_new_view:  # a new one will be kept, and its landmarks placed then
            self._atlas.place(keyframe, *self._find(in_window))
        if len(points := keyframe.points[np.isfinite(keyframe.point_rays[:, 0])]) >= 5:
            self.depth = np.sort(np.linalg.norm(points - keyframe.world_T_camera[:3, 3], axis=1))[len(points) // 2]
        if self._last is not None:
            last, last_seen = self._last
            motion = invert(last.world_T_camera) @ keyframe.world_T_camera
            seconds = (keyframe.stamp_ns - last.stamp_ns) * 1e-9
            shared = int(are_among(seen, last_seen).sum())
            landmarks = len(points) + 0.5 * np.isfinite(keyframe.line_rays[:, 0, 0]).sum()
            bound = drift_bound_of_step(self._rig, motion, seconds, shared, landmarks, self.depth)
            self.step = OdometryStep(seconds, bound, shared < BLIND_TRACKS)
            self.drift_bound += bound
        self._last = keyframe, seen

    def split(self, first: int) -> None:
        """Go on in a new submap that begins with this view, or with the newest if it does not exist yet."""
        first = min(max(first, self._first_view), len(self._atlas.views) - 1)
        self.submap = self._atlas.split(first)
        self._first_view = first
        self._tracks = self._tracks[self._tracks[:, _HOST] >= first]

    def landmarks_of(self, query: Query) -> Array:
        """NONE for a track that no view has."""
        return self._find(query.tracks)[0]

    def add_view(self, query: Query, keyframe: Keyframe, map_T_world: Array, is_redundant: bool) -> int:
        """Keep the keyframe that was last advanced to."""
        atlas = self._atlas
        view = len(self._atlas.views)
        pose, scale = split_scale(map_T_world @ keyframe.world_T_camera)
        if self.has_views:
            drift_bound = self.drift_bound * [1.0, scale, 1.0]
            atlas.links.append(
                1,
                views=(view - 1, view),
                sigmas=sigmas_of(drift_bound, float(scale * self.depth)),
                drift_bound=drift_bound[RIGID],
            )
        odometry = {"odometry": keyframe.world_T_camera, "up": self.up(keyframe), "stamp_ns": keyframe.stamp_ns}
        atlas.views.append(
            1,
            pose=pose,
            scale=scale,
            depth=scale * self.depth,
            submap=self.submap,
            is_redundant=is_redundant,
            **odometry,
        )
        landmarks = atlas.add_observations(query, self.landmarks_of(query))
        seen = np.column_stack((query.tracks, landmarks, np.full(len(landmarks), view)))
        # The first row of a track counts, so a redundant view takes over no landmarks.
        tracks = np.vstack((self._tracks, seen) if is_redundant else (seen, self._tracks))
        self._tracks = tracks[np.unique(tracks[:, _TRACK], return_index=True)[1]]
        atlas.place(keyframe, *self._find(track_numbers(keyframe.point_ids, keyframe.line_ids)))
        if not is_redundant:
            are_triangulated = atlas.are_triangulated(landmarks)
            atlas.add_descriptors(landmarks[are_triangulated], query.descriptors[are_triangulated])
        lag = invert(keyframe.revised_world_T_body[-1]) @ keyframe.world_T_camera @ invert(keyframe.body_T_camera)
        self._revisable.append(1, view=view, lag=lag, twist=keyframe.twist, shift_s=keyframe.time_shift_s)
        self.drift_bound = np.zeros(3)
        return view

    def renumber(self, view_numbers: Array, landmark_numbers: Array) -> None:
        self._first_view = int(view_numbers[self._first_view])
        self._tracks[:, _LANDMARK] = landmark_numbers[self._tracks[:, _LANDMARK]]
        self._tracks[:, _HOST] = view_numbers[self._tracks[:, _HOST]]
        self._tracks = self._tracks[(self._tracks[:, [_LANDMARK, _HOST]] != NONE).all(axis=1)]
        self._revisable["view"][:] = view_numbers[self._revisable["view"]]
        self._revisable.keep(self._revisable["view"] != NONE)

    def _revise(self, keyframe: Keyframe) -> None:
        stamps_ns = self._atlas.views["stamp_ns"][self._revisable["view"]]
        places = np.searchsorted(keyframe.revised_stamps_ns[:-1], stamps_ns)
        self._revisable.keep(is_revised := keyframe.revised_stamps_ns[places] == stamps_ns)
        rows = self._revisable.rows
        bodies = keyframe.revised_world_T_body[places[is_revised]]
        later = steps(rows["twist"] * (keyframe.time_shift_s - rows["shift_s"])[:, None])
        self._atlas.revise(rows["view"], bodies @ rows["lag"] @ later @ keyframe.body_T_camera)

    def _find(self, tracks: Array) -> tuple[Array, Array]:
        """Their landmarks and hosts."""
        if not len(self._tracks):
            return np.full(len(tracks), NONE), np.full(len(tracks), NONE)
        rows = self._tracks[np.searchsorted(self._tracks[:-1, _TRACK], tracks)]
        return np.where(rows[:, _TRACK] == tracks, rows[:, _LANDMARK], NONE), rows[:, _HOST]
