"""The visual side of the window: its views, the landmarks seen in them, and the factor that they make."""

from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.geometry.rotations import invert
from plumb_vio.records import Array, Features
from plumb_vio.smoothing.landmarks import Landmarks, Stage
from plumb_vio.smoothing.lines import Lines
from plumb_vio.smoothing.points import Points
from plumb_vio.smoothing.variables import POSE, Key, Values
from plumb_vio.smoothing.visual_factor import Mounts, VisualFactor

USUAL_INVERSE_DEPTH = 0.3  # 1/m, assumed until depths are known
ASSUMED_SIGMA, FREE_SIGMA = 0.3, 3.0  # 1/m, of a point about the typical inverse depth
SOME_PARALLAX = 0.02  # rad; with less, one camera cannot tell depths apart
STEREO_SIGNIFICANCE = 4.0  # otherwise noise in a far scene's depths would be fitted by an invented motion
NEW_VIEW_PARALLAX = 0.015  # rad
NEW_VIEW_TURN = 0.15  # rad
NEW_VIEW_OVERLAP = 0.6
PLANE_DAMPING = 1.0  # keeps a plane with too few landmarks where it is, relative to the cameras


@dataclass
class View:
    number: int
    stamp_ns: int  # of its state, on the IMU's clock
    shift_s: float  # the time offset that gave this stamp
    twist: Array  # angular and linear velocity in the body's axes, from the stamp to the exposure
    has_moved: bool = True  # from the last view worth keeping
    is_worth_keeping: bool = True

    @property
    def pose(self) -> Key:
        return (POSE, self.number)


