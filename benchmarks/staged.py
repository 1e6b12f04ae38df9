"""The pipeline in two halves, so that one pass over the images serves many runs of the smoother."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import cv2
import numpy as np
from tqdm import tqdm

from plumb_vio.calibration.rig import Rig
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Features, Frame, ImuSamples, Increments, Keyframe, State
from plumb_vio.settings import Settings
from plumb_vio.smoothing.smoother import Smoother
from plumb_vio.structure.detector import MeshDetector
from plumb_vio.tracking.tracker import Tracker

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
Tracked = list[Increments | Features]


@dataclass(frozen=True)
class Estimate:
    states: list[State]
    last_keyframe: Keyframe | None
    smoother_ms: list[float]  # for each frame that has a state

    @property
    def odometry(self) -> Trajectory:
        stamps_ns = np.array([state.stamp_ns for state in self.states])
        return Trajectory(stamps_ns, np.array([state.world_T_body for state in self.states]))


def track(rig: Rig, settings: Settings, stream: Iterable[ImuSamples | Frame | Features]) -> Tracked:
    """The stream's IMU samples must reach each frame before it comes. Features pass through."""
    preintegrator = Preintegrator(rig, settings)
    tracker = Tracker(rig, settings)
    tracked: Tracked = []
    for item in stream:
        if isinstance(item, ImuSamples):
            tracked.append(increments := preintegrator.add(item))
            tracker.add_increments(increments)
        else:
            tracked.append(tracker.track(item) if isinstance(item, Frame) else item)
    return tracked


def smooth(rig: Rig, settings: Settings, tracked: Tracked) -> Estimate:
    smoother = Smoother(rig, settings)
    detector = MeshDetector(rig, settings)
    increments = (item for item in tracked if isinstance(item, Increments))
    states = []
    last_keyframe = None
    times_ms = []
    for features in (item for item in tracked if isinstance(item, Features)):
        while not smoother.ready(features.stamp_ns) and (more := next(increments, None)) is not None:
            smoother.add_increments(more)
        started = time.thread_time()
        state, keyframe = smoother.update(features)
        if state is not None:
            times_ms.append(1e3 * (time.thread_time() - started))
            states.append(state)
        if keyframe is not None and (planes := detector.add(keyframe)) is not None:
            smoother.add_planes(planes)
        last_keyframe = keyframe or last_keyframe
    return Estimate(states, last_keyframe, times_ms)


def in_parallel(function: Callable[[_Task], _Result], tasks: list[_Task], jobs: int) -> list[_Result]:
    with ProcessPoolExecutor(jobs, initializer=cv2.setNumThreads, initargs=(0,)) as pool:
        return list(tqdm(pool.map(function, tasks), "Runs", len(tasks), disable=None, leave=False))
