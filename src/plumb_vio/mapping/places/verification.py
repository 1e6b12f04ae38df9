"""Whether a place that looks right can be right: by gravity, by the odometry's slack, and by being seen twice."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from plumb_vio.geometry.rotations import differences, invert, log, steps
from plumb_vio.geometry.transforms import split_scale, with_scale
from plumb_vio.mapping.atlas import Atlas, levelled
from plumb_vio.mapping.graph.drift import sigmas_of
from plumb_vio.mapping.graph.pose_graph import slack_between
from plumb_vio.mapping.places.query import UNTRACKED, Snapshot
from plumb_vio.mapping.places.recognition import Location
from plumb_vio.records import Array, Keyframe

MOST_TILT_RAD = 0.06
NEAR = np.array([0.02, 0.015, 0.04])  # in angle, in position as a share of the scene's depth, and in scale's logarithm
PATIENCE = 4  # keyframes for which a surprise waits to be seen again
LEAST_DEPTHS = 6  # that tell the scale of one camera without an IMU


@dataclass(frozen=True)
class Belief:
    """Where the odometry puts a keyframe."""

    keyframe: Keyframe
    map_T_world: Array
    up: Array
    piece: int
    slack: Array  # since the last view
    depth: float  # of the scene

    def blended(self, fix: "Fix") -> Array:
        """The map_T_world between this and a fix near it. Fixes share their errors, so only a wide gap counts much."""
        camera, location = self.keyframe.world_T_camera, fix.location
        pose, scale = split_scale(self.map_T_world @ camera)
        gap = differences(pose[None], location.pose[None])[0]
        sigmas = sigmas_of(self.slack, self.depth)[:2] * [1.0, scale]
        prior = np.diag(np.repeat(sigmas**2 + 0.1 * (gap.reshape(2, 3) ** 2).sum(axis=1), 3))
        step = prior @ np.linalg.solve(prior + 25.0 * location.covariance, gap)
        return with_scale(levelled(pose @ steps(step[None])[0], self.up), scale**0.7 * fix.scale**0.3) @ invert(camera)


@dataclass(frozen=True)
class Fix:
    """Where the map puts it."""

    location: Location
    scale: float
    map_T_world: Array  # level, where gravity is known
    piece: int
    gaps: Array = field(default_factory=lambda: np.zeros(2))  # from the belief, in angle and position
    is_near: bool = False


class Judge:
    def __init__(self, atlas: Atlas, is_scale_free: bool) -> None:
        self._atlas, self._is_scale_free = atlas, is_scale_free
        self.surprise: Fix | None = None  # the last fix that was far from the belief
        self._waited = 0

    def choose(self, belief: Belief, snapshot: Snapshot, locations: Iterable[Location]) -> Fix | None:
        """A fix that is far from the belief, as one before it was; or else the near one with the oldest view."""
        near = None
        for location in locations:
            if (fix := self._fix(belief, snapshot, location)) is None:
                continue
            if fix.is_near:
                near = fix if near is None or location.view < near.location.view else near
            elif location.is_convincing and self._is_within_slack(belief, fix):
                before, self.surprise, self._waited = self.surprise, fix, 0
                if before and before.piece == fix.piece and self._gaps(belief, before.map_T_world, fix)[1] < 2.0:
                    return fix
                break
        return near

    def wait(self) -> None:
        """Let a keyframe pass."""
        self._waited += 1
        if self._waited > PATIENCE:
            self.surprise = None

    def _fix(self, belief: Belief, snapshot: Snapshot, location: Location) -> Fix | None:
        if belief.up.any() and location.pose[2, :3] @ belief.up < np.cos(MOST_TILT_RAD):
            return None
        piece = int(self._atlas.views["piece"][location.view])
        scale = self._scale(belief.keyframe, snapshot, location) if self._is_scale_free else 1.0
        if scale is None:
            return None
        map_T_world = with_scale(levelled(location.pose, belief.up), scale) @ invert(belief.keyframe.world_T_camera)
        fix = Fix(location, scale, map_T_world, piece)
        gaps, excess = self._gaps(belief, belief.map_T_world, fix)
        return replace(fix, gaps=gaps, is_near=excess < 1.0 and piece == belief.piece)

    def _gaps(self, belief: Belief, map_T_world: Array, fix: Fix) -> tuple[Array, float]:
        """The angle and distance from where a map_T_world puts the keyframe to a fix, and the worst gap over NEAR."""
        poses, scales = split_scale(np.array([map_T_world, fix.map_T_world]) @ belief.keyframe.world_T_camera)
        motion, growth = invert(poses[0]) @ poses[1], np.log(scales[1] / scales[0])
        gaps = np.array([np.linalg.norm(log(motion)), np.linalg.norm(motion[:3, 3]), abs(growth)])
        near = NEAR * [1.0, self._atlas.views["depth"][fix.location.view], 1.0]
        return gaps[:2], float(((gaps - 3.0 * fix.location.sigmas) / near).max())

    def _is_within_slack(self, belief: Belief, fix: Fix) -> bool:
        if fix.piece != belief.piece:
            return True
        slack = slack_between(self._atlas, len(self._atlas.views) - 1, fix.location.view) + belief.slack[:2]
        return bool((fix.gaps < slack + 3.0 * NEAR[:2] * [1.0, self._atlas.views["depth"][fix.location.view]]).all())

    def _scale(self, keyframe: Keyframe, snapshot: Snapshot, location: Location) -> float | None:
        """How much further away the map has the matched points than the smoother has."""
        tracks = np.append(snapshot.tracks, UNTRACKED).take(location.features, mode="clip")
        _, matched, known = np.intersect1d(tracks, 2 * keyframe.point_ids, return_indices=True)
        if len(matched) < LEAST_DEPTHS:
            return None
        in_map = self._atlas.positions(location.marks[matched])[:, 0] - location.pose[:3, 3]
        in_world = keyframe.points[known] - keyframe.world_T_camera[:3, 3]
        return float(np.median(np.linalg.norm(in_map, axis=1) / np.linalg.norm(in_world, axis=1)))
