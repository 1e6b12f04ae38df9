"""The method, in one process. Each ROS node wraps one of these stages, so both run the same code.

1. The **preintegrator** turns raw IMU samples into increments of rotation and velocity.
2. The **tracker** follows corners and lines from where the gyro predicts them, and chooses keyframes.
3. The **smoother** fits a window of keyframes to increments, landmarks and planes, and gives each frame a state.
4. The **mesh detector** joins each keyframe's landmarks into triangles and finds the planes among them, which the
   smoother uses from the next keyframe on.
5. The **loop closer** recognizes places, and says how the smoother's drifting world lies in the map. The maps follow
   that correction; the odometry never does.
6. The **dense mapper** fuses depth, from a depth camera or the stereo pair, into surfels, a surface and occupancy.

Stereo, RGB-D and one camera, with an IMU or without, all take this path. The rig says which it is.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from plumb_vio.calibration.intrinsics import refined_rig
from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.alignment import with_warped_depth
from plumb_vio.errors import Fault
from plumb_vio.inertial.order import FrameQueue
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.records import Correction, Features, Frame, ImuSamples, Keyframe, State, WheelSamples
from plumb_vio.settings import Settings
from plumb_vio.smoothing.factors.user import MakeFactor
from plumb_vio.smoothing.smoother import Smoother
from plumb_vio.structure.detector import MeshDetector
from plumb_vio.tracking.tracker import Tracker
from plumb_vio.warm_up import needs_dense_mapper, needs_loop_closer, stages_of


@dataclass(frozen=True)
class Step:
    frame: Frame
    features: Features
    state: State | None  # None until the smoother has started
    keyframe: Keyframe | None
    correction: Correction | None  # when it has changed
    live_state: State | None = None  # as the `visual_odometry` topic has it: a keyframe's is from before its fit


class Pipeline:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._rig = rig
        self.preintegrator = Preintegrator(rig, settings)
        self.tracker = Tracker(rig, settings)
        self.smoother = Smoother(rig, settings)
        self.mesh_detector = MeshDetector(rig, settings)
        self.loop_closer = LoopCloser(rig, settings) if needs_loop_closer(settings) else None
        self.dense_mapper = DenseMapper(rig, settings) if needs_dense_mapper(rig, settings) else None
        self.cpu_s = dict.fromkeys(stages_of(rig, settings), 0.0)
        self._has_imu = rig.has_imu
        self._waiting = FrameQueue()

    def add(self, message: ImuSamples | WheelSamples | Frame) -> list[Step]:
        """Take the sensors' next message, and process every frame that the IMU has caught up with."""
        if isinstance(message, Frame):
            self._waiting.append(message)
        elif isinstance(message, WheelSamples):
            self.smoother.add_wheels(message)
        elif self._has_imu:
            with self._timed("preintegrator"):
                increments = self.preintegrator.add(message)
                self.tracker.add_increments(increments)
                self.smoother.add_increments(increments)
        return [self._step(frame) for frame in self._waiting.due(self._ready)]

    def add_factor(self, stamps_ns: int | Sequence[int], make_factor: MakeFactor) -> None:
        """Add a GTSAM factor on the body's pose at one stamp or several. `make_factor` is given a key for each."""
        self.smoother.add_factor(np.atleast_1d(stamps_ns).tolist(), make_factor)

    def finish(self) -> list[Step]:
        """Process the frames that still wait, and adjust the whole map."""
        steps = [self._step(frame) for frame in self._waiting.due()]
        if self.loop_closer:
            with self._timed("loops"):
                correction = self.loop_closer.finish()
            self._follow(correction)
        self.mesh_detector.finish()
        if self.dense_mapper:
            self.dense_mapper.finish()
            self.dense_mapper.set_planes(self.mesh_detector.planes())
        return steps

    def map_bytes(self) -> bytes:
        """The whole of `map.plumb`, with the mesh and the dense map. Empty without a loop closer."""
        stages = self.mesh_detector, self.dense_mapper
        return self.loop_closer.map_bytes(stage.map_part() for stage in stages if stage) if self.loop_closer else b""

    def _step(self, frame: Frame) -> Step:
        with self._timed("tracker"):
            features = self.tracker.track(frame)
        with self._timed("smoother"):
            state, keyframe = self.smoother.update(features)
        if keyframe and state:
            with self._timed("tracker"):
                self.tracker.refine(refined_rig(self._rig, keyframe, fit_distortion=False), state.gyro_bias)
        if keyframe:
            with self._timed("mesh"):
                if planes := self.mesh_detector.add(keyframe, frame.labels):
                    self.smoother.add_planes(planes)
        correction = None
        if keyframe and self.loop_closer:
            with self._timed("loops"):
                correction = self.loop_closer.add(frame, features, keyframe)
            if correction:
                self._follow(correction)
        if self.dense_mapper:
            with self._timed("dense"):
                self.dense_mapper.add(with_warped_depth(frame, features.depth_warp), state, keyframe)
        return Step(frame, features, state, keyframe, correction, self.smoother.live_state)

    def _follow(self, correction: Correction) -> None:
        with self._timed("mesh"):
            self.mesh_detector.correct(correction)
        if self.dense_mapper:
            with self._timed("dense"):
                self.dense_mapper.correct(correction)

    def drain_faults(self) -> list[Fault]:
        odometry = self.preintegrator, self.tracker, self.smoother
        maps = self.mesh_detector, self.loop_closer, self.dense_mapper
        return [fault for stage in (*odometry, *maps) if stage for fault in stage.faults.drain()]

    def _ready(self, stamp_ns: int) -> bool:
        return self.tracker.ready(stamp_ns) and self.smoother.ready(stamp_ns)

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        started = time.thread_time()
        yield
        self.cpu_s[stage] += time.thread_time() - started
