"""The loop closer: keeps a map of places, and says where the smoother's drifting world lies in it.

Each keyframe goes through the usual steps of loop closing, each of which has a module:

1. `builder` inserts it into the map (`atlas`);
2. `places.detection` and `places.recognition` look for the same place among older views;
3. `places.verification` does the loop verification;
4. `graph.loop_correction` adds the loop to the pose graph and optimizes;
5. `culling` removes redundant views.
"""

from pathlib import Path

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.files import atomic_write
from plumb_vio.mapping import culling, map_file
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.builder import MapBuilder
from plumb_vio.mapping.corrections import CorrectionHistory
from plumb_vio.mapping.graph.loop_correction import LoopCorrector
from plumb_vio.mapping.places.detection import KeyframeSearch
from plumb_vio.mapping.places.query import Query
from plumb_vio.mapping.places.recognition import PlaceRecognizer
from plumb_vio.mapping.places.verification import LoopCandidate, LoopVerifier, Prediction
from plumb_vio.records import Correction, Features, Frame, Keyframe
from plumb_vio.settings import Settings

NOTICEABLE = 0.003  # a changed correction is handed out once it moves the scene by this share of its depth
UNLOCATED_NS = 30_000_000_000


class LoopCloser:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig = rig
        self._settings = settings.map
        self._loaded = map_file.read(Path(settings.map.load), rig) if settings.map.load else None
        self.atlas = Atlas(rig.is_metric, rig.has_imu) if self._loaded is None else map_file.atlas_of(self._loaded)
        self.is_located = self._loaded is None  # in the loaded map, if there is one
        self._builder = MapBuilder(rig, self.atlas)
        self._verifier = LoopVerifier(self.atlas, not rig.is_metric, settings.loops)
        self._corrector = LoopCorrector(self.atlas, not rig.is_metric)
        self._culler = culling.Culler(self.atlas, settings.map.max_views, self.faults)
        self._history = CorrectionHistory(self.atlas)
        self._keyframes = 0
        self._stamp_ns = 0
        self._unlocated_ns = 0
        self._is_lost = not self.is_located
        self._published = np.eye(4)  # the map_T_world that was last handed out

    def add(self, frame: Frame, features: Features, keyframe: Keyframe) -> Correction | None:
        """Take a keyframe with its frame and features. Returns the correction if it has changed by enough to matter."""
        map_T_world = self._history.last()
        visits = self._corrector.visits
        self._advance(features, keyframe)
        builder = self._builder
        is_new = keyframe.is_new_view or not builder.has_views
        if not (is_new or self._is_lost or self._verifier.unconfirmed):
            return None
        search = KeyframeSearch(self._rig, frame.left, features)
        up = builder.up(keyframe)
        prediction = Prediction(keyframe, map_T_world, up, builder.submap, builder.drift_bound, builder.depth)
        candidate = self._detect(search, prediction)
        if is_new or (candidate and not candidate.is_near):
            self._insert(prediction, search.tracked, candidate)
        if self._culler.is_due():
            self._cull()
        elif self._corrector.is_solve_due(self._keyframes):
            self._corrector.solve(self._keyframes)
        elif self._corrector.visits == visits and not self._has_moved(keyframe):
            return None
        return self._publish()

    def correction(self) -> Correction:
        """It is empty until a loop has been closed."""
        if not self._corrector.visits:
            return Correction()
        return Correction(*self._history.whole(), self._corrector.loops)

    def finish(self) -> Correction:
        """Adjust the whole map. More keyframes may follow."""
        if not self.is_located:
            self._report_unlocated()
        self._corrector.adjust(self._keyframes)
        return self._publish()

    def map_bytes(self) -> bytes:
        """A run that was never located is a submap of its own, unless it lacks the map's scale or gravity."""
        is_lesser = self._rig.is_metric < self.atlas.is_metric or self._rig.has_imu < self.atlas.has_gravity
        if self._loaded and (not self._settings.extend or (is_lesser and not self.is_located)):
            return self._loaded.data
        return map_file.encode(self.atlas)

    def save(self, path: Path) -> None:
        atomic_write(path, self.map_bytes())

    def _advance(self, features: Features, keyframe: Keyframe) -> None:
        if not self._builder.continues(features, keyframe):  # the rig could be anywhere
            self._history.forget_from(keyframe.stamp_ns)
            self._builder = MapBuilder(self._rig, self.atlas)
            self._verifier.unconfirmed = None
            self._corrector.end_visit()
            self._is_lost = True
        self._builder.advance(features, keyframe)
        self._verifier.wait()
        if not self._keyframes:
            self._unlocated_ns = keyframe.stamp_ns + UNLOCATED_NS
        is_overdue = self._stamp_ns <= self._unlocated_ns < keyframe.stamp_ns
        self._keyframes += 1
        self._stamp_ns = keyframe.stamp_ns
        if is_overdue and not self.is_located:
            self._report_unlocated()

    def _report_unlocated(self) -> None:
        self.faults.report(
            self._stamp_ns,
            "map_not_located",
            f"no place of {self._settings.load} has been recognized, so poses are not in its frame; "
            "point the camera at something that the map saw, from about where it saw it",
        )

    def _detect(self, search: KeyframeSearch, prediction: Prediction) -> LoopCandidate | None:
        if not (first_recent := self._builder.first_recent(self._stamp_ns)):
            return None
        recognizer = PlaceRecognizer(self.atlas, first_recent, self._builder.landmarks_of(search.tracked))
        locations = search.locations(recognizer, prediction, self._verifier.unconfirmed, self._is_lost, self._keyframes)
        return self._verifier.choose(prediction, search.tracked, locations)

    def _insert(self, prediction: Prediction, tracked: Query, candidate: LoopCandidate | None) -> None:
        """Add the keyframe as a view, with its loop if it has one."""
        keyframe = prediction.keyframe
        visit = self._corrector.visit_of(candidate, self._stamp_ns) if candidate else 0
        merges_submaps = candidate is not None and candidate.submap != prediction.submap
        is_needed = merges_submaps or not self._builder.has_views
        is_redundant = self._culler.admit(prediction.pose, prediction.submap, is_needed, bool(candidate), visit > 0)
        is_blended = candidate is not None and visit > 0 and candidate.is_near
        map_T_world = prediction.blended(candidate) if candidate and is_blended else prediction.map_T_world
        view = self._builder.add_view(tracked, keyframe, map_T_world, is_redundant)
        self._history.add(keyframe.stamp_ns, view)
        self._corrector.note_view(view, ((map_T_world - prediction.map_T_world) @ keyframe.world_T_camera[:, 3])[:3])
        if candidate is not None:
            self._corrector.add_loop(view, candidate, visit, self._builder.landmarks_of(tracked))
            if merges_submaps:
                self._merge_submaps(candidate)

    def _merge_submaps(self, candidate: LoopCandidate) -> None:
        is_first_match = not self.is_located and candidate.location.view < self.atlas.loaded
        move = candidate.map_T_world @ np.linalg.inv(self._history.last())
        builder = self._builder
        builder.submap = self._corrector.merge_submaps(builder.submap, candidate.submap, move, is_first_match)
        self.is_located |= is_first_match
        self._is_lost = not self.is_located
        self._verifier.unconfirmed = None
        self._published = np.zeros((4, 4))

    def _cull(self) -> None:
        self._corrector.adjust(self._keyframes)
        is_gone, replacements = culling.select(self.atlas)
        self._history.reattach(is_gone, replacements)
        view_numbers, landmark_numbers = self._culler.remove(is_gone)
        self._history.renumber(view_numbers)
        self._builder.renumber(view_numbers, landmark_numbers)
        self._verifier.unconfirmed = None

    def _has_moved(self, keyframe: Keyframe) -> bool:
        change = (self._published - self._history.last()) @ keyframe.world_T_camera
        return bool(np.linalg.norm(change[:3] / [1.0, 1.0, 1.0, self._builder.depth], axis=0).max() > NOTICEABLE)

    def _publish(self) -> Correction:
        self._published = self._history.last()
        return self.correction()
