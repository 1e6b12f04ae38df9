"""The tracker or the whole pipeline on a stream of images, and its error."""

from dataclasses import replace

import numpy as np

from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.inertial.order import FrameQueue
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Frame
from plumb_vio.settings.loading import load_settings
from plumb_vio.tracking.tracker import Tracker


def run(rig, stream, *overrides, spoil=None):
    """`spoil(time, image, side)` gives the image that the camera delivers."""
    pipeline, steps, first_ns = Pipeline(rig, load_settings(None, list(overrides))), [], None
    for item in stream:
        if isinstance(item, Frame) and spoil:
            first_ns = first_ns or item.stamp_ns
            time_s = round((item.stamp_ns - first_ns) * 1e-9, 3)
            item = replace(item, left=spoil(time_s, item.left, 0), right=spoil(time_s, item.right, 1))
        steps += pipeline.add(item)
    return steps + pipeline.finish()


def ate(steps, truth, is_metric=True):
    states = [step.state for step in steps if step.state]
    estimate = Trajectory(np.array([s.stamp_ns for s in states]), np.array([s.world_T_body for s in states]))
    return score_trajectory(estimate, truth, is_metric).ate_m


def track(clip, *overrides, refined=None, effort=1.0, tracker=None):
    """The features of a `provoked.Clip`, from the tracker alone. `refined` is what it is told of rig and gyro bias."""
    settings = load_settings(None, list(overrides))
    tracker, preintegrator = tracker or Tracker(clip.rig, settings), Preintegrator(clip.rig, settings)
    waiting, features = FrameQueue(), []
    tracker.set_effort(effort)
    if refined:
        tracker.refine(*refined)
    for item in clip.stream():
        if isinstance(item, Frame):
            waiting.append(item)
        else:
            tracker.add_increments(preintegrator.add(item))
        features += map(tracker.track, waiting.due(tracker.ready))
    return features + list(map(tracker.track, waiting.due()))