class Scene:
    def __init__(self, second_T_left: Array | None, is_metric: bool, coplanar: bool) -> None:
        self.views: list[View] = []
        self.points, self.lines = Points(coplanar), Lines(coplanar)
        self.kinds: list[Landmarks] = [self.points, self.lines]
        self.planes: list[Key] = []
        self.is_mono, self._is_metric = second_T_left is None, is_metric
        self.inverse_depth = USUAL_INVERSE_DEPTH  # the median in view
        self.depth_error = np.inf  # relative, of the best known quarter of the points in view
        self._rig = np.array([np.eye(4), np.eye(4) if second_T_left is None else invert(second_T_left)])

    def add(self, view: View, features: Features) -> None:
        self.views.append(view)
        points = np.concatenate((features.point_rays, features.point_weights.reshape(-1, 2, 4)), axis=2)
        weights = features.line_weights[:, :, None].repeat(2, axis=2)
        lines = np.concatenate((features.line_rays.reshape(-1, 2, 4), weights), axis=2)
        for kind, ids, data in ((self.points, features.point_ids, points), (self.lines, features.line_ids, lines)):
            kind.observe(len(self.views) - 1, ids, data[:, : 1 if self.is_mono else 2])

    def place(self, values: Values) -> None:
        stage = self.stage(values)
        for kind in _occupied(self.kinds):
            kind.place(stage)
            kind.refine(stage)

    def mounts(self) -> Mounts:
        shifts, twists = np.array([view.shift_s for view in self.views]), np.array([view.twist for view in self.views])
        return Mounts(tuple(view.pose for view in self.views), shifts, twists)

    def stage(self, values: Values) -> Stage:
        left = self.mounts().cameras(values)
        planes = np.array([values[key] for key in self.planes]).reshape(-1, 4, 4)
        # One camera at rest needs an assumed depth to tell that it is at rest; once it moves, the IMU gives the scale.
        sigma = (ASSUMED_SIGMA if self.assumes_depth(left) else FREE_SIGMA) / self.metre
        cameras = (left[:, None] @ self._rig).reshape(-1, 4, 4)
        return Stage(cameras, planes, self.inverse_depth, sigma, 0.0 if self.is_mono else STEREO_SIGNIFICANCE)

    @property
    def metre(self) -> float:
        """In the window's own lengths. Where they are only up to scale, the scene is taken to be of the usual depth."""
        return 1.0 if self._is_metric else USUAL_INVERSE_DEPTH / self.inverse_depth

    def parallax(self, cameras: Array) -> float:
        """The angle that the cameras' path subtends at a typical landmark."""
        return float(np.linalg.norm(np.ptp(cameras[:, :3, 3], axis=0))) * self.inverse_depth

    @property
    def disparity(self) -> float:
        """The angle that the stereo baseline subtends at a typical landmark."""
        return float(np.linalg.norm(self._rig[1, :3, 3])) * self.inverse_depth

    def assumes_depth(self, cameras: Array) -> bool:
        return self.is_mono and self.parallax(cameras) <= SOME_PARALLAX

    def is_scale_free(self, cameras: Array) -> bool:
        """Whether the landmarks take their scale from the path."""
        return self.is_mono and self.parallax(cameras) > SOME_PARALLAX

    def factor(self, stage: Stage) -> VisualFactor:
        """All landmarks, linearized and eliminated."""
        usual_scale = self.inverse_depth / USUAL_INVERSE_DEPTH if self._is_metric else None
        return replace(self._factor(stage, self.kinds, True), usual_scale=usual_scale)

    def _factor(self, stage: Stage, kinds: list[Landmarks], all_planes: bool) -> VisualFactor:
        n = len(self.views)
        system = np.zeros((6 * n + 3 * len(self.planes) + 1,) * 2)
        system[6 * n :, 6 * n :] = PLANE_DAMPING * np.eye(len(system) - 6 * n)
        cost = sum(kind.reduce(stage, system) for kind in _occupied(kinds))
        seen = 1 + max(int(kind.sights["view"].max(initial=0)) for kind in kinds)
        planes = [i for i in range(len(self.planes)) if all_planes or system[6 * n + 3 * i + 2, -1] != 0]
        index = [*range(6 * seen), *(6 * n + 3 * i + k for i in planes for k in range(3))]
        hessian, gradient = _symmetric(system, np.array(index))
        cameras = stage.cameras[: 2 * seen : 2]
        scale_free = self.is_scale_free(cameras)
        frames, keys = np.concatenate((cameras, stage.planes[planes])), tuple(self.planes[i] for i in planes)
        return VisualFactor(self.mounts().first(seen), keys, frames, hessian, gradient, cost, scale_free)

    def growth(self, before: Stage, after: Stage) -> float:
        """The factor by which a step has scaled a scene whose landmarks take their scale from the path."""
        if not self.is_scale_free(before.cameras):
            return 1.0
        was, now = (
            (stage.cameras[:, :3, 3] - stage.cameras[0, :3, 3]) @ stage.cameras[0, :3, :3] for stage in (before, after)
        )
        return float(np.vdot(was, now) / np.vdot(was, was))

    def follow(self, stage: Stage, growth: float) -> Stage:
        """Move the landmarks after the cameras."""
        self.inverse_depth /= growth
        stage = stage._replace(inverse_depth=self.inverse_depth)
        for kind in _occupied(self.kinds):
            if growth != 1.0:
                kind.rescale(growth)
            kind.refine(stage)
        return stage

    def review(self, stage: Stage) -> None:
        """After a solve: drop outliers, and judge whether the newest view adds anything."""
        for kind in _occupied(self.kinds):
            kind.reject()
        newest = len(self.views) - 1
        marks = self.points.marks[self.points.last_views == newest]
        known = marks["params"][marks["sigma"] < 0.3 * self.inverse_depth, 2]
        if len(known) >= 5 and not self.assumes_depth(stage.cameras):
            self.inverse_depth = max(float(np.median(known)), 0.02 if self._is_metric else 0.0005)
        if len(marks):
            self.depth_error = float(np.sort(marks["sigma"] / marks["params"][:, 2])[len(marks) // 4])
        if newest > 0:
            self._judge(stage.cameras)

    def _judge(self, cameras: Array) -> None:
        view, newest = self.views[-1], len(self.views) - 1
        keepers = np.array([other.is_worth_keeping for other in self.views[:-1]] + [False])
        motion = invert(cameras[2 * np.flatnonzero(keepers)[-1]]) @ cameras[-2]
        turned = np.trace(motion[:3, :3]) < 1 + 2 * np.cos(NEW_VIEW_TURN)
        view.has_moved = turned or np.linalg.norm(motion[:3, 3]) * self.inverse_depth > NEW_VIEW_PARALLAX
        anchored = in_view = 0
        for kind in self.kinds:
            visible = kind.last_views == newest
            anchored += int((np.bincount(kind.owners, keepers[kind.sights["view"]])[visible] > 0).sum())
            in_view += int(visible.sum())
        view.is_worth_keeping = bool(view.has_moved or anchored < NEW_VIEW_OVERLAP * in_view)

    def image_motion(self) -> float:
        """The angle within which the stillest third of the points have stayed since the view before the newest."""
        then, now = (self.points.seen_in(len(self.views) - age) for age in (2, 1))
        _, i, j = np.intersect1d(self.points.owners[then], self.points.owners[now], True, return_indices=True)
        rays = self.points.sights["data"][:, :2]
        return (
            float(np.sort(np.linalg.norm(rays[now[j]] - rays[then[i]], axis=1))[len(i) // 3]) if len(i) >= 5 else np.inf
        )

    def followed(self, placed: bool = True) -> int:
        """How many landmarks tie the newest view to earlier ones; or, not yet `placed`, may soon."""
        newest = len(self.views) - 1
        return sum(
            int((kind.marks["placed"] >= placed)[(kind.last_views == newest) & (kind.first_views < newest)].sum())
            for kind in self.kinds
        )

    def remove(self, index: int, values: Values) -> VisualFactor | None:
        """Take a view out. If it was worth keeping, the landmarks first seen in it leave too, as a factor."""
        stage, factor = self.stage(values), None
        if self.views[index].is_worth_keeping:
            leaving = [kind.take(self._leaving(kind, index)) for kind in self.kinds]
            if any(len(kind.marks) for kind in leaving):
                factor = self._factor(stage, leaving, False)
        for kind in self.kinds:
            kind.remove_view(index, stage.cameras)
        del self.views[index]
        return factor

    def _leaving(self, kind: Landmarks, index: int) -> Array:
        """Which observations leave with a view. Each is used once, so a track that goes on is split in two.

        It keeps every other one of its latest observations: the two parts overlap in time, and neither the chain of
        views nor the landmark's depth is broken.
        """
        age, is_alive = len(self.views) - 1 - kind.sights["view"], kind.last_views == len(self.views) - 1
        goes_on = is_alive[kind.owners] & (age % 2 == 0) & (age < 6)
        # Ended tracks that began earlier go too: they may be all that ties this view, and later ones, to the past.
        is_seen = np.bincount(kind.owners, kind.sights["view"] == index, len(kind.marks)) > 0
        leaves = ((kind.first_views == index) | (is_seen & ~is_alive)) & (kind.marks["placed"] > 0)
        return leaves[kind.owners] & ~goes_on


def _occupied(kinds: list[Landmarks]) -> list[Landmarks]:
    return [kind for kind in kinds if len(kind.marks)]


def _symmetric(system: Array, index: Array) -> tuple[Array, Array]:
    """The Hessian and gradient of some variables, from an upper triangle with the gradient as its last column."""
    upper = np.triu(system.take(index, 0).take(index, 1))
    hessian = upper + upper.T
    np.fill_diagonal(hessian, upper.diagonal())
    return hessian, system[index, -1]
