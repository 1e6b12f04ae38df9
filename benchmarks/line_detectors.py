"""Compare the line detectors: their cost, what they find, and the tracks that come of it.

usage: python -m benchmarks.line_detectors RECORDING [--start S] [--duration S]

Every detector drives its own copy of the whole tracker over the same frames, in turn, so that their times compare.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import get_args

import cv2
import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.recordings.opening import open_recording
from plumb_vio.recordings.recording import Recording
from plumb_vio.records import Array, Frame, Increments
from plumb_vio.settings import Settings
from plumb_vio.settings.lines import DetectorName, LineSettings
from plumb_vio.tracking.lines import detectors
from plumb_vio.tracking.tracker import Tracker

LONG = 17.5  # half-size pixels: the least length of a new line
WARP = cv2.getRotationMatrix2D((100.0, 80.0), 4.0, 1.03)
WARM_UP_FRAMES = 10


@dataclass
class Candidate:
    """One detector, a tracker that uses it, and their records."""

    detect: detectors.Detector
    tracker: Tracker
    detect_s: list[float] = field(default_factory=list)
    track_s: list[float] = field(default_factory=list)
    segments: list[int] = field(default_factory=list)
    repeated: list[bool] = field(default_factory=list)
    observations: Counter[int] = field(default_factory=Counter)

    def add(self, frame: Frame) -> None:
        started = time.process_time()
        features = self.tracker.track(frame)
        self.track_s.append(time.process_time() - started)
        if not features.is_keyframe:
            return
        self.observations.update(features.line_ids.tolist())
        half = cv2.pyrDown(frame.left)
        started = time.process_time()
        segments = self.detect(half)
        self.detect_s.append(time.process_time() - started)
        segments = segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) >= LONG]
        self.segments.append(len(segments))
        self.repeated += found_again(self.detect, half, segments).tolist()


def found_again(detect: detectors.Detector, image: Array, segments: Array) -> Array:
    """Which segments have a like one through their middle once the image is turned, darkened and given noise."""
    height, width = image.shape
    turned = cv2.warpAffine(image, WARP, (width, height), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    others = detect(np.clip(np.random.default_rng(0).normal(0.8 * turned, 0.5), 0, 255).astype(np.uint8))
    segments = segments @ WARP[:, :2].T + WARP[:, 2]
    segments = segments[((segments >= 0) & (segments < [width, height])).all(axis=(1, 2))]
    ours = segments @ [1, 1j]
    theirs = others @ [1, 1j]
    spans = theirs[:, 1] - theirs[:, 0]
    middles = (ours.mean(axis=1)[:, None] - theirs[:, 0]) / spans  # along and across, in lengths of the other
    parallel = np.abs(np.sin(np.angle((ours[:, 1] - ours[:, 0])[:, None] / spans))) < 0.1
    return (parallel & (np.abs(middles.real - 0.5) < 0.5) & (np.abs(middles.imag * spans) < 1.0)).any(axis=1)


def frames_after_their_imu(recording: Recording) -> Iterator[Increments | Frame]:
    preintegrator = Preintegrator(recording.rig, Settings())
    waiting = None
    for message in recording.stream():
        if not isinstance(message, Frame):
            yield preintegrator.add(message)
            continue
        if waiting is not None:
            yield waiting
        waiting = message


def make_candidate(rig: Rig, name: DetectorName) -> Candidate:
    return Candidate(detectors.create(name), Tracker(rig, Settings(lines=LineSettings(detector=name))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    parser.add_argument("--start", type=float, default=0.0)
    parser.add_argument("--duration", type=float, default=15.0)
    arguments = parser.parse_args()
    cv2.setNumThreads(0)
    recording = open_recording(arguments.recording, start_s=arguments.start, duration_s=arguments.duration)
    names = [name for name in get_args(DetectorName) if not detectors.missing_package(name)]
    candidates = [make_candidate(recording.rig, name) for name in names]
    for message in frames_after_their_imu(recording):
        for candidate in candidates:
            if isinstance(message, Frame):
                candidate.add(message)
            else:
                candidate.tracker.add_increments(message)

    print("| detector | detection time | tracker time | segments | repeatability | lines | keyframes a track |")
    print("|---|---|---|---|---|---|---|")
    for name, candidate in zip(names, candidates, strict=True):
        detection = np.median(candidate.detect_s) / np.median(candidates[0].detect_s)
        tracking = sum(candidate.track_s[WARM_UP_FRAMES:]) / sum(candidates[0].track_s[WARM_UP_FRAMES:])
        observations = candidate.observations.total()
        print(
            f"| `{name}` | {detection:.1f} | {tracking:.2f} | {np.mean(candidate.segments):.0f} "
            f"| {np.mean(candidate.repeated):.2f} | {observations / len(candidate.segments):.1f} "
            f"| {observations / max(len(candidate.observations), 1):.1f} |"
        )


if __name__ == "__main__":
    main()
