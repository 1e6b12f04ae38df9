"""Initialization without an IMU. With depths, the first keyframe is enough. One camera must move first."""

from collections.abc import Callable

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert, pose
from plumb_vio.records import MOTION, Array, Features, State
from plumb_vio.smoothing.factors.priors import GAUGE_SIGMA, GaugePrior, ScalePrior, VectorPrior
from plumb_vio.smoothing.initialization.inertial import FEWEST_LANDMARKS, ITERATIONS
from plumb_vio.smoothing.initialization.structure_from_motion import reconstruct, shared
from plumb_vio.smoothing.solver.linear import SolveError
from plumb_vio.smoothing.variables import SIZES, Kind, motion_key, pose_key
from plumb_vio.smoothing.window import Guess, Window

LOOKING_AHEAD = pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))  # along x, with its top along z
UNKNOWN_MOTION_SIGMAS = np.repeat([0.0, 0.0, 1.0, 1e-6, 1.0], 3)  # in the order of a state's covariance
MOST_KEYFRAMES = 5
KEPT_SHARE = 0.4  # of the first keyframe's landmarks; with fewer, the next keyframe takes its place
MOST_AMBIGUOUS = 4  # keyframes for which it waits for one of two motions to fit better than the other


class VisualInitializer:
    def __init__(self, new_window: Callable[[], Window], rig: Rig, inverse_depth: float) -> None:
        """One camera takes its scale from the scene's typical `inverse_depth`."""
        self._rig = rig
        self._new_window = new_window
        self._inverse_depth = inverse_depth
        self._keyframes: list[Features] = []
        self._ambiguous = 0

    def add(self, stamp_ns: int, features: Features, near: Array | None) -> Window | None:
        """Take a frame, and return a window if one can begin. Its newest keyframe is this frame, at `near`."""
        if not features.is_keyframe:
            return None
        world_T_newest = LOOKING_AHEAD if near is None else near
        if self._rig.mode == "mono":
            return self._from_motion(features, world_T_newest)
        with_depth = np.isfinite(features.point_rays[:, 1, 0]).sum() + np.isfinite(features.line_weights[:, 1]).sum()
        return self._open([features], world_T_newest[None]) if with_depth >= FEWEST_LANDMARKS else None

    def _from_motion(self, features: Features, world_T_newest: Array) -> Window | None:
        self._remember(features)
        found = reconstruct(self._keyframes)
        if found is None:
            return None
        self._ambiguous += found.is_ambiguous
        if found.is_ambiguous and self._ambiguous <= MOST_AMBIGUOUS:
            return None
        poses = found.first_T_keyframes.copy()
        poses[:, :3, 3] /= self._inverse_depth
        window = self._open(self._keyframes, world_T_newest @ invert(poses[-1]) @ poses)
        try:
            window.optimize(ITERATIONS)
        except SolveError:
            return None
        window.review()
        return window if window.scene.tracked() >= FEWEST_LANDMARKS else None

    def _remember(self, features: Features) -> None:
        """Keep the oldest keyframe that still shares enough with this one, and the latest few."""
        kept = [keyframe for keyframe in self._keyframes if keyframe.stamp_ns < features.stamp_ns] + [features]
        while len(kept) > 1 and shared(kept[0], features) <= KEPT_SHARE * shared(kept[0], kept[0]):
            del kept[0]
        oldest, *later = kept
        self._keyframes = [oldest, *later[1 - MOST_KEYFRAMES :]]

    def _open(self, keyframes: list[Features], poses: Array) -> Window:
        first = pose_key(0)
        newest = pose_key(len(keyframes) - 1)
        window = self._new_window()
        window.scene.inverse_depth = self._inverse_depth
        window.origin = poses[-1, :3, 3]
        window.factors += [
            VectorPrior((motion_key(0),), np.zeros(SIZES[Kind.MOTION]), UNKNOWN_MOTION_SIGMAS[MOTION]),
            GaugePrior((newest,), poses[-1], GAUGE_SIGMA),
        ]
        zero = np.zeros(3)
        covariance = np.diag(UNKNOWN_MOTION_SIGMAS**2)
        for features, world_T_body in zip(keyframes, poses, strict=True):
            window.add(Guess(State(features.stamp_ns, world_T_body, zero, zero, zero, zero, covariance)), features)
        if newest != first:
            window.factors.append(ScalePrior((first, newest), float(np.linalg.norm((poses[-1] - poses[0])[:3, 3]))))
        return window
