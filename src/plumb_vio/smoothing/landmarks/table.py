"""The window's landmarks of one kind and their observations, in two flat tables."""

from abc import ABC, abstractmethod
from collections import Counter
from copy import copy
from typing import TypeVar

import numpy as np

from plumb_vio.records import Array
from plumb_vio.smoothing.factors.plane import lie_on_their_planes
from plumb_vio.smoothing.landmarks.correction import Lenses, by_intrinsics, correct
from plumb_vio.smoothing.landmarks.layout import END_RAYS, LANDMARK, OBSERVATION, LinearizationPoint
from plumb_vio.smoothing.solver import schur

OUTLIER = 4.0**2  # squared standard deviations
MOST_REJECTIONS = 3
FORGIVING_KEYFRAMES = 25  # after so many, one rejection is forgotten, or a long rest would use up every track
NO_CORRECTION = 1e-7  # of the intrinsics, while they are all held

_Self = TypeVar("_Self", bound="LandmarkTable")


class LandmarkTable(ABC):
    """`landmarks` are sorted by id; `observations` by id, keyframe and camera. Every landmark has an observation."""

    damping: float  # information that keeps a landmark's unobserved directions still
    rays: int  # in one observation

    def __init__(self, coplanar: bool, lenses: Lenses) -> None:
        self._lenses = lenses
        self._was_corrected = False
        self._keyframes = 0
        self.coplanar = coplanar
        self._rejections: dict[int, int] = {}  # by id, for as long as the track lasts, also out of the table
        self.counts: Counter[str] = Counter()  # observations "added", and of those "marginalized" and "dropped"
        self._set(np.zeros(0, LANDMARK), np.zeros(0, OBSERVATION))

    @abstractmethod
    def rows(self, point: LinearizationPoint) -> schur.Rows:
        """The linearized residuals."""

    @abstractmethod
    def triangulate(self, point: LinearizationPoint) -> None:
        """Give parameters to the landmarks that have none, or poor ones, where their observations allow."""

    @abstractmethod
    def retract(self, steps: Array, covariances: Array) -> None:
        """Take a step of every landmark."""

    @abstractmethod
    def rescale(self, scale: float) -> None:
        """The scene has grown by this factor."""

    @abstractmethod
    def _change_hosts(self, chosen: Array, new_T_old: Array) -> None:
        """Give these landmarks' parameters in other cameras."""

    def __len__(self) -> int:
        return len(self.landmarks)

    @property
    def first_keyframes(self) -> Array:
        return self.observations["keyframe"][self.starts[:-1]]

    @property
    def last_keyframes(self) -> Array:
        return self.observations["keyframe"][self.starts[1:] - 1]

    def find(self, ids: Array) -> Array:
        """The rows of these ids in `landmarks`, or -1."""
        rows = np.searchsorted(self.landmarks["id"], ids)
        return np.where(np.append(self.landmarks["id"], -1)[rows] == ids, rows, -1)

    def seen_in(self, keyframe: int) -> Array:
        """The rows of `observations` that are this keyframe's left camera's."""
        return np.flatnonzero((self.observations["keyframe"] == keyframe) & (self.observations["camera"] == 0))

    def observe(self, keyframe: int, ids: Array, data: Array, inverse_depth: float) -> None:
        """Add the newest keyframe's (n, camera, DATA_SIZE) observations, of which those with NaN are missing."""
        is_seen = np.isfinite(data.sum(axis=2))
        rejections = self._rejections_of(ids)
        is_seen &= is_seen[:, :1] & (rejections < MOST_REJECTIONS)[:, None]
        tracks, cameras = np.nonzero(is_seen)
        observations = np.zeros(len(tracks), OBSERVATION)
        observations["id"] = ids[tracks]
        observations["keyframe"] = keyframe
        observations["camera"] = cameras
        observations["data"] = data[is_seen]
        observations["stated"] = observations["data"]
        observations["on_sensor"] = data[tracks, cameras * self._lenses.is_stereo, END_RAYS]
        observations["inverse_depth"] = inverse_depth
        is_new = is_seen[:, 0] & (self.find(ids) < 0)
        landmarks = np.zeros(is_new.sum(), LANDMARK)
        landmarks["id"] = ids[is_new]
        landmarks["rejections"] = rejections[is_new]
        landmarks["host"] = keyframe
        landmarks["plane"] = -1
        landmarks["sigma"] = np.inf
        self._set(_merged(self.landmarks, landmarks), _merged(self.observations, observations))
        self.counts["added"] += len(observations)

    def correct(self, point: LinearizationPoint) -> None:
        """Bring the observed rays up to date with the intrinsics."""
        if self._was_corrected or np.abs(point.intrinsics).max() > NO_CORRECTION:
            self._was_corrected = True
            correct(self.observations, self.rays, point.twists, *self._lenses, point.intrinsics)

    def refine(self, point: LinearizationPoint) -> None:
        """One Gauss-Newton step of every landmark, with the cameras held. One that misfits its plane leaves it."""
        rows = self.rows(point)
        steps = schur.LandmarkSteps(
            *schur.landmark_steps(rows.pairs, self.landmarks, self.starts, self.damping, self.coplanar)
        )
        members = np.flatnonzero(self.landmarks["plane"] >= 0)
        if len(members):
            leading = rows.pairs[self.starts[members] + members]
            leaving = members[~lie_on_their_planes(leading, steps.free[members], steps.covariances[members])]
            self.landmarks["plane"][leaving] = -1
            steps.constrained[leaving] = steps.free[leaving]
        self.retract(steps.constrained, steps.covariances)
        self.observations["error"] = rows.errors

    def reduce(self, point: LinearizationPoint, system: Array) -> float:
        """Add what these landmarks say about cameras and planes to the system, and return their cost."""
        rows = self.rows(point)
        tables = self.landmarks, self.observations, self.starts
        intrinsics = by_intrinsics(self.observations, self.rays, point.twists, *self._lenses, rows.pairs, self.owners)
        schur.reduce(rows.pairs, intrinsics, *tables, len(point.left_cameras), self.damping, self.coplanar, system)
        leading = rows.pairs[self.starts[:-1] + np.arange(len(self)), :, schur.RESIDUAL]
        return schur.loss(rows.errors) + 0.5 * float(np.vdot(leading, leading))

    def reject_outliers(self, newest: int) -> None:
        """Drop the observations that did not fit when last refined, and the landmarks of which too many did not."""
        is_outlier = self.observations["error"] > OUTLIER
        is_confirmed = (self.last_keyframes == newest) & (self.first_keyframes < newest)
        self.landmarks["confirmations"] += is_confirmed & (self.landmarks["is_triangulated"] > 0)
        if is_outlier.any():
            misfits = self.owners[is_outlier]
            self.landmarks["confirmations"][misfits] = 0
            self.landmarks["rejections"][misfits] += 1
            records = self.landmarks[["id", "rejections"]][misfits].tolist()
            self._rejections.update(records)
            is_rejected = self.landmarks["rejections"] >= MOST_REJECTIONS
            self.drop(is_outlier | is_rejected[self.owners])

    def drop(self, chosen: Array) -> None:
        self.counts["dropped"] += int(chosen.sum())
        self._keep(~chosen)

    def take(self: _Self, chosen: Array) -> _Self:
        """Move the chosen observations into a table of their own, to be marginalized."""
        self.counts["marginalized"] += int(chosen.sum())
        taken = copy(self)
        taken._keep(chosen)
        self._keep(~chosen)
        return taken

    def remove_keyframe(self, keyframe: int, left_cameras: Array) -> None:
        """Drop what is left of a keyframe's observations, and find other hosts for its landmarks."""
        self.drop(self.observations["keyframe"] == keyframe)
        hosted = np.flatnonzero(self.landmarks["host"] == keyframe)
        hosts = self.first_keyframes[hosted]
        self._change_hosts(hosted, (np.linalg.inv(left_cameras) @ left_cameras[keyframe])[hosts])
        self.landmarks["host"][hosted] = hosts
        self.landmarks["host"] -= self.landmarks["host"] > keyframe
        self.observations["keyframe"] -= self.observations["keyframe"] > keyframe

    def _rejections_of(self, ids: Array) -> Array:
        """The records of a new keyframe's tracks. Those of ended tracks are forgotten, and old ones fade."""
        self._keyframes += 1
        forgiven = int(self._keyframes % FORGIVING_KEYFRAMES == 0)
        self.landmarks["rejections"] = np.maximum(self.landmarks["rejections"] - forgiven, 0)
        lasting = self._rejections.keys() & ids.tolist()
        self._rejections = {id_: max(self._rejections[id_] - forgiven, 0) for id_ in lasting}
        return np.array([self._rejections.get(id_, 0) for id_ in ids.tolist()], np.int64)

    def _keep(self, kept: Array) -> None:
        is_observed = np.bincount(self.owners[kept], minlength=len(self)) > 0
        self._set(self.landmarks.compress(is_observed), self.observations.compress(kept))

    def _set(self, landmarks: Array, observations: Array) -> None:
        self.landmarks = landmarks
        self.observations = observations
        # Landmark n has the observations from starts[n] up to starts[n + 1], and `owners` maps them back to n.
        self.starts = np.append(np.searchsorted(observations["id"], landmarks["id"]), len(observations))
        self.owners = np.repeat(np.arange(len(landmarks)), np.diff(self.starts))


def _merged(old: Array, new: Array) -> Array:
    """Both tables in the order of id, old rows first. They are joined as bytes, which is far faster."""
    both = np.concatenate((old.view(np.uint8), new.view(np.uint8))).view(old.dtype)
    return both.take(np.argsort(both["id"], kind="stable"))
