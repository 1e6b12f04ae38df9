"""Shows a run as it goes in Rerun, or writes the same into an .rrd file. Rerun is the extra `view`."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.files import check_writable, one_line
from plumb_vio.geometry.transforms import split_scale
from plumb_vio.pipeline import Pipeline, Step
from plumb_vio.records import Array, Correction
from plumb_vio.structure.shapes import plane_colours
from plumb_vio.tracking.drawing import draw_tracks

_PATH_PIECE = 100  # poses; a finished piece is not sent again until a loop moves it
_MAP_EVERY_NS = 1_000_000_000
_DENSE_EVERY_NS = 10_000_000_000
_MOST_SURFELS = 300_000
_PATH_COLOUR = (230, 60, 40)


class Viewer:
    """Everything is shown in the map's frame, on the recording's clock."""

    def __init__(self, rig: Rig, opens_window: bool, path: Path | None) -> None:
        try:
            import rerun
        except ImportError as error:
            raise InputError("--view and --rrd need Rerun. Install it with: pip install '.[view]'") from error
        self._rerun = rerun
        self._rig = rig
        self._stream = rerun.RecordingStream("plumb-vio")
        self._connect(opens_window, path)
        self._correction = Correction()
        self._stamps_ns: list[int] = []
        self._positions: list[Array] = []  # in the odometry's world
        self._first_ns: int | None = None
        self._sent_ns: dict[str, int] = {}
        camera = rig.cameras[0]
        lens = rerun.Pinhole(
            resolution=[camera.width, camera.height],
            focal_length=camera.focal_px,
            principal_point=camera.intrinsics[2:],
            image_plane_distance=0.2,
        )
        self._stream.log("map", rerun.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
        self._stream.log("map/camera/image", lens, static=True)

    def show(self, pipeline: Pipeline, step: Step) -> None:
        stamp_ns = step.frame.stamp_ns
        self._first_ns = stamp_ns if self._first_ns is None else self._first_ns
        self._stream.set_time("time", duration=(stamp_ns - self._first_ns) / 1e9)
        if step.features.is_keyframe:
            jpeg = cv2.imencode(".jpg", draw_tracks(step.frame.left, step.features, self._rig.cameras[0]))[1]
            self._stream.log(
                "map/camera/image", self._rerun.EncodedImage(contents=jpeg.tobytes(), media_type="image/jpeg")
            )
        if step.correction:
            self._follow(step.correction)
        if step.state:
            self._show_pose(step.state.stamp_ns, step.state.world_T_body)
        if step.keyframe:
            self._every(_MAP_EVERY_NS, "mesh", stamp_ns, lambda: self._show_mesh(pipeline))
            self._every(_DENSE_EVERY_NS, "dense", stamp_ns, lambda: self._show_dense(pipeline))

    def finish(self, pipeline: Pipeline) -> None:
        if pipeline.loop_closer:
            self._follow(pipeline.loop_closer.correction(), is_final=True)
        self._show_mesh(pipeline)
        self._show_dense(pipeline)
        self._stream.disconnect()

    def _connect(self, opens_window: bool, path: Path | None) -> None:
        sinks: list[object] = []
        if opens_window and sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
            raise InputError(
                "--view needs a display, and there is none. Write a file with --rrd FILE, and open it elsewhere."
            )
        if path is not None:
            if os.path.lexists(path):
                raise InputError(f"{path} exists already. Remove it, or give --rrd another name.")
            check_writable(path.absolute().parent)
            sinks.append(self._rerun.FileSink(path))
        try:
            if opens_window:
                self._stream.spawn(connect=False)
                sinks.append(self._rerun.GrpcSink())
            self._stream.set_sinks(*sinks)  # type: ignore[arg-type]
        except RuntimeError as error:
            raise InputError(f"Rerun cannot start ({one_line(error)}). Write a file with --rrd FILE alone.") from error

    def _every(self, period_ns: int, name: str, stamp_ns: int, show: Callable[[], None]) -> None:
        if name not in self._sent_ns or abs(stamp_ns - self._sent_ns[name]) >= period_ns:
            self._sent_ns[name] = stamp_ns
            show()

    def _follow(self, correction: Correction, is_final: bool = False) -> None:
        has_closed = correction.loops != self._correction.loops
        self._correction = correction
        if has_closed or is_final:
            for start in range(0, len(self._positions), _PATH_PIECE):
                self._show_path(start)

    def _show_pose(self, stamp_ns: int, world_T_body: Array) -> None:
        self._stamps_ns.append(stamp_ns)
        self._positions.append(world_T_body[:, 3].copy())
        self._show_path((len(self._positions) - 1) // _PATH_PIECE * _PATH_PIECE)
        poses, _ = split_scale(self._correction.at(np.array([stamp_ns])) @ world_T_body @ self._rig.body_T_cameras[0])
        self._stream.log("map/camera", self._rerun.Transform3D(translation=poses[0, :3, 3], mat3x3=poses[0, :3, :3]))

    def _show_path(self, start: int) -> None:
        rows = slice(max(start - 1, 0), start + _PATH_PIECE)
        moves = self._correction.at(np.array(self._stamps_ns[rows]))
        points = np.einsum("nij,nj->ni", moves[:, :3], np.array(self._positions[rows]))
        self._stream.log(f"map/path/{start // _PATH_PIECE}", self._rerun.LineStrips3D([points], colors=_PATH_COLOUR))

    def _show_mesh(self, pipeline: Pipeline) -> None:
        mesh = pipeline.mesh_detector.mesh()
        landmarks = pipeline.mesh_detector.landmarks()
        self._stream.log("map/points", self._rerun.Points3D(landmarks.points))
        self._stream.log("map/lines", self._rerun.LineStrips3D(list(landmarks.lines)))
        if len(mesh.triangles):
            colours = plane_colours(np.repeat(mesh.plane_ids, 3))
            corners = mesh.vertices[mesh.triangles.ravel()]
            self._stream.log("map/mesh", self._rerun.Mesh3D(vertex_positions=corners, vertex_colors=colours))

    def _show_dense(self, pipeline: Pipeline) -> None:
        if pipeline.dense_mapper:
            surfels = pipeline.dense_mapper.surfels()
            rows = slice(None, None, len(surfels) // _MOST_SURFELS + 1)
            points = self._rerun.Points3D(
                surfels.positions[rows], colors=surfels.colours[rows], radii=surfels.radii_m[rows]
            )
            self._stream.log("map/dense", points)
