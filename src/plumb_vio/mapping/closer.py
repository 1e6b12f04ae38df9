"""The fifth stage: a map of places, and where the smoother's drifting world lies in it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.files import atomic_write
from plumb_vio.geometry.rotations import differences, invert, steps
from plumb_vio.mapping import adjustment, map_file, pose_graph, snapshot
from plumb_vio.mapping.atlas import NONE, Atlas, levelled, split_scale, with_scale
from plumb_vio.mapping.drift import sigmas_of
from plumb_vio.mapping.judge import Belief, Fix, Judge
from plumb_vio.mapping.places import Location, Places, unlikeness
from plumb_vio.mapping.snapshot import Snapshot
from plumb_vio.mapping.surveyor import Surveyor
from plumb_vio.mapping.trail import Trail
from plumb_vio.records import Array, Correction, Features, Frame, Keyframe
from plumb_vio.settings import Settings

SAME_SPOT = 0.2  # rad; views that are more alike than this show the same
CROWD = 4  # a spot that is recognized gets this many views, and one that is not, twice as many
MOST_VIEWS = 10_000
SEARCH_EVERY = 2  # keyframes between searches of the whole map; four times as many while the map is being followed
LOOP_SIGMAS = np.array([0.002, 0.002, 0.02])  # what a fit cannot see: in angle, position over depth, and scale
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
        self._piece = int(self.atlas.views["piece"].max(initial=-1)) + 1
        self._tie: int | None = None  # the view with which the odometry last agreed
        self._slack = np.zeros(3)  # since then
        self._owes_a_view = True  # the last view is not tied to the map, so the next fix must become one
        self._doubt = np.zeros(2)  # how far the present visit's first loop moved things
        self._told = np.eye(4)
        self._is_strained = self._has_moved = self._is_adjusted = False
        self._keyframes = self._next_solve = self._visits = 0
        self._first_ns: int | None = None
        self._visit_ns = self._stamp_ns = 0

    def add(self, frame: Frame, features: Features, keyframe: Keyframe) -> Correction | None:
        """Take a keyframe with its frame and features. Returns the correction if it has changed by enough to matter."""
        map_T_world, visits = self._trail.last(), self._visits
        if not self._surveyor.continues(keyframe):
            self._begin_piece(keyframe)
        self._slack = self._slack + self._surveyor.advance(features, keyframe)
        self._count(keyframe.stamp_ns)
        if not (keyframe.is_new_view or self._piece > 0 or self._judge.surprise or not self._surveyor.has_views):
            return None
        levels = snapshot.pyramid(frame.left)
        tracked = snapshot.of_tracks(self._rig, levels, features)
        belief = Belief(keyframe, map_T_world, self._surveyor.up(keyframe), self._piece, self._tie, self._slack)
        fix = self._judge.choose(belief, tracked, self._locations(belief, levels, tracked))
        visit = self._visit(fix) if fix else 0
        if self._is_worth_keeping(belief, fix):
            self._keep(belief, tracked, fix, visit)
        elif fix is not None:
            self._pass(belief, fix)
        is_solved = self._is_strained and self._keyframes >= self._next_solve
        if is_solved:
            self._solve()
        has_news = _shift(self._told, self._trail.last(), keyframe, self._surveyor.depth) > NEWS
        return self._tell() if is_solved or has_news or self._visits != visits else None

    def correction(self) -> Correction:
        """It is empty until a place has been recognized."""
        if not self._has_moved:
            return Correction()
        visits, is_dropped = self.atlas.links["visit"], self.atlas.links["is_dropped"]
        wrong = np.setdiff1d(visits[is_dropped & (visits > 0)], visits[~is_dropped])
        return Correction(*self._trail.whole(), self._visits - len(wrong))

    def finish(self) -> Correction:
        """Adjust the whole map. More keyframes may follow."""
        if not self.is_located:
            self._report_unlocated()
        if not self._is_adjusted and self._visits and self.atlas.links["is_loop"].any():
            self._solve()
            adjustment.adjust(self.atlas)
            self._is_adjusted = True
        return self._tell()

    def map_bytes(self) -> bytes:
        is_kept = self._loaded is not None and not self._settings.extend
        return self._loaded.data if self._loaded and is_kept else map_file.encode(self.atlas)

    def save(self, path: Path) -> None:
        atomic_write(path, self.map_bytes())

    def _begin_piece(self, keyframe: Keyframe) -> None:
        """The smoother has started again, and could be anywhere."""
        self._trail.forget_from(keyframe.stamp_ns)
        self._surveyor, self._judge.surprise = Surveyor(self._rig, self.atlas), None
        self._piece = int(self.atlas.views["piece"].max(initial=-1)) + 1
        self._tie, self._visit_ns = None, 0

    def _count(self, stamp_ns: int) -> None:
        self._keyframes += 1
        self._judge.wait()
        self._first_ns = stamp_ns if self._first_ns is None else self._first_ns
        before, self._stamp_ns = self._stamp_ns, stamp_ns
        if not self.is_located and before <= self._first_ns + UNLOCATED_NS < stamp_ns:
            self._report_unlocated()

    def _report_unlocated(self) -> None:
        self.faults.report(
            self._stamp_ns,
            "map_not_located",
            f"no place of {self._settings.load} has been recognized, so poses are not in its frame; "
            "point the camera at something that the map saw, from about where it saw it",
        )

    def _locations(self, belief: Belief, levels: list[Array], tracked: Snapshot) -> Iterator[Location]:
        """The cheapest searches first. Tracked features keep their rows in the fuller snapshot."""
        camera, surprise = belief.keyframe.world_T_camera, self._judge.surprise
        if not (horizon := self._surveyor.horizon(belief.keyframe.stamp_ns)):
            return
        places = Places(self.atlas, horizon, self._surveyor.marks_of(tracked))
        followed = places.follow(tracked, split_scale(belief.map_T_world @ camera)[0], belief.piece)
        if followed is not None:
            yield followed
        every = 1 if surprise or (self._piece > 0 and not followed) else SEARCH_EVERY * (4 if followed else 1)
        if self._keyframes % every == 0:
            full = tracked + snapshot.of_other_corners(self._rig.cameras[0], levels, tracked)
            if surprise and (
                again := places.follow(full, split_scale(surprise.map_T_world @ camera)[0], surprise.piece)
            ):
                yield again
            yield from places.recognize(full, followed)

    def _visit(self, fix: Fix) -> int:
        """The number of the return to a known place that this fix is part of, or 0 if it is no return."""
        view = fix.location.view
        is_old = view < self.atlas.loaded or abs(self._stamp_ns - self.atlas.views["stamp_ns"][view]) > REVISIT_NS
        if not is_old and fix.piece == self._piece:
            return 0
        if not 0 <= self._stamp_ns - self._visit_ns < REVISIT_NS // 2 or self._visits == 0:
            self._visits, self._doubt = self._visits + 1, np.zeros(2)
        self._visit_ns = self._stamp_ns
        return self._visits

    def _is_worth_keeping(self, belief: Belief, fix: Fix | None) -> bool:
        if not self._surveyor.has_views or (fix is not None and (self._owes_a_view or fix.piece != self._piece)):
            return True
        if not belief.keyframe.is_new_view:
            return False
        if len(self.atlas.views) >= MOST_VIEWS:
            self.faults.report(0, "map_full", f"the map has its {MOST_VIEWS} views and takes in no more places")
            return False
        views, pose = self.atlas.views.rows, split_scale(belief.map_T_world @ belief.keyframe.world_T_camera)[0]
        crowd = np.count_nonzero((unlikeness(views, pose) < SAME_SPOT) & (views["piece"] == self._piece))
        return bool(crowd < (2 * CROWD if fix is None else CROWD))

    def _keep(self, belief: Belief, tracked: Snapshot, fix: Fix | None, visit: int) -> None:
        atlas, is_near = self.atlas, fix is not None and fix.is_near
        map_T_world = _blend(belief, fix) if fix and is_near else belief.map_T_world
        view = self._surveyor.add_view(tracked, belief.keyframe, map_T_world, self._piece)
        self._trail.add_view(belief.keyframe.stamp_ns, view)
        if fix is not None:
            self._close(view, tracked, fix, visit)
        elif self._tie is not None and self._tie != view - 1:  # what the keyframes that only passed have found
            pose, scale = atlas.views["pose"][view], atlas.views["scale"][view]
            self._link(self._tie, view, pose, scale, sigmas_of(self._slack), slack=self._slack[:2])
        self._tie, self._slack, self._owes_a_view, self._is_adjusted = view, np.zeros(3), fix is None, False

    def _pass(self, belief: Belief, fix: Fix) -> None:
        """Use a fix where the map has views enough."""
        map_T_world = _blend(belief, fix) if fix.is_near else fix.map_T_world
        self._trail.add_passing(belief.keyframe.stamp_ns, fix.location.view, map_T_world)
        self._tie, self._slack, self._has_moved = fix.location.view, np.zeros(3), True

    def _close(self, view: int, tracked: Snapshot, fix: Fix, visit: int) -> None:
        atlas, location = self.atlas, fix.location
        if not fix.is_near and fix.piece == self._piece:
            self._doubt, self._is_strained = np.maximum(self._doubt, fix.gaps), True
        sigmas = np.append(np.sqrt(location.covariance.diagonal().reshape(2, 3).sum(axis=1)), 0.0)
        link = self._link(location.view, view, location.pose, fix.scale, sigmas, visit=visit, slack=self._doubt)
        is_tracked = location.features < len(tracked)
        own, earlier = self._surveyor.marks_of(tracked)[location.features[is_tracked]], location.marks[is_tracked]
        is_new = (own != NONE) & (atlas.originals(own) == own) & (earlier < own)
        atlas.marks["twin"][own[is_new]], atlas.marks["loop"][own[is_new]] = earlier[is_new], link
        if fix.piece != self._piece:
            self._join(fix)
        self._has_moved = True

    def _link(self, earlier: int, later: int, pose: Array, scale: float, sigmas: Array, **columns: object) -> int:
        """A loop that puts the later view at this pose and scale."""
        view = self.atlas.views.rows[earlier]
        motion = invert(view["pose"].copy()) @ pose
        motion[:3, 3] /= view["scale"]
        sigmas = sigmas + LOOP_SIGMAS * [1.0, view["depth"], 1.0]
        columns |= {"views": (earlier, later), "motion": motion, "growth": scale / view["scale"], "sigmas": sigmas}
        return int(self.atlas.links.append(1, is_loop=True, **columns)[0])

    def _join(self, fix: Fix) -> None:
        """Two pieces are one. The younger moves."""
        atlas, move = self.atlas, fix.map_T_world @ np.linalg.inv(self._trail.last())
        kept, gone = sorted((fix.piece, self._piece))
        is_gone = moving = atlas.views["piece"] == gone
        if not self.is_located and fix.location.view < atlas.loaded:  # earlier pieces of this run come along
            self.is_located, moving = True, np.arange(len(atlas.views)) >= atlas.loaded
        atlas.move(moving, move if gone == self._piece else np.linalg.inv(move))
        atlas.views["piece"][is_gone], self._piece, self._judge.surprise = kept, kept, None
        self._told = np.zeros((4, 4))

    def _solve(self) -> None:
        pose_graph.optimize(self.atlas, not self._rig.is_metric)
        self._is_strained, self._next_solve = False, self._keyframes + 3 + len(self.atlas.views) // 100

    def _tell(self) -> Correction:
        self._told = self._trail.last()
        return self.correction()


def _blend(belief: Belief, fix: Fix) -> Array:
    """The map_T_world between the belief and a fix near it, by their uncertainties."""
    camera, covariance = belief.keyframe.world_T_camera, fix.location.covariance
    pose, scale = split_scale(belief.map_T_world @ camera)
    prior = np.diag(np.repeat(sigmas_of(belief.slack)[:2] * [1.0, scale], 3) ** 2)
    step = prior @ np.linalg.solve(prior + 4.0 * covariance, differences(pose[None], fix.location.pose[None])[0])
    scale *= (fix.scale / scale) ** 0.3
    return with_scale(levelled(pose @ steps(step[None])[0], belief.up), scale) @ invert(camera)


def _shift(one: Array, other: Array, keyframe: Keyframe, depth: float) -> float:
    """How far apart two map_T_world put the camera and what it sees, as a share of the depth."""
    change = (one - other) @ keyframe.world_T_camera
    return float(np.linalg.norm(change[:3] / [1.0, 1.0, 1.0, depth], axis=0).max())
