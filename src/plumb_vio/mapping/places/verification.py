"""Loop verification: whether a place that matches geometrically can be the right one.

A match near the odometry's prediction is accepted at once. Any other must agree with gravity, lie within the drift that
the odometry could have gathered, and be found again by a later keyframe. The tests of gravity and of temporal
consistency follow ORB-SLAM3 (Campos et al. 2021).
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from plumb_vio.geometry.rotations import differences, invert, log, steps
from plumb_vio.geometry.transforms import split_scale, with_scale
from plumb_vio.mapping.atlas import RIGID, Atlas, levelled
from plumb_vio.mapping.graph.drift import sigmas_of
from plumb_vio.mapping.graph.pose_graph import drift_bound_between
from plumb_vio.mapping.places.query import UNTRACKED, Query
from plumb_vio.mapping.places.recognition import Location
from plumb_vio.records import Array, Keyframe
from plumb_vio.settings.mapping import LoopSettings

NEAR = np.array([0.02, 0.015, 0.04])  # in angle, in position as a share of the scene's depth, and in scale's logarithm
CONFIRM_WITHIN = 4  # keyframes for which a far candidate waits to be found again
MIN_DEPTHS = 6  # matched points that tell the scale of one camera without an IMU
MATCH_INFLATION = 25.0  # on a match's covariance: consecutive matches share their errors


@dataclass(frozen=True)
class Prediction:
    """Where the odometry puts a keyframe in the map."""

    keyframe: Keyframe
    map_T_world: Array
    up: Array  # in the camera; zeros without gravity
    submap: int
    drift_bound: Array  # since the last view
    depth: float  # of the scene
    search_bound: Array | None = None  # in angle and position, if all that ties it to the loaded map is an initial pose

    @property
    def pose(self) -> Array:
        """map_T_camera."""
        return split_scale(self.map_T_world @ self.keyframe.world_T_camera)[0]

    def blended(self, candidate: "LoopCandidate") -> Array:
        """The map_T_world after a Kalman update with a near candidate. A wide gap widens the prior."""
        camera = self.keyframe.world_T_camera
        location = candidate.location
        pose, scale = split_scale(self.map_T_world @ camera)
        gap = differences(pose[None], location.pose[None])[0]
        sigmas = sigmas_of(self.drift_bound, self.depth)[RIGID] * [1.0, scale]
        prior = np.diag(np.repeat(sigmas**2 + 0.1 * (gap.reshape(2, 3) ** 2).sum(axis=1), 3))
        step = prior @ np.linalg.solve(prior + MATCH_INFLATION * location.covariance, gap)
        updated = levelled(pose @ steps(step[None])[0], self.up)
        return with_scale(updated, scale**0.7 * candidate.scale**0.3) @ invert(camera)


@dataclass(frozen=True)
class LoopCandidate:
    """Where a match with the map puts a keyframe."""

    location: Location
    scale: float
    map_T_world: Array  # level, where gravity is known
    submap: int
    gaps: Array = field(default_factory=lambda: np.zeros(2))  # from the prediction, in angle and position
    is_near: bool = False


class LoopVerifier:
    def __init__(self, atlas: Atlas, is_scale_free: bool, settings: LoopSettings) -> None:
        self._atlas = atlas
        self._is_scale_free = is_scale_free
        self._settings = settings
        self.unconfirmed: LoopCandidate | None = None  # the last candidate that was far from the prediction
        self.has_refused = False  # in the last choice, a verified match lay beyond the drift bound
        self._waited = 0

    def choose(self, prediction: Prediction, query: Query, locations: Iterable[Location]) -> LoopCandidate | None:
        """A far candidate that confirms the one before it, or else the near candidate with the oldest view."""
        near = None
        self.has_refused = False
        for location in locations:
            if (candidate := self._candidate(prediction, query, location)) is None:
                continue
            if candidate.is_near:
                near = candidate if near is None or location.view < near.location.view else near
            elif location.is_verified and self._is_within_drift_bound(prediction, candidate):
                is_confirmed = self._confirms(prediction, candidate)
                self.unconfirmed = candidate
                self._waited = 0
                return candidate if is_confirmed else near
            else:
                self.has_refused |= location.is_verified
        return near

    def wait(self) -> None:
        """Let a keyframe pass."""
        self._waited += 1
        if self._waited > CONFIRM_WITHIN:
            self.unconfirmed = None

    def _confirms(self, prediction: Prediction, candidate: LoopCandidate) -> bool:
        """The test of temporal consistency."""
        before = self.unconfirmed
        if before is None or before.submap != candidate.submap:
            return False
        return self._gaps(prediction, before.map_T_world, candidate)[1] < 2.0

    def _candidate(self, prediction: Prediction, query: Query, location: Location) -> LoopCandidate | None:
        """None if the location disagrees with gravity, or does not tell a scale that is needed."""
        min_cosine = np.cos(self._settings.max_tilt_rad)
        if prediction.up.any() and location.pose[2, :3] @ prediction.up < min_cosine:
            return None
        submap = int(self._atlas.views["submap"][location.view])
        scale = self._scale(prediction.keyframe, query, location) if self._is_scale_free else 1.0
        if scale is None:
            return None
        map_T_camera = with_scale(levelled(location.pose, prediction.up), scale)
        candidate = LoopCandidate(location, scale, map_T_camera @ invert(prediction.keyframe.world_T_camera), submap)
        gaps, excess = self._gaps(prediction, prediction.map_T_world, candidate)
        return replace(candidate, gaps=gaps, is_near=excess < 1.0 and submap == prediction.submap)

    def _gaps(self, prediction: Prediction, map_T_world: Array, candidate: LoopCandidate) -> tuple[Array, float]:
        """The angle and distance from the keyframe under `map_T_world` to a candidate, and the worst gap over NEAR."""
        poses, scales = split_scale(np.array([map_T_world, candidate.map_T_world]) @ prediction.keyframe.world_T_camera)
        motion = invert(poses[0]) @ poses[1]
        log_scale = np.log(scales[1] / scales[0])
        gaps = np.array([np.linalg.norm(log(motion)), np.linalg.norm(motion[:3, 3]), abs(log_scale)])
        return gaps[RIGID], float(((gaps - 3.0 * candidate.location.sigmas) / self._near(candidate)).max())

    def _near(self, candidate: LoopCandidate) -> Array:
        return NEAR * [1.0, self._atlas.views["depth"][candidate.location.view], 1.0]

    def _is_within_drift_bound(self, prediction: Prediction, candidate: LoopCandidate) -> bool:
        """The drift gate. Between two submaps, only an initial pose bounds anything."""
        if candidate.submap != prediction.submap:
            bound = prediction.search_bound
            return bound is None or not self._atlas.is_loaded(candidate.submap) or bool((candidate.gaps < bound).all())
        newest = len(self._atlas.views) - 1
        bound = drift_bound_between(self._atlas, newest, candidate.location.view) + prediction.drift_bound[RIGID]
        return bool((candidate.gaps < self._settings.drift_gate * bound + 3.0 * self._near(candidate)[RIGID]).all())

    def _scale(self, keyframe: Keyframe, query: Query, location: Location) -> float | None:
        """How much further away the map has the matched points than the smoother has."""
        tracks = np.append(query.tracks, UNTRACKED).take(location.features, mode="clip")
        _, matched, known = np.intersect1d(tracks, 2 * keyframe.point_ids, return_indices=True)
        if len(matched) < MIN_DEPTHS:
            return None
        in_map = self._atlas.positions(location.landmarks[matched])[:, 0] - location.pose[:3, 3]
        in_world = keyframe.points[known] - keyframe.world_T_camera[:3, 3]
        return float(np.median(np.linalg.norm(in_map, axis=1) / np.linalg.norm(in_world, axis=1)))
