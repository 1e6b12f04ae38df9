"""The method, in one process. Each ROS node wraps one of these stages, so both run the same code.

1. The **preintegrator** turns raw IMU samples into increments of rotation and velocity.
2. The **tracker** follows corners and lines from where the gyro predicts them, and chooses keyframes.
3. The **smoother** fits a window of keyframes to increments, landmarks and planes, and gives each frame a state.
4. The **mesh detector** joins each keyframe's landmarks into triangles and finds the planes among them, which the
   smoother uses from the next keyframe on.
"""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.records import Features, Frame, ImuSamples, Keyframe, State
from plumb_vio.settings import Settings
from plumb_vio.smoothing.smoother import Smoother
from plumb_vio.structure.detector import MeshDetector
from plumb_vio.tracking.tracker import Tracker
from plumb_vio.warm_up import STAGES

MOST_WAITING = 30  # frames; beyond this one goes ahead without the IMU


@dataclass(frozen=True)
class Step:
    frame: Frame
    features: Features
    state: State | None  # None until the smoother has started
    keyframe: Keyframe | None


class Pipeline:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.preintegrator = Preintegrator(rig, settings)
        self.tracker = Tracker(rig, settings)
        self.smoother = Smoother(rig, settings)
        self.mesh_detector = MeshDetector(rig, settings)
        self.cpu_s = dict.fromkeys(STAGES, 0.0)
        self._waiting: deque[Frame] = deque()

    def add(self, message: ImuSamples | Frame) -> list[Step]:
        """Take the sensors' next message, and process every frame that the IMU has caught up with."""
        if isinstance(message, Frame):
            self._waiting.append(message)
        else:
            with self._timed("preintegrator"):
                increments = self.preintegrator.add(message)
                self.tracker.add_increments(increments)
                self.smoother.add_increments(increments)
        steps = []
        while self._waiting and (len(self._waiting) > MOST_WAITING or self._ready(self._waiting[0].stamp_ns)):
            steps.append(self._step(self._waiting.popleft()))
        return steps

    def finish(self) -> list[Step]:
        """Process the frames that still wait."""
        return [self._step(self._waiting.popleft()) for _ in range(len(self._waiting))]

    def _step(self, frame: Frame) -> Step:
        with self._timed("tracker"):
            features = self.tracker.track(frame)
        with self._timed("smoother"):
            state, keyframe = self.smoother.update(features)
        with self._timed("mesh"):
            if keyframe is not None and (planes := self.mesh_detector.add(keyframe, frame.labels)) is not None:
                self.smoother.add_planes(planes)
        return Step(frame, features, state, keyframe)

    def drain_faults(self) -> list[Fault]:
        logs = (self.preintegrator.faults, self.tracker.faults, self.smoother.faults, self.mesh_detector.faults)
        return [fault for log in logs for fault in log.drain()]

    def _ready(self, stamp_ns: int) -> bool:
        return self.tracker.ready(stamp_ns) and self.smoother.ready(stamp_ns)

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        started = time.thread_time()
        yield
        self.cpu_s[stage] += time.thread_time() - started
