"""Loop correction: enters verified loops into the pose graph, merges submaps, and decides when to optimize."""

import numpy as np

from plumb_vio.geometry.rotations import invert
from plumb_vio.mapping.atlas import DISTANCE, Atlas
from plumb_vio.mapping.graph import bundle_adjustment, pose_graph
from plumb_vio.mapping.places.verification import NEAR, LoopCandidate
from plumb_vio.records import Array

LOOP_SIGMAS = np.array([0.003, 0.004, 0.02])  # what a match's covariance lacks: angle, position over depth, and scale
REVISIT_NS = 6_000_000_000  # a view must be this old for a match with it to count as a loop


class LoopCorrector:
    """A *visit* is one return to known places. It has a loop link for each of its views, and counts as one loop."""

    def __init__(self, atlas: Atlas, is_scale_free: bool) -> None:
        self._atlas = atlas
        self._is_scale_free = is_scale_free
        self.visits = 0
        self._visit_ns = 0  # of the present visit's latest match
        self._visit_gaps = np.zeros(2)  # how far the present visit has moved the camera, in angle and position
        self._blended = np.zeros(3)  # how far near matches have moved it since the last solve, over the scene's depth
        self._needs_solving = False
        self._next_solve = 0  # a count of keyframes
        self._is_adjusted = False

    @property
    def loops(self) -> int:
        """The visits of which a link still stands."""
        visits = self._atlas.links["visit"]
        is_dropped = self._atlas.links["is_dropped"]
        return self.visits - len(np.setdiff1d(visits[is_dropped & (visits > 0)], visits[~is_dropped]))

    def visit_of(self, candidate: LoopCandidate, stamp_ns: int) -> int:
        """The number of the visit that a candidate begins or continues, or 0 if it matches only recent views."""
        view = candidate.location.view
        is_old = view < self._atlas.loaded or abs(stamp_ns - self._atlas.views["stamp_ns"][view]) > REVISIT_NS
        if candidate.is_near and not is_old:
            return 0
        if not (self.visits and 0 <= stamp_ns - self._visit_ns < REVISIT_NS // 2):
            self.visits += 1
            self._visit_gaps = np.zeros(2)
        self._visit_ns = stamp_ns
        return self.visits

    def end_visit(self) -> None:
        self._visit_ns = 0

    def note_view(self, view: int, shift: Array) -> None:
        """A view has been added, `shift` away from where the odometry put it."""
        self._blended += shift / self._atlas.views["depth"][view]
        self._needs_solving |= bool(np.linalg.norm(self._blended) > NEAR[DISTANCE])
        self._is_adjusted = False

    def add_loop(self, view: int, candidate: LoopCandidate, visit: int, tracked_landmarks: Array) -> None:
        """Link a view to the earlier one that it matches, and merge its tracks' landmarks with those they matched."""
        atlas = self._atlas
        location = candidate.location
        if not candidate.is_near and candidate.submap == atlas.views["submap"][view]:
            self._visit_gaps = np.maximum(self._visit_gaps, candidate.gaps)
            self._needs_solving = True
        earlier = atlas.views.rows[location.view]
        motion = invert(earlier["pose"].copy()) @ location.pose
        motion[:3, 3] /= earlier["scale"]
        link = atlas.links.append(
            1,
            views=(location.view, view),
            is_loop=True,
            visit=visit,
            motion=motion,
            scale_ratio=candidate.scale / earlier["scale"],
            sigmas=location.sigmas + LOOP_SIGMAS * [1.0, earlier["depth"], 1.0],
            drift_bound=self._visit_gaps,
        )[0]
        is_tracked = location.features < len(tracked_landmarks)
        atlas.merge_landmarks(tracked_landmarks[location.features[is_tracked]], location.landmarks[is_tracked], link)

    def merge_submaps(self, own: int, other: int, other_T_own: Array, with_whole_run: bool) -> int:
        """Move the younger submap into the older one's frame, and return the older.

        `with_whole_run` takes the run's earlier submaps along, although nothing has confirmed where they lie.
        """
        atlas = self._atlas
        kept, gone = sorted((own, other))
        is_gone = atlas.views["submap"] == gone
        moving = np.arange(len(atlas.views)) >= atlas.loaded if with_whole_run else is_gone
        atlas.move(moving, other_T_own if gone == own else np.linalg.inv(other_T_own))
        atlas.views["submap"][is_gone] = kept
        return kept

    def is_solve_due(self, keyframes: int) -> bool:
        return self._needs_solving and keyframes >= self._next_solve

    def solve(self, keyframes: int) -> None:
        """Optimize the pose graph. The larger it is, the longer the next solve waits."""
        pose_graph.optimize(self._atlas, self._is_scale_free)
        self._needs_solving = False
        self._next_solve = keyframes + 3 + len(self._atlas.views) // 100
        self._blended = np.zeros(3)

    def adjust(self, keyframes: int) -> None:
        """Optimize the pose graph and then the whole bundle, unless there is no loop or nothing new."""
        if self.visits and not self._is_adjusted:
            self.solve(keyframes)
            bundle_adjustment.adjust(self._atlas)
            self._is_adjusted = True
