"""Starting without an IMU. With depths, the first keyframe is enough. One camera must move first."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert, pose
from plumb_vio.records import Array, Features, State
from plumb_vio.settings import Settings
from plumb_vio.smoothing.first_views import first_views, shared
from plumb_vio.smoothing.linear import Quadratic, SolveError
from plumb_vio.smoothing.motion import Steady
from plumb_vio.smoothing.priors import GAUGE_SIGMA, GaugePrior, VectorPrior
from plumb_vio.smoothing.start import FEWEST_LANDMARKS, ITERATIONS
from plumb_vio.smoothing.variables import MOTION, POSE, Key, Values
from plumb_vio.smoothing.window import Window

LOOKING_AHEAD = pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))  # along x, with its top along z
SIGMAS = np.repeat([0.0, 0.0, 1.0, 1e-6, 1.0], 3)  # of a state whose motion is unknown, in the order of `State`
MOST_VIEWS = 5
KEPT_SHARE = 0.4  # of the first view's landmarks; with fewer, the next view takes its place
MOST_UNCLEAR = 4  # keyframes for which it waits for one of two motions to fit better than the other


class VisualStarter:
    def __init__(self, rig: Rig, settings: Settings, inverse_depth: float) -> None:
        """One camera takes its scale from the scene's typical `inverse_depth`."""
        self._rig, self._settings, self._inverse_depth = rig, settings, inverse_depth
        self._views: list[Features] = []
        self._unclear = 0

    def add(self, stamp_ns: int, features: Features, near: Array | None) -> Window | None:
        """Take a frame, and return a window if one can begin. Its newest view is this frame, at `near`."""
        if not features.is_keyframe:
            return None
        world_T_newest = LOOKING_AHEAD if near is None else near
        if self._rig.mode != "mono":
            ranged = np.isfinite(features.point_rays[:, 1, 0]).sum() + np.isfinite(features.line_weights[:, 1]).sum()
            return self._open([features], world_T_newest[None]) if ranged >= FEWEST_LANDMARKS else None
        self._remember(features)
        if (found := first_views(self._views)) is None:
            return None
        self._unclear += not found.is_clear
        if not found.is_clear and self._unclear <= MOST_UNCLEAR:
            return None
        poses = found.first_T_views.copy()
        poses[:, :3, 3] /= self._inverse_depth
        window = self._open(self._views, world_T_newest @ invert(poses[-1]) @ poses)
        try:
            window.optimize(ITERATIONS)
        except SolveError:
            return None
        window.review()
        return window if window.scene.followed() >= FEWEST_LANDMARKS else None

    def _remember(self, features: Features) -> None:
        """Keep the oldest view that still shares enough with this one, and the latest few."""
        views = [view for view in self._views if view.stamp_ns < features.stamp_ns] + [features]
        while len(views) > 1 and shared(views[0], features) <= KEPT_SHARE * shared(views[0], views[0]):
            del views[0]
        self._views = views[:1] + views[1:][1 - MOST_VIEWS :]

    def _open(self, views: list[Features], poses: Array) -> Window:
        window, zero, newest = Window(self._rig, self._settings, Steady()), np.zeros(3), len(views) - 1
        window.scene.inverse_depth, window.origin = self._inverse_depth, poses[-1, :3, 3]
        window.factors += [
            VectorPrior(((MOTION, 0),), np.zeros(9), SIGMAS[6:]),
            GaugePrior(((POSE, newest),), poses[-1], GAUGE_SIGMA),
        ]
        for view, world_T_body in zip(views, poses, strict=True):
            window.add(State(view.stamp_ns, world_T_body, zero, zero, zero, zero, np.diag(SIGMAS**2)), view)
        if newest:
            distance = float(np.linalg.norm((poses[-1] - poses[0])[:3, 3]))
            window.factors.append(ScalePrior(((POSE, 0), (POSE, newest)), distance))
        return window


@dataclass(frozen=True)
class ScalePrior:
    """Pins the distance between two poses, which one camera cannot tell."""

    keys: tuple[Key, Key]
    distance: float

    def linearize(self, values: Values, frozen: Values) -> Quadratic:
        first, second = self.keys
        along = (frozen[second] - frozen[first])[:3, 3]
        along = along / np.linalg.norm(along)
        row = np.concatenate((np.zeros(3), -along @ frozen[first][:3, :3], np.zeros(3), along @ frozen[second][:3, :3]))
        residual = np.linalg.norm((values[second] - values[first])[:3, 3]) - self.distance
        return Quadratic.of_rows(self.keys, row[None] / GAUGE_SIGMA, np.array([residual / GAUGE_SIGMA]))
