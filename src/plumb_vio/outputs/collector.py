"""Gathers what the stages give, and writes the files of a run. Only the poses grow with its length."""

import json
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from plumb_vio import __version__
from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.monitor import VOIDING
from plumb_vio.errors import Fault, InputError, NoPoseError
from plumb_vio.evaluation.accuracy import Accuracy, score_trajectory
from plumb_vio.files import atomic_write, check_writable
from plumb_vio.mapping.dense.surfels import Surfels, dense_ply
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.outputs.report import report_page, scene_arrays, sensors_in_words
from plumb_vio.outputs.shapes import landmarks_ply, mesh_ply, plane_entries
from plumb_vio.recordings import Recording
from plumb_vio.recordings.trajectory import Trajectory, write_tum
from plumb_vio.records import Array, Correction, Keyframe, Planes, State
from plumb_vio.settings import Settings
from plumb_vio.structure.shapes import Landmarks, Mesh
from plumb_vio.warm_up import stages_of

_NO_CAUSE = ("map_not_located", "no_imu", "truth_unreadable", "up_to_scale")  # of there being no pose


class Collector:
    def __init__(self, out: Path, rig: Rig, settings: Settings, recording: Recording | None = None) -> None:
        check_writable(out)
        self._out, self._rig, self._settings, self._recording = out, rig, settings, recording
        self._poses = PoseLog()
        self._keyframe: Keyframe | None = None
        self._frames = self._first_frame_ns = 0
        self._loop_rows: list[int] = []  # for each loop, the pose at which it was closed
        self._progress: tqdm[Any] | None = None
        self._warnings: dict[str, dict[str, Any]] = {}
        self._cpu_s: dict[str, float] = {}
        self._picture: Array | None = None
        self._next_picture = 0
        self._mesh = Mesh(np.zeros((0, 3)), np.zeros((0, 3), np.int64), np.zeros(0, np.int64))
        self._landmarks = Landmarks(np.zeros((0, 3)), np.zeros((0, 2, 3)))
        self._planes: Planes | None = None
        self._surfels: Surfels | None = None
        self._octomap = self._saved_map = b""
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
        if self._progress is None:
            self._first_frame_ns = stamp_ns
            total = self._recording.frame_count if self._recording else None
            self._progress = tqdm(total=total, unit=" frames", disable=None if total else True, leave=False)
        self._frames += 1
        self._progress.update()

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
        self._picture, self._next_picture = bgr, 2 * self._frames + 1

    def add_faults(self, faults: Iterable[Fault], echo: bool = True) -> None:
        """Keeps the first message of each code, and how often the code came."""
        for fault in faults:
            if echo and not fault.is_repeat:
                tqdm.write(f"warning: {fault}", file=sys.stderr)
            first = {"code": fault.code, "message": fault.message, "count": 0}
            self._warnings.setdefault(fault.code, first)["count"] += 1

    def add_map(self, mesh: Mesh | None, planes: Planes | None, landmarks: Landmarks | None) -> None:
        """The latest of each takes the place of the one before."""
        self._mesh, self._planes = mesh or self._mesh, planes or self._planes
        self._landmarks = landmarks or self._landmarks

    def add_dense(self, surfels: Surfels, octomap: bytes) -> None:
        """`octomap` is the whole of a .bt file."""
        self._surfels, self._octomap = surfels, octomap

    def add_saved_map(self, data: bytes) -> None:
        self._saved_map = data

    def add_cpu(self, cpu_s: Mapping[str, float]) -> None:
        """The total so far of each of these stages."""
        self._cpu_s |= cpu_s

    def close(self) -> None:
        if self._progress is not None:
            self._progress.close()

    def write(self) -> dict[str, Any]:
        """Writes every file, the poses first, and returns the summary."""
        out, poses = self._out, {"odometry": self._poses.odometry(), "trajectory": self._poses.trajectory()}
        if self.has_poses:  # a run that came to nothing must not cost an earlier one its results
            self._write_results(poses)
        scores = self._scores(poses)
        summary = self._summary(poses["odometry"], scores)
        atomic_write(out / "summary.json", json.dumps(summary, indent=1) + "\n")
        scene = scene_arrays(self._mesh, self._landmarks, self._surfels, poses["trajectory"], self._loop_rows)
        atomic_write(out / "report.html", report_page(summary, poses, scores, scene, self._picture))
        return summary

    def no_pose_error(self) -> NoPoseError:
        causes_first = sorted(self._warnings.values(), key=lambda warning: warning["code"] not in VOIDING)
        faults = [f"[{each['code']}] {each['message']}" for each in causes_first if each["code"] not in _NO_CAUSE]
        reason = faults[0] if faults else "It needs a second of sharp, textured images, and with one camera, motion."
        return NoPoseError(f"No pose could be estimated from {self._frames} frames. {reason}")

    def _write_results(self, poses: dict[str, Trajectory]) -> None:
        out = self._out
        for name, trajectory in poses.items():
            write_tum(out / f"{name}.tum", trajectory)
        self._write_saved_map()
        self._write_dense()
        if self._planes is not None or not (out / "mesh.ply").exists():  # an interruption may have come first
            atomic_write(out / "mesh.ply", mesh_ply(self._mesh))
            atomic_write(out / "landmarks.ply", landmarks_ply(self._landmarks))
            atomic_write(out / "planes.json", json.dumps(plane_entries(self._planes), indent=1) + "\n")
        atomic_write(out / "calibration.yaml", kalibr_text(self._refined_rig()))

    def _write_saved_map(self) -> None:
        """A map that an earlier run left is in another frame, but too dear to remove: it is set aside."""
        path, settings = self._out / "map.plumb", self._settings.map
        is_loaded = _is_same_file(path, settings.load)
        if is_loaded and not settings.extend:
            return
        if self._saved_map:
            atomic_write(path, self._saved_map)
        elif path.is_file() and not (is_loaded or _is_same_file(path, settings.save)):
            aside = path.replace(path.with_name("earlier-map.plumb"))
            print(f"This run made no map. That of an earlier run is now {aside}.", file=sys.stderr)

    def _write_dense(self) -> None:
        contents = {"dense.ply": self._surfels is not None and dense_ply(self._surfels), "occupancy.bt": self._octomap}
        for name, content in contents.items():
            if content:
                atomic_write(self._out / name, content)
            elif "dense" not in stages_of(self._rig, self._settings):  # an earlier run's would mislead
                (self._out / name).unlink(missing_ok=True)

    def _refined_rig(self) -> Rig:
        last = self._keyframe
        return self._rig.refined(last.body_T_camera, last.time_shift_s) if last else self._rig

    def _scores(self, poses: dict[str, Trajectory]) -> dict[str, Accuracy]:
        if self._recording is None or self._recording.truth is None or not self.has_poses:
            return {}
        truth, is_metric = self._recording.truth, self._rig.is_metric
        try:
            return {name: score_trajectory(trajectory, truth, is_metric) for name, trajectory in poses.items()}
        except InputError:  # the truth does not cover this part of the recording
            return {}

    def _summary(self, odometry: Trajectory, scores: dict[str, Accuracy]) -> dict[str, Any]:
        frames, last = max(self._frames, len(self._poses)), self._keyframe
        imu_T_camera, first_pose_s = self._recording.imu_T_camera if self._recording else None, None
        if self.has_poses:
            waited_s = (int(odometry.stamps_ns[0]) - self._first_frame_ns) / 1e9 - self._rig.time_shift_s
            first_pose_s = round(max(waited_s, 0.0), 3) if self._frames else 0.0
        return {
            "version": __version__,
            "recording": self._recording.name if self._recording else "live",
            "cameras": self._rig.mode,
            "imu": self._rig.has_imu,
            "metric": self._rig.is_metric,
            "imu_T_camera": None if imu_T_camera is None else imu_T_camera.tolist(),
            "frames": frames,
            "poses": len(self._poses),
            "first_pose_s": first_pose_s,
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


def _is_same_file(path: Path, name: str) -> bool:
    return bool(name) and Path(name).expanduser().resolve() == path.resolve()


@contextmanager
def collecting(out: Path, rig: Rig, settings: Settings, recording: Recording | None = None) -> Iterator[Collector]:
    """Writes the files however the block ends. One without a pose leaves an earlier run's results as they are."""
    collector = Collector(out, rig, settings, recording)
    try:
        yield collector
    except BaseException as error:
        collector.close()
        if not collector.has_poses:
            raise
        if isinstance(error, InputError):
            collector.add_faults([Fault("input_broken", str(error))], echo=False)
        elif isinstance(error, KeyboardInterrupt):
            print("Interrupted. Keeping what was computed.", file=sys.stderr)
        _write(collector, out)
        if not isinstance(error, KeyboardInterrupt):
            raise
    else:
        collector.close()
        _write(collector, out)
        if not collector.has_poses:
            raise collector.no_pose_error()


def _write(collector: Collector, out: Path) -> None:
    with deferred_interrupt():
        summary = collector.write()
    if collector.has_poses:
        errors = [f"{figures['ate_m']:.3f} m in {name}.tum" for name, figures in summary["accuracy"].items()]
        scored = f"; ATE {', '.join(errors)}{'' if summary['metric'] else ', with scale aligned'}" if errors else ""
        print(f"{summary['poses']} poses from {summary['frames']} frames ({sensors_in_words(summary)}){scored}")
        print(f"Report: {(out / 'report.html').absolute()}")


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM only set the event, so that nothing is left half done. A second one interrupts."""
    asked = threading.Event()

    def note(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    earlier = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
