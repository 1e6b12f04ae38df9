"""The fifth stage: a map of places, and where the smoother's drifting world lies in it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.files import atomic_write
from plumb_vio.geometry.rotations import invert
from plumb_vio.geometry.transforms import split_scale
from plumb_vio.mapping import culling as pruning
from plumb_vio.mapping import map_file
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.builder import Surveyor
from plumb_vio.mapping.corrections import Trail
from plumb_vio.mapping.graph import bundle_adjustment as adjustment
from plumb_vio.mapping.graph import pose_graph
from plumb_vio.mapping.places import query as snapshot
from plumb_vio.mapping.places.query import Snapshot
from plumb_vio.mapping.places.recognition import Location, Places, unlikeness
from plumb_vio.mapping.places.verification import NEAR, Belief, Fix, Judge
from plumb_vio.records import Array, Correction, Features, Frame, Keyframe
from plumb_vio.settings import Settings

SAME_SPOT = 0.2  # rad; views that are more alike than this show the same
CROWD = 3  # a spot that is recognized gets this many resident views, and one that is not, twice as many
MOST_RESIDENTS = 10_000
MOST_GUESTS = 300  # or half as many as there are other views, so that adjusting for them costs the same for each
SEARCH_EVERY = {"lost": 2, "exploring": 3, "following": 12}  # keyframes from one search of the whole map to the next
LOOP_SIGMAS = np.array([0.003, 0.004, 0.02])  # what a fit cannot see: in angle, position over depth, and scale
NEWS = 0.003  # a change of the correction is told once it moves the scene by this share of its depth
REVISIT_NS = 6_000_000_000  # a view must be this old for a match with it to count as a loop closed
UNLOCATED_NS = 30_000_000_000


class LoopCloser:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig, self._settings = rig, settings.map
        self._loaded = map_file.read(Path(settings.map.load), rig) if settings.map.load else None
        self.atlas = Atlas(rig.is_metric, rig.has_imu) if self._loaded is None else map_file.atlas_of(self._loaded)
        self.is_located = self._loaded is None  # in the loaded map, if there is one
        self._trail, self._judge = Trail(self.atlas), Judge(self.atlas, not rig.is_metric)
        self._surveyor = Surveyor(rig, self.atlas)
        self._keyframes = self._guests = self._visits = self._next_solve = 0
        self._stamp_ns = self._visit_ns = self._unlocated_ns = 0
        self._is_lost = not self.is_located
        self._is_tied = False  # the last resident has a loop, so the map keeps its shape when the guests go
        self._doubt = np.zeros(2)  # how far the present visit has moved things, in angle and position
        self._told = np.eye(4)
        self._bent = np.zeros(3)  # how far blending has moved the camera since the last solve, as a share of the depth
        self._is_strained = self._is_adjusted = False

    def add(self, frame: Frame, features: Features, keyframe: Keyframe) -> Correction | None:
        """Take a keyframe with its frame and features. Returns the correction if it has changed by enough to matter."""
        map_T_world, visits = self._trail.last(), self._visits
        self._advance(features, keyframe)
        is_new = keyframe.is_new_view or not self._surveyor.has_views
        if not (is_new or self._is_lost or self._judge.surprise):
            return None
        levels = snapshot.pyramid(frame.left)
        tracked = snapshot.of_tracks(self._rig, levels, features)
        surveyor = self._surveyor
        belief = Belief(keyframe, map_T_world, surveyor.up(keyframe), surveyor.piece, surveyor.slack, surveyor.depth)
        fix = self._judge.choose(belief, tracked, self._locations(belief, levels, tracked, features.skew))
        if is_new or (fix and not fix.is_near):
            self._keep(belief, tracked, fix)
        if self._guests > max(MOST_GUESTS, (len(self.atlas.views) - self._guests) // 2):
            self._send_guests_away()
        elif self._is_strained and self._keyframes >= self._next_solve:
            self._solve()
        elif self._visits == visits and not self._has_news(keyframe):
            return None
        return self._tell()

    def correction(self) -> Correction:
        """It is empty until a loop has been closed."""
        if not self._visits:
            return Correction()
        visits, is_dropped = self.atlas.links["visit"], self.atlas.links["is_dropped"]
        wrong = np.setdiff1d(visits[is_dropped & (visits > 0)], visits[~is_dropped])
        return Correction(*self._trail.whole(), self._visits - len(wrong))

    def finish(self) -> Correction:
        """Adjust the whole map. More keyframes may follow."""
        if not self.is_located:
            self._report_unlocated()
        self._adjust()
        return self._tell()

    def map_bytes(self) -> bytes:
        """A run that was never located is a piece of its own, unless it lacks the map's scale or gravity."""
        is_lesser = self._rig.is_metric < self.atlas.is_metric or self._rig.has_imu < self.atlas.has_gravity
        if self._loaded and (not self._settings.extend or (is_lesser and not self.is_located)):
            return self._loaded.data
        return map_file.encode(self.atlas)

    def save(self, path: Path) -> None:
        atomic_write(path, self.map_bytes())

    def _advance(self, features: Features, keyframe: Keyframe) -> None:
        if not self._surveyor.continues(features, keyframe):  # the rig could be anywhere
            self._trail.forget_from(keyframe.stamp_ns)
            self._surveyor, self._judge.surprise = Surveyor(self._rig, self.atlas), None
            self._is_lost, self._visit_ns = True, 0
        self._surveyor.advance(features, keyframe)
        self._judge.wait()
        if not self._keyframes:
            self._unlocated_ns = keyframe.stamp_ns + UNLOCATED_NS
        is_overdue = self._stamp_ns <= self._unlocated_ns < keyframe.stamp_ns
        self._keyframes, self._stamp_ns = self._keyframes + 1, keyframe.stamp_ns
        if is_overdue and not self.is_located:
            self._report_unlocated()

    def _report_unlocated(self) -> None:
        self.faults.report(
            self._stamp_ns,
            "map_not_located",
            f"no place of {self._settings.load} has been recognized, so poses are not in its frame; "
            "point the camera at something that the map saw, from about where it saw it",
        )

    def _locations(
        self, belief: Belief, levels: list[Array], tracked: Snapshot, skew: Array | None
    ) -> Iterator[Location]:
        """The cheapest searches first. Tracked features keep their rows in the fuller snapshot."""
        camera, surprise = belief.keyframe.world_T_camera, self._judge.surprise
        if not (horizon := self._surveyor.horizon(belief.keyframe.stamp_ns)):
            return
        places = Places(self.atlas, horizon, self._surveyor.marks_of(tracked))
        followed = places.follow(tracked, split_scale(belief.map_T_world @ camera)[0], belief.piece)
        if followed is not None:
            yield followed
        every = SEARCH_EVERY["lost" if self._is_lost else "following" if followed else "exploring"]
        if surprise or self._keyframes % every == 1:
            full = tracked + snapshot.of_other_corners(self._rig.cameras[0], levels, tracked, skew)
            if surprise and (
                again := places.follow(full, split_scale(surprise.map_T_world @ camera)[0], surprise.piece)
            ):
                yield again
            yield from places.recognize(full, followed)

    def _keep(self, belief: Belief, tracked: Snapshot, fix: Fix | None) -> None:
        visit = self._visit(fix) if fix else 0
        is_needed = not self._surveyor.has_views or bool(
            fix and visit and (not self._is_tied or fix.piece != belief.piece)
        )
        is_guest = not is_needed and self._is_crowded(belief, CROWD if fix else 2 * CROWD)
        map_T_world = belief.blended(fix) if fix and visit and fix.is_near else belief.map_T_world
        view = self._surveyor.add_view(tracked, belief.keyframe, map_T_world, is_guest)
        self._trail.add(belief.keyframe.stamp_ns, view)
        shift = (map_T_world - belief.map_T_world) @ belief.keyframe.world_T_camera[:, 3]
        self._bent += shift[:3] / self.atlas.views["depth"][view]
        self._is_strained |= bool(np.linalg.norm(self._bent) > NEAR[1])
        self._guests, self._is_adjusted = self._guests + is_guest, False
        self._is_tied = self._is_tied if is_guest else visit > 0
        if fix is not None:
            self._close(view, tracked, fix, visit)

    def _visit(self, fix: Fix) -> int:
        """The number of the return to a known place that this fix is part of, or 0 if it is no return."""
        view = fix.location.view
        is_old = view < self.atlas.loaded or abs(self._stamp_ns - self.atlas.views["stamp_ns"][view]) > REVISIT_NS
        if fix.is_near and not is_old:
            return 0
        if not (self._visits and 0 <= self._stamp_ns - self._visit_ns < REVISIT_NS // 2):
            self._visits, self._doubt = self._visits + 1, np.zeros(2)
        self._visit_ns = self._stamp_ns
        return self._visits

    def _is_crowded(self, belief: Belief, most: int) -> bool:
        views, pose = self.atlas.views.rows, split_scale(belief.map_T_world @ belief.keyframe.world_T_camera)[0]
        is_alike = (unlikeness(views, pose) < SAME_SPOT) & (views["piece"] == belief.piece) & ~views["is_guest"]
        if np.count_nonzero(is_alike) >= most:
            return True
        if is_full := len(views) - self._guests >= MOST_RESIDENTS:
            self.faults.report(0, "map_full", f"the map has its {MOST_RESIDENTS} views, and takes in no more places")
        return is_full

    def _close(self, view: int, tracked: Snapshot, fix: Fix, visit: int) -> None:
        atlas, location = self.atlas, fix.location
        if not fix.is_near and fix.piece == self._surveyor.piece:
            self._doubt, self._is_strained = np.maximum(self._doubt, fix.gaps), True
        earlier = atlas.views.rows[location.view]
        motion = invert(earlier["pose"].copy()) @ location.pose
        motion[:3, 3] /= earlier["scale"]
        sigmas = location.sigmas + LOOP_SIGMAS * [1.0, earlier["depth"], 1.0]
        measured = {"motion": motion, "growth": fix.scale / earlier["scale"], "sigmas": sigmas, "slack": self._doubt}
        link = atlas.links.append(1, views=(location.view, view), is_loop=True, visit=visit, **measured)[0]
        is_tracked = location.features < len(tracked)
        atlas.add_twins(
            self._surveyor.marks_of(tracked)[location.features[is_tracked]], location.marks[is_tracked], link
        )
        if fix.piece != self._surveyor.piece:
            self._join(fix)

    def _join(self, fix: Fix) -> None:
        """Two pieces are one. The younger moves."""
        atlas, move = self.atlas, fix.map_T_world @ np.linalg.inv(self._trail.last())
        kept, gone = sorted((fix.piece, self._surveyor.piece))
        is_gone = moving = atlas.views["piece"] == gone
        if not self.is_located and fix.location.view < atlas.loaded:  # earlier pieces of this run come along
            self.is_located, moving = True, np.arange(len(atlas.views)) >= atlas.loaded
        atlas.move(moving, move if gone == self._surveyor.piece else np.linalg.inv(move))
        atlas.views["piece"][is_gone] = self._surveyor.piece = kept
        self._is_lost, self._judge.surprise, self._told = not self.is_located, None, np.zeros((4, 4))

    def _solve(self) -> None:
        pose_graph.optimize(self.atlas, not self._rig.is_metric)
        self._is_strained, self._next_solve = False, self._keyframes + 3 + len(self.atlas.views) // 100
        self._bent = np.zeros(3)

    def _adjust(self) -> None:
        if self._visits and not self._is_adjusted:
            self._solve()
            adjustment.adjust(self.atlas)
            self._is_adjusted = True

    def _send_guests_away(self) -> None:
        self._adjust()
        is_gone, heirs = pruning.leavers(self.atlas)
        self._trail.hand_over(is_gone, heirs)
        view_numbers, mark_numbers = pruning.prune(self.atlas, is_gone)
        self._trail.renumber(view_numbers)
        self._surveyor.renumber(view_numbers, mark_numbers)
        self._guests, self._judge.surprise = 0, None

    def _has_news(self, keyframe: Keyframe) -> bool:
        change = (self._told - self._trail.last()) @ keyframe.world_T_camera
        return bool(np.linalg.norm(change[:3] / [1.0, 1.0, 1.0, self._surveyor.depth], axis=0).max() > NEWS)

    def _tell(self) -> Correction:
        self._told = self._trail.last()
        return self.correction()
