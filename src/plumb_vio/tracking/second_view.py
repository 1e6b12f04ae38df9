"""What gives a keyframe's features their second observation: the right image, the depth image, or nothing."""

from collections.abc import Callable
from functools import cached_property

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.alignment import warped_depth
from plumb_vio.records import Array, Frame
from plumb_vio.settings.tracker import TrackerSettings
from plumb_vio.tracking.depth import line_observations, point_observations
from plumb_vio.tracking.lines.tracker import LineObservations, RightLineImage
from plumb_vio.tracking.points.tracker import PointObservations, PointTracker
from plumb_vio.tracking.pyramid import Pyramid, line_pyramid, pyramid
from plumb_vio.tracking.stereo_geometry import StereoGeometry


class SecondView:
    """No second view. `is_missing` says that the rig has one, but this frame came without it."""

    def __init__(self, is_missing: bool = False) -> None:
        self.is_missing = is_missing

    def right_image(self) -> RightLineImage | None:
        """For the line tracker, which matches its lines as it fits them."""
        return None

    def complete_points(self, seen: PointObservations, points: PointTracker, left: Pyramid) -> None:
        """Fill in the second camera's rays and weights."""

    def complete_lines(self, seen: LineObservations) -> None:
        """Fill in the second camera's rays and weights, unless the line tracker has."""


class RightImage(SecondView):
    def __init__(self, image: Array, geometry: StereoGeometry) -> None:
        super().__init__()
        self._geometry = geometry
        self._image = image

    @cached_property
    def _pyramid(self) -> Pyramid:
        return pyramid(self._image)

    def right_image(self) -> RightLineImage:
        return RightLineImage(line_pyramid(self._image, self._pyramid), self._geometry)

    def complete_points(self, seen: PointObservations, points: PointTracker, left: Pyramid) -> None:
        seen.rays[:, 1], seen.weights[:, 1] = points.match_right(left, self._pyramid, self._geometry)


class DepthImage(SecondView):
    def __init__(self, depth: Array, warp: Array | None, camera: Camera, sigma: float) -> None:
        super().__init__()
        self._raw = depth
        self._warp = warp
        self._camera = camera
        self._sigma = sigma

    @cached_property
    def _depth(self) -> Array:
        return warped_depth(self._raw, self._warp)

    def complete_points(self, seen: PointObservations, points: PointTracker, left: Pyramid) -> None:
        seen.rays[:, 1], seen.weights[:, 1] = point_observations(
            self._depth, points.pixels, seen.rays[:, 0], self._sigma
        )

    def complete_lines(self, seen: LineObservations) -> None:
        seen.rays[:, 1], seen.weights[:, 1] = line_observations(
            self._depth, self._camera, seen.rays[:, 0], seen.weights[:, 0], self._sigma
        )


def second_view_reader(
    rig: Rig, settings: TrackerSettings, geometry: StereoGeometry
) -> Callable[[Frame, Array | None], SecondView]:
    """Chooses once, from the rig, what to take from each frame. The reader is also given `Features.depth_warp`."""
    missing = SecondView(is_missing=True)

    def right(frame: Frame, depth_warp: Array | None) -> SecondView:
        return missing if frame.right is None else RightImage(frame.right, geometry)

    def depth(frame: Frame, depth_warp: Array | None) -> SecondView:
        return (
            missing
            if frame.depth is None
            else DepthImage(frame.depth, depth_warp, rig.cameras[0], settings.depth_sigma_m)
        )

    def nothing(frame: Frame, depth_warp: Array | None) -> SecondView:
        return SecondView()

    return {"stereo": right, "rgbd": depth, "mono": nothing}[rig.mode]
