"""The loop closer: keeps a map of places, and says where the smoother's drifting world lies in it.

Each keyframe goes through the usual steps of loop closing, each of which has a module:

1. `builder` inserts it into the map (`atlas`);
2. `places.detection` and `places.recognition` look for the same place among older views;
3. `places.verification` does the loop verification;
4. `graph.loop_correction` adds the loop to the pose graph and optimizes;
5. `culling` removes redundant views.

With a loaded map, `localizer` says whether the pose in it holds, and `lifelong` which views the next run gets.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from plumb_vio import map_format
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog, InputError
from plumb_vio.files import atomic_write
from plumb_vio.geometry.rotations import exp, invert, pose
from plumb_vio.mapping import culling, lifelong, map_file
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.builder import MapBuilder
from plumb_vio.mapping.corrections import CorrectionHistory
from plumb_vio.mapping.graph.loop_correction import LoopCorrector
from plumb_vio.mapping.localization import (
    MIN_FEATURES,
    InitialPose,
    Localization,
    LocalizationStatus,
    assumed_map_T_world,
    nearest_view,
)
from plumb_vio.mapping.localizer import Localizer
from plumb_vio.mapping.places.detection import KeyframeSearch
from plumb_vio.mapping.places.query import Query
from plumb_vio.mapping.places.recognition import PlaceRecognizer
from plumb_vio.mapping.places.verification import LoopCandidate, LoopVerifier, Prediction
from plumb_vio.records import Array, Correction, Features, Frame, Keyframe
from plumb_vio.settings import Settings

NOTICEABLE = 0.003  # a changed correction is handed out once it moves the scene by this share of its depth


class LoopCloser:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig = rig
        self._loaded = map_file.read(Path(settings.map.load), rig) if settings.map.load else None
        self.atlas = Atlas(rig.is_metric, rig.has_imu) if self._loaded is None else map_file.atlas_of(self._loaded)
        self.is_mapping = self._loaded is None or settings.map.extend
        self.body_T_base: Array | None = None  # what an initial pose is of. Default: the body, heading as the camera
        self._localizer = Localizer(self.atlas, settings.map.load, self.faults)
        self._builder = MapBuilder(rig, self.atlas)
        self._verifier = LoopVerifier(self.atlas, not rig.is_metric, settings.loops)
        self._corrector = LoopCorrector(self.atlas, not rig.is_metric)
        self._culler = culling.Culler(self.atlas, settings.map.max_views, self.faults)
        self._history = CorrectionHistory(self.atlas)
        self._keyframe: Keyframe | None = None  # the latest
        self._keyframes = 0
        self._is_lost = not self.is_located  # the present submap has not been joined to the rest
        self._has_mapped = self.is_mapping
        self._has_assumed = False
        self._published = np.eye(4)  # the map_T_world that was last handed out
        self._waiting_pose: InitialPose | None = None  # for the first keyframe
        if settings.map.initial_pose:
            self.set_initial_pose(InitialPose(*map(float, settings.map.initial_pose.split())))

    @property
    def is_located(self) -> bool:
        """Whether the loaded map, if there is one, has ever been recognized. `localization` tells the present state."""
        return self._localizer.was_located

    def add(self, frame: Frame, features: Features, keyframe: Keyframe) -> Correction | None:
        """Take a keyframe with its frame and features. Returns the correction if it has changed by enough to matter."""
        map_T_world = self._history.last()
        before = self._corrector.visits, self._localizer.status
        self._advance(features, keyframe)
        is_new = keyframe.is_new_view or not self._builder.has_views
        if not (is_new or self._is_lost or self._verifier.unconfirmed or self._localizer.kidnap.is_suspicious):
            return None
        search = KeyframeSearch(self._rig, frame.left, features, keyframe, self._builder.depth)
        self._search_and_insert(search, keyframe, map_T_world, is_new)
        if self._waiting_pose is not None:
            return self.set_initial_pose(self._waiting_pose)
        if self._culler.is_due():
            self._cull()
        elif self._corrector.is_solve_due(self._keyframes):
            self._corrector.solve(self._keyframes)
        elif (self._corrector.visits, self._localizer.status) == before and not self._has_moved(keyframe):
            return None
        return self._publish()

    def correction(self) -> Correction:
        """It is empty until a loop has been closed or an initial pose given."""
        is_located = self.atlas.loaded > 0 and self._is_in_room()
        if not (self._corrector.visits or self._has_assumed):
            return Correction(is_mapping=self.is_mapping)
        return Correction(*self._history.whole(), self._corrector.loops, is_located, self.is_mapping)

    def localization(self) -> Localization:
        covariance = self._localizer.uncertainty.covariance(self._rig.has_imu and self.atlas.has_gravity)
        stamp_ns = self._keyframe.stamp_ns if self._keyframe else 0
        return Localization(stamp_ns, self._localizer.status, self._published, covariance)

    def set_initial_pose(self, initial: InitialPose, world_T_body: Array | None = None) -> Correction | None:
        """Assume that the robot is here, and search the map around it. Raises InputError, and then changes nothing.

        `world_T_body` is the smoother's pose at that moment, by default the newest keyframe's. Before the first
        keyframe the pose waits for it, and None is returned.
        """
        nearest_view(self.atlas, initial)
        if not self._rig.is_metric:
            raise InputError("One camera without an IMU has no metres, so it can use no initial pose. Leave it out.")
        if (keyframe := self._keyframe) is None:
            self._waiting_pose = initial
            return None
        if world_T_body is None:
            world_T_body = keyframe.world_T_camera @ invert(keyframe.body_T_camera)
        world_T_camera = world_T_body @ keyframe.body_T_camera
        heading = exp(np.array([0.0, 0.0, np.arctan2(world_T_camera[1, 2], world_T_camera[0, 2])]))
        world_T_base = (
            pose(heading, world_T_body[:3, 3].copy()) if self.body_T_base is None else world_T_body @ self.body_T_base
        )
        if self.atlas.is_loaded(self._builder.submap):
            self._leave_submap(len(self.atlas.views) - 1)
        move = assumed_map_T_world(self.atlas, initial, world_T_base, world_T_camera) @ invert(self._history.last())
        is_own = np.arange(len(self.atlas.views)) >= self.atlas.loaded
        self.atlas.move(self.atlas.views["submap"] == self._builder.submap if self.is_located else is_own, move)
        self._localizer.set_assumed(initial)
        self._verifier.unconfirmed = None
        self._waiting_pose = None
        self._has_assumed = True
        return self._publish()

    def set_mapping(self, is_mapping: bool) -> Correction:
        """Switch between mapping and only localizing. What is seen while only localizing is never saved."""
        self.is_mapping = is_mapping
        self._has_mapped |= is_mapping
        return self._publish()

    def finish(self) -> Correction:
        """Adjust the whole map. More keyframes may follow."""
        if not self.is_located:
            self._localizer.report_unlocated()
        self._corrector.adjust(self._keyframes)
        return self._publish()

    def map_bytes(self, parts: Iterable[bytes] = ()) -> bytes:
        """The whole of `map.plumb`. `parts` are the `map_part` of the mesh detector and of the dense mapper.

        A run that was never located is a submap of its own, unless it lacks the map's scale or gravity.
        """
        atlas = self.atlas
        is_lesser = self._rig.is_metric < atlas.is_metric or self._rig.has_imu < atlas.has_gravity
        if self._loaded and (not self._has_mapped or (is_lesser and not self.is_located)):
            return self._loaded.data
        room_submaps = atlas.views["submap"][atlas.views["is_in_room"]]
        if not (self._loaded and self._loaded.has_room):
            room_submaps = atlas.views["submap"][atlas.loaded :] if self.is_located else room_submaps
        is_in_room = np.isin(atlas.views["submap"], room_submaps)
        places = map_file.places_part(atlas, *lifelong.views_to_save(atlas), is_in_room)
        return map_format.assemble([places, *(parts if is_in_room[atlas.loaded :].any() else ())], self._loaded)

    def save(self, path: Path, parts: Iterable[bytes] = ()) -> None:
        atomic_write(path, self.map_bytes(parts))

    def _is_in_room(self) -> bool:
        """Whether the pose is known in the frame of the loaded mesh and dense map, or there are none."""
        views = self.atlas.views.rows[: self.atlas.loaded]
        is_in_room = views["is_in_room"] | (not (self._loaded and self._loaded.has_room))
        return bool((is_in_room & (views["submap"] == self._builder.submap)).any())

    def _advance(self, features: Features, keyframe: Keyframe) -> None:
        if not self._builder.continues(features, keyframe):  # the rig could be anywhere
            self._history.forget_from(keyframe.stamp_ns)
            self._builder = MapBuilder(self._rig, self.atlas)
            self._localizer.set_lost(keyframe.stamp_ns, "the odometry was interrupted")
            self._search_everywhere()
        self._builder.advance(features, keyframe)
        self._localizer.advance(keyframe.stamp_ns, self._builder)
        self._verifier.wait()
        self._keyframe = keyframe
        self._keyframes += 1

    def _search_and_insert(self, search: KeyframeSearch, keyframe: Keyframe, map_T_world: Array, is_new: bool) -> None:
        builder = self._builder
        localizer = self._localizer
        up = builder.up(keyframe)
        prediction = Prediction(
            keyframe, map_T_world, up, builder.submap, builder.drift_bound, builder.depth, localizer.search_bound
        )
        candidate = self._detect(search, prediction)
        if is_new or (candidate and not candidate.is_near):
            self._insert(prediction, search.tracked, candidate)
        if self._verifier.unconfirmed is None or candidate is not None:  # or else the next keyframe decides
            localizer.judge(
                prediction, candidate, len(search.tracked), builder.step.seconds, self._verifier.has_refused
            )
        if localizer.kidnap.is_kidnapped:
            self._leave_submap(localizer.kidnap.first_wrong_view)
            localizer.set_lost(keyframe.stamp_ns, "the images no longer match the map there")

    def _leave_submap(self, first_view: int) -> None:
        self._builder.split(first_view)
        self._search_everywhere()

    def _search_everywhere(self) -> None:
        self._verifier.unconfirmed = None
        self._corrector.end_visit()
        self._is_lost = True

    def _detect(self, search: KeyframeSearch, prediction: Prediction) -> LoopCandidate | None:
        if not (first_recent := self._builder.first_recent(prediction.keyframe.stamp_ns)):
            return None
        recognizer = PlaceRecognizer(self.atlas, first_recent, self._builder.landmarks_of(search.tracked))
        locations = search.locations(recognizer, prediction, self._verifier.unconfirmed, self._is_lost, self._keyframes)
        return self._verifier.choose(prediction, search.tracked, locations)

    def _insert(self, prediction: Prediction, tracked: Query, candidate: LoopCandidate | None) -> None:
        """Add the keyframe as a view, with its loop if it has one."""
        keyframe = prediction.keyframe
        visit = self._corrector.visit_of(candidate, keyframe.stamp_ns) if candidate else 0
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
        self.atlas.views["is_unsaved"][view] = not self.is_mapping
        if self.is_mapping:
            location = candidate.location if candidate else None
            lifelong.note_view(self.atlas, view, location, len(tracked), len(tracked) >= MIN_FEATURES)

    def _merge_submaps(self, candidate: LoopCandidate) -> None:
        is_first_match = not self.is_located and candidate.location.view < self.atlas.loaded
        move = candidate.map_T_world @ np.linalg.inv(self._history.last())
        builder = self._builder
        builder.submap = self._corrector.merge_submaps(builder.submap, candidate.submap, move, is_first_match)
        if self.atlas.is_loaded(builder.submap):
            self._localizer.set_located(candidate, builder.submap)
        self._is_lost = self._localizer.status != LocalizationStatus.LOCATED
        self._verifier.unconfirmed = None
        self._published = np.zeros((4, 4))  # so that the correction is handed out

    def _cull(self) -> None:
        self._corrector.adjust(self._keyframes)
        is_gone, replacements = culling.select(self.atlas)
        self._history.reattach(is_gone, replacements)
        view_numbers, landmark_numbers = self._culler.remove(is_gone)
        self._history.renumber(view_numbers)
        self._localizer.kidnap.renumber(is_gone)
        self._builder.renumber(view_numbers, landmark_numbers)
        self._verifier.unconfirmed = None

    def _has_moved(self, keyframe: Keyframe) -> bool:
        change = (self._published - self._history.last()) @ keyframe.world_T_camera
        return bool(np.linalg.norm(change[:3] / [1.0, 1.0, 1.0, self._builder.depth], axis=0).max() > NOTICEABLE)

    def _publish(self) -> Correction:
        self._published = self._history.last()
        return self.correction()
