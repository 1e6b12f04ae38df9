"""Gathers what the stages give into the result of a run. Only the poses grow with its length."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from plumb_vio import __version__
from plumb_vio.calibration.intrinsics import refined_rig
from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.monitor import VOIDING
from plumb_vio.errors import Fault, InputError, NoPoseError
from plumb_vio.evaluation.accuracy import Accuracy, score_trajectory
from plumb_vio.mapping.dense.occupancy import Grid
from plumb_vio.mapping.dense.pictures import grid_picture, surface_picture, view_picture
from plumb_vio.mapping.dense.surface import ColouredMesh, surface_ply
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.outputs.folder import MAP
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.outputs.result import Details, Result
from plumb_vio.outputs.room import grid_files
from plumb_vio.outputs.shapes import plane_entries
from plumb_vio.recordings import Recording
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Correction, Keyframe, Planes, State
from plumb_vio.settings import Settings
from plumb_vio.structure.shapes import Landmarks, Mesh

_NOT_WHY_THERE_IS_NO_POSE = (
    "map_not_located",
    "no_imu",
    "truth_unreadable",
    "up_to_scale",
    "lens_guessed",
    "rows_shuffled",
    "stamp_unit",
    "stamps_assumed",
)


class Collector:
    """`on_fault` is called with each fault as it comes, and `on_frame` for each image."""

    def __init__(
        self,
        rig: Rig,
        settings: Settings,
        recording: Recording | None = None,
        on_fault: Callable[[Fault], object] = lambda fault: None,
        on_frame: Callable[[], object] = lambda: None,
    ) -> None:
        self.name = recording.name if recording else "live"
        self._rig = rig
        self._settings = settings
        self._recording = recording
        self._on_fault = on_fault
        self._on_frame = on_frame
        self._calibration_origins = dict(recording.calibration_origins) if recording else {}
        self._poses = PoseLog()
        self._keyframe: Keyframe | None = None
        self._frames = 0
        self._first_frame_ns = 0
        self._loop_rows: list[int] = []  # for each loop, the pose at which it was closed
        self._warnings: dict[str, dict[str, Any]] = {}
        self._cpu_s: dict[str, float] = {}
        self._picture: Array | None = None
        self._next_picture = 0
        self._mesh = Mesh(np.zeros((0, 3)), np.zeros((0, 3), np.int64), np.zeros(0, np.int64))
        self._landmarks = Landmarks(np.zeros((0, 3)), np.zeros((0, 2, 3)))
        self._planes: Planes | None = None
        self._map_pictures: dict[str, Array] = {}
        self._surfels: Surfels | None = None
        self._encoded_files: dict[str, bytes] = {}
        self.add_faults(recording.faults if recording else ())

    @property
    def has_poses(self) -> bool:
        return len(self._poses) > 0

    @property
    def wants_picture(self) -> bool:
        """True ever more rarely, so that the picture kept is from the second half of a run of any length."""
        return self._frames >= self._next_picture

    def add_frame(self, stamp_ns: int) -> None:
        """Counts an image, whether or not it got a pose."""
        if self._frames == 0:
            self._first_frame_ns = stamp_ns
        self._frames += 1
        self._on_frame()

    def add_state(self, state: State) -> None:
        self._poses.add_state(state)

    def add_keyframe(self, keyframe: Keyframe) -> None:
        self._poses.add_keyframe(keyframe)
        self._keyframe = keyframe

    def add_correction(self, correction: Correction) -> None:
        """The latest takes the place of the one before."""
        self._poses.add_correction(correction)
        rows = self._loop_rows[: correction.loops]
        self._loop_rows = rows + [max(len(self._poses) - 1, 0)] * (correction.loops - len(rows))

    def add_picture(self, bgr: Array) -> None:
        self._picture = bgr
        self._next_picture = 2 * self._frames + 1

    def add_faults(self, faults: Iterable[Fault], echo: bool = True) -> None:
        """Keeps the first message of each code, and how often the code came."""
        for fault in faults:
            first = {"code": fault.code, "message": fault.message, "count": 0}
            self._warnings.setdefault(fault.code, first)["count"] += 1
            if echo and not fault.is_repeat:
                self._on_fault(fault)

    def add_calibration_origins(self, origins: Mapping[str, str]) -> None:
        """For a run without a recording: see `Calibration.origins_for`."""
        self._calibration_origins = dict(origins)

    def add_map(self, mesh: Mesh | None, planes: Planes | None, landmarks: Landmarks | None) -> None:
        """The latest of each takes the place of the one before."""
        self._mesh = mesh or self._mesh
        self._planes = planes or self._planes
        self._landmarks = landmarks or self._landmarks

    def add_dense(
        self, surfels: Surfels, octomap: bytes, grid: Grid | None = None, surface: ColouredMesh | None = None
    ) -> None:
        """`octomap` is the whole of a .bt file."""
        self._surfels = surfels
        self.add_file("occupancy.bt", octomap)
        if surface is not None:
            self.add_file("surface.ply", surface_ply(surface))
        if surface is not None and len(surface.triangles):
            self._map_pictures["The fused surface, from above"] = surface_picture(surface)
            if self.has_poses:
                cameras = self._poses.trajectory().world_T_body @ self._refined_rig().body_T_cameras[0]
                self._map_pictures["The fused surface, from the camera's path"] = view_picture(surface, cameras)
        if grid is not None:
            for name, content in grid_files(grid).items():
                self.add_file(name, content)
            self._map_pictures["The occupancy grid: white is free, black occupied, grey unknown"] = grid_picture(grid)

    def add_saved_map(self, data: bytes) -> None:
        self.add_file(MAP, data)

    def add_file(self, name: str, content: bytes | str) -> None:
        """A file that a stage encodes itself. Its name belongs in one of the lists in `folder.py`."""
        if content:
            self._encoded_files[name] = content.encode() if isinstance(content, str) else content

    def add_cpu(self, cpu_s: Mapping[str, float]) -> None:
        """The total so far of each of these stages."""
        self._cpu_s |= cpu_s

    def result(self) -> Result:
        odometry = self._poses.odometry()
        trajectory = self._poses.trajectory()
        states = self._poses.states()
        scores = self._scores({"odometry": odometry, "trajectory": trajectory})
        calibrations: Sequence[str] = self._recording.calibrations if self._recording else ()
        return Result(
            odometry=odometry,
            trajectory=trajectory,
            states=states,
            mesh=self._mesh,
            landmarks=self._landmarks,
            planes=plane_entries(self._planes),
            surfels=self._surfels,
            rig=self._refined_rig(),
            settings=self._settings,
            summary=self._summary(states, scores),
            _details=Details(
                scores, self._loop_rows, self._picture, self._encoded_files, tuple(calibrations), self._map_pictures
            ),
        )

    def no_pose_error(self) -> NoPoseError:
        warnings = [each for each in self._warnings.values() if each["code"] not in _NOT_WHY_THERE_IS_NO_POSE]
        reason = "It needs a second of sharp, textured images, and with one camera, motion."
        if warnings:
            likeliest = min(warnings, key=lambda warning: warning["code"] not in VOIDING)
            reason = f"[{likeliest['code']}] {likeliest['message']}"
        return NoPoseError(f"No pose could be estimated from {self._frames} frames. {reason}")

    def _refined_rig(self) -> Rig:
        last = self._keyframe
        return refined_rig(self._rig, last) if last else self._rig

    def _scores(self, poses: dict[str, Trajectory]) -> dict[str, Accuracy]:
        if self._recording is None or self._recording.truth is None or not self.has_poses:
            return {}
        truth = self._recording.truth
        try:
            return {name: score_trajectory(path, truth, self._rig.is_metric) for name, path in poses.items()}
        except InputError:  # the truth does not cover this part of the recording
            return {}

    def _first_pose_s(self, states: Array) -> float | None:
        if not len(states):
            return None
        if not self._frames:
            return 0.0
        waited_s = (int(states["stamp_ns"][0]) - self._first_frame_ns) / 1e9 - self._rig.time_shift_s
        return round(max(waited_s, 0.0), 3)

    def _summary(self, states: Array, scores: dict[str, Accuracy]) -> dict[str, Any]:
        frames = max(self._frames, len(states))
        last = self._keyframe
        imu_T_camera = self._recording.imu_T_camera if self._recording else None
        statuses = Counter(states["status"].tolist())
        return {
            "version": __version__,
            "recording": self.name,
            "input": dict(self._recording.input) if self._recording else None,
            "cameras": self._rig.mode,
            "imu": self._rig.has_imu,
            "metric": self._rig.is_metric,
            "imu_T_camera": None if imu_T_camera is None else imu_T_camera.tolist(),
            "calibration_sources": self._calibration_origins,
            "not_used": list(self._recording.not_used) if self._recording else [],
            "frames": frames,
            "poses": len(states),
            "poses_not_estimated": statuses["lost"],
            "poses_by_status": dict(statuses),
            "first_pose_s": self._first_pose_s(states),
            "resets": int(last.resets) if last else 0,
            "loops": len(self._loop_rows),
            "prior_rebuilds": int(last.prior_rebuilds) if last else 0,
            "time_shift_s": float(self._refined_rig().time_shift_s),
            "points": len(self._landmarks.points),
            "lines": len(self._landmarks.lines),
            "triangles": len(self._mesh.triangles),
            "planes": len(self._planes.ids) if self._planes else 0,
            "surfels": len(self._surfels or ()),
            "warnings": list(self._warnings.values()),
            "cpu_ms_per_frame": {stage: round(1e3 * s / max(frames, 1), 3) for stage, s in self._cpu_s.items()},
            "accuracy": {name: score.figures() for name, score in scores.items()},
            "settings": self._settings.model_dump(mode="json"),
        }
