"""Keeps the state of localization in a loaded map, and says what is wrong with it."""

import numpy as np

from plumb_vio.errors import FaultLog
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.builder import MapBuilder
from plumb_vio.mapping.localization import (
    GATE_SIGMAS,
    MIN_FEATURES,
    InitialPose,
    KidnapDetector,
    LocalizationStatus,
    Uncertainty,
    nearest_view,
)
from plumb_vio.mapping.places.verification import LoopCandidate, Prediction
from plumb_vio.records import Array

UNLOCATED_S = 30.0
UNKNOWN_SIGMAS = np.pi, 100.0  # rad and m
MIN_GATE = np.array([0.25, 0.5])  # rad and m: an initial pose is never trusted more than this


class Localizer:
    def __init__(self, atlas: Atlas, path: str, faults: FaultLog) -> None:
        self._atlas = atlas
        self._path = path
        self._faults = faults
        self.status = LocalizationStatus.SEARCHING if atlas.loaded else LocalizationStatus.LOCATED
        self.was_located = not atlas.loaded
        self.uncertainty = Uncertainty()
        if atlas.loaded:
            self.uncertainty.sigmas = np.array(UNKNOWN_SIGMAS)
        self.kidnap = KidnapDetector(atlas)
        self._submap = 0  # the loaded one in which the pose is known or assumed
        self._stamp_ns = 0
        self._searched_s = 0.0

    @property
    def search_bound(self) -> Array | None:
        """While there is only an initial pose: the angle and distance from it within which a match is accepted."""
        if self.status != LocalizationStatus.ASSUMED:
            return None
        return np.maximum(GATE_SIGMAS * self.uncertainty.sigmas, MIN_GATE)

    def advance(self, stamp_ns: int, builder: MapBuilder) -> None:
        """Follow the keyframe that the builder has just advanced to."""
        self._stamp_ns = stamp_ns
        step = builder.step
        self.uncertainty.add_drift(step.drift_bound)
        if step.is_blind and self._has_pose_in_loaded_map:
            self.kidnap.note_blind(step.seconds)
        if not self.was_located and self._searched_s <= UNLOCATED_S < self._searched_s + step.seconds:
            self.report_unlocated()
        self._searched_s += step.seconds

    def judge(
        self, prediction: Prediction, match: LoopCandidate | None, features: int, seconds: float, refused: bool
    ) -> None:
        """Weigh a searched keyframe. `refused` says that a verified match was too far away to be accepted."""
        is_located = self.status == LocalizationStatus.LOCATED
        if match is not None and is_located and self.kidnap.is_anchored(match.location):
            self.uncertainty.set_matched(match.location, self._atlas.views["depth"][match.location.view])
            self.kidnap.reset()
        elif self._has_pose_in_loaded_map and features >= MIN_FEATURES:
            self.kidnap.note_unmatched(prediction, self._submap, seconds, refused)
            if self.kidnap.disagrees and not self.kidnap.is_kidnapped:
                self._faults.report(
                    self._stamp_ns,
                    "map_disagrees",
                    f"the images do not match {self._path} where the rig should be, so its pose there is unconfirmed. "
                    "If the place has not changed, the pose is wrong: give an initial pose",
                )

    def set_located(self, match: LoopCandidate, submap: int) -> None:
        self.status = LocalizationStatus.LOCATED
        self.was_located = True
        self._submap = submap
        self.uncertainty.set_matched(match.location, self._atlas.views["depth"][match.location.view])
        self.kidnap.reset()

    def set_assumed(self, initial: InitialPose) -> None:
        self.status = LocalizationStatus.ASSUMED
        self._submap = int(self._atlas.views["submap"][nearest_view(self._atlas, initial)])
        self.uncertainty.sigmas = np.array([initial.sigma_rad, initial.sigma_m])
        self.kidnap.reset()

    def set_lost(self, stamp_ns: int, cause: str) -> None:
        if self._has_pose_in_loaded_map:
            self.status = LocalizationStatus.LOST
            self.uncertainty.sigmas = np.array(UNKNOWN_SIGMAS)
            self._faults.report(
                stamp_ns,
                "map_lost",
                f"the pose in {self._path} no longer holds, because {cause}. The whole map is being searched: "
                "show the camera a mapped place, or give an initial pose",
            )
        self.kidnap.reset()

    def report_unlocated(self) -> None:
        is_assumed = self.status == LocalizationStatus.ASSUMED
        outcome = "rest on the initial pose alone" if is_assumed else "are not in its frame"
        self._faults.report(
            self._stamp_ns,
            "map_not_located",
            f"no place of {self._path} has been recognized, so poses {outcome}; "
            "point the camera at something that the map saw, from about where it saw it",
        )

    @property
    def _has_pose_in_loaded_map(self) -> bool:
        return self._atlas.loaded > 0 and self.status in (LocalizationStatus.ASSUMED, LocalizationStatus.LOCATED)
