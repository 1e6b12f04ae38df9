"""Localization in a loaded map: the initial pose, the pose's uncertainty, and the kidnapped robot problem."""

from dataclasses import astuple, dataclass
from enum import IntEnum

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.mapping.atlas import ANGLE, DISTANCE, RIGID, Atlas
from plumb_vio.mapping.places.recognition import MIN_TRACKED, Location, view_distances
from plumb_vio.mapping.places.verification import Prediction
from plumb_vio.records import Array

MAX_OUTSIDE_M = 3.0  # from an initial pose to the nearest place that the map was made from
GATE_SIGMAS = 3.0
MIN_FEATURES = 30  # an image with fewer says nothing against the map
EXPECTED_RAD = 0.3  # a view that differs from the camera by less should be matched
LONG_BLIND_S = 0.5  # after this long without tracks, the camera could be facing anything
DISAGREEMENT_S = 1.5
MIN_DISAGREEING = 4  # keyframes
MAP_SIGMAS = np.array([0.01, 0.01])  # the map's own error near a match: angle, and position over the scene's depth
MAX_TILT_SIGMA_RAD = 0.01  # with gravity


class LocalizationStatus(IntEnum):
    SEARCHING = 0  # a map is loaded, and there is no pose in it yet
    ASSUMED = 1  # the pose rests on an initial pose, which no image has confirmed yet
    LOCATED = 2  # also where no map is loaded
    LOST = 3  # the last pose in the map no longer holds


@dataclass(frozen=True)
class InitialPose:
    """The robot's place and heading in the map, seen from above."""

    x_m: float
    y_m: float
    yaw_rad: float
    sigma_m: float = 0.5
    sigma_rad: float = 0.3


@dataclass(frozen=True)
class Localization:
    stamp_ns: int  # of the newest keyframe
    status: LocalizationStatus
    map_T_world: Array
    covariance: Array  # (6, 6) of the body's rotation and position, about and along the map's axes


def nearest_view(atlas: Atlas, initial: InitialPose) -> int:
    """The loaded view nearest to an initial pose. Raises InputError if that pose cannot be used."""
    if not atlas.loaded:
        raise InputError("An initial pose needs a map to lie in. Load one with map.load.")
    if not (np.isfinite(astuple(initial)).all() and initial.sigma_m >= 0.0 and initial.sigma_rad >= 0.0):
        raise InputError("The initial pose holds a number that is not finite, or a negative variance. Give it again.")
    views = atlas.views.rows[: atlas.loaded]
    usable = np.flatnonzero(views["is_in_room"] if views["is_in_room"].any() else views["submap"] == 0)
    places = views["pose"][usable, :2, 3]
    distances_m = np.hypot(*(places - (initial.x_m, initial.y_m)).T)
    if distances_m.min() > MAX_OUTSIDE_M:
        (left, bottom), (right, top) = places.min(axis=0), places.max(axis=0)
        raise InputError(
            f"The initial pose ({initial.x_m:g}, {initial.y_m:g}) is outside the map: {distances_m.min():.3g} m from "
            f"the nearest place that it was made from. Those lie at x {left:.1f} to {right:.1f} and y {bottom:.1f} to "
            f"{top:.1f}. Give a pose in the map's frame, in metres."
        )
    return int(usable[distances_m.argmin()])


def assumed_map_T_world(atlas: Atlas, initial: InitialPose, world_T_base: Array, world_T_camera: Array) -> Array:
    """The base's x is ahead. The camera is taken to be as high as it was when the map was made there."""
    yaw_rad = initial.yaw_rad - np.arctan2(world_T_base[1, 0], world_T_base[0, 0])
    turn = exp(np.array([0.0, 0.0, yaw_rad]))
    shift = np.array([initial.x_m, initial.y_m, 0.0]) - turn @ world_T_base[:3, 3]
    shift[2] = atlas.views["pose"][nearest_view(atlas, initial), 2, 3] - world_T_camera[2, 3]
    return pose(turn, shift)


class Uncertainty:
    """Standard deviations of angle and position: those of the last match or initial pose, and the drift since."""

    def __init__(self) -> None:
        self.sigmas = np.zeros(2)

    def add_drift(self, drift_bound: Array) -> None:
        self.sigmas = self.sigmas + 0.5 * drift_bound[RIGID]

    def set_matched(self, location: Location, depth: float) -> None:
        self.sigmas = location.sigmas[RIGID] + MAP_SIGMAS * [1.0, depth]

    def covariance(self, has_gravity: bool) -> Array:
        angle = self.sigmas[ANGLE]
        tilt = min(angle, MAX_TILT_SIGMA_RAD) if has_gravity else angle
        return np.diag(np.square([tilt, tilt, angle, *[self.sigmas[DISTANCE]] * 3]) + 1e-8)


class KidnapDetector:
    """Gathers the evidence, since the last match with the map, that the pose in it is wrong.

    Images that fail to match are not enough, since the room may have changed. The tracks must also have broken, as they
    do when a robot is carried off, or else another place must match.
    """

    def __init__(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self.reset()

    def reset(self) -> None:
        self._agreed_views = len(self._atlas.views)
        self._first_blind_view: int | None = None
        self._blind_s = 0.0
        self._disagreeing_s = 0.0
        self._disagreeing = 0
        self._matches_elsewhere = False

    @property
    def is_suspicious(self) -> bool:
        """Whether even keyframes that show nothing new should be searched."""
        return self._first_blind_view is not None or self._disagreeing > 0

    @property
    def disagrees(self) -> bool:
        return self._disagreeing_s >= DISAGREEMENT_S and self._disagreeing >= MIN_DISAGREEING

    @property
    def is_kidnapped(self) -> bool:
        return self.disagrees and (self._first_blind_view is not None or self._matches_elsewhere)

    @property
    def first_wrong_view(self) -> int:
        return self._agreed_views if self._first_blind_view is None else self._first_blind_view

    def note_blind(self, seconds: float) -> None:
        """The keyframe that is about to be added shares hardly a track with the one before."""
        self._blind_s += seconds
        if self._first_blind_view is None:
            self._first_blind_view = len(self._atlas.views)

    def is_anchored(self, location: Location) -> bool:
        """Whether a match says anything about the pose in the map. One with views taken after a kidnap does not."""
        loaded = np.count_nonzero(self._atlas.landmarks["host"][location.landmarks] < self._atlas.loaded)
        return bool(loaded >= MIN_TRACKED) or location.view < self._agreed_views or not self._atlas.loaded

    def note_unmatched(self, prediction: Prediction, submap: int, seconds: float, matches_elsewhere: bool) -> None:
        """A keyframe with enough features did not match the loaded `submap` where it was predicted."""
        loaded = self._atlas.views.rows[: self._atlas.loaded]
        is_near = view_distances(loaded, prediction.pose) < EXPECTED_RAD
        is_expected = (is_near & (loaded["submap"] == submap) & (loaded["misses"] == 0)).any()
        is_unproven = self._first_blind_view is not None or submap != prediction.submap
        if (
            is_expected
            or self._blind_s > LONG_BLIND_S
            or (matches_elsewhere and is_unproven)
            or self._matches_elsewhere
        ):
            self._disagreeing_s += min(seconds, 0.5)
            self._disagreeing += 1
            self._matches_elsewhere |= matches_elsewhere

    def renumber(self, is_gone: Array) -> None:
        self._agreed_views -= int(is_gone[: self._agreed_views].sum())
        if self._first_blind_view is not None:
            self._first_blind_view -= int(is_gone[: self._first_blind_view].sum())
