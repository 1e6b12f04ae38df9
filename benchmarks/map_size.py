"""How the map's cost grows: with the space seen, or with `--circle`, with time in one room.

Space is the rendered flights, one room after another. Each is entered six times with its grey levels changed
differently. Every keyframe becomes a view and no landmarks are merged, which is the worst case. The queries are later
keyframes of the first flight.
"""

import argparse
import time
import tracemalloc
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks.cases import (
    DEFAULT_DATA,
    FLIGHTS,
    Case,
    Flaws,
    add_flaw_options,
    chosen_flaws,
    recording_named,
)
from benchmarks.entry import run_main
from benchmarks.runs import memory_mb
from benchmarks.tables import markdown
from plumb_vio.calibration.rig import Rig
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.mapping import map_file
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.builder import MapBuilder
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.mapping.places import query
from plumb_vio.mapping.places.recognition import PlaceRecognizer
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.pipeline import Pipeline, Step
from plumb_vio.recordings import open_recording
from plumb_vio.records import Features, Frame, Keyframe
from plumb_vio.settings import Settings
from plumb_vio.settings.mapping import LoopSettings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation
from plumb_vio.warm_up import warm_up

KeyframeInput = tuple[Frame, Features, Keyframe]

SIZES = (500, 5000)
_QUERIES = 50
_GREYS = np.arange(256)
_TONE_CURVES = np.array([_GREYS, 2 * abs(_GREYS - 100), 3 * abs(_GREYS % 160 - 80)]).clip(0, 255).astype(np.uint8)
_LAP_S = 20.0


def keyframes_of(folder: Path) -> tuple[Rig, list[KeyframeInput]]:
    recording = open_recording(folder)
    pipeline = Pipeline(recording.rig, Settings(loops=LoopSettings(enabled=False)))
    steps = (step for message in recording.stream() for step in pipeline.add(message))
    return recording.rig, [(step.frame, step.features, step.keyframe) for step in steps if step.keyframe]


def megabytes(holder: Atlas | LoopCloser) -> float:
    tracemalloc.start()
    copy = deepcopy(holder)
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del copy
    return size / 1e6


def permanent_views(closer: LoopCloser) -> int:
    return int((~closer.atlas.views["is_redundant"]).sum())


def query_figures(rig: Rig, atlas: Atlas, queries: list[KeyframeInput]) -> list[float]:
    """How many are found in the right room; comparisons a descriptor; and milliseconds in the index and in all."""
    places = PlaceRecognizer(atlas, len(atlas.views), np.zeros(0, np.int64))
    figures = []
    for frame, features, _ in queries:
        tracked = query.of_tracks(rig, levels := query.pyramid(frame.left), features)
        full = tracked + query.of_other_corners(rig.cameras[0], levels, tracked, None)
        started = time.thread_time()
        location = next(places.recognize(full), None)
        located = time.thread_time()
        comparisons = atlas.trees[0].nearest(full.descriptors)[2] / len(full)
        is_right = location is not None and atlas.views["submap"][location.view] < 2 * len(_TONE_CURVES)
        figures.append(
            (is_right * len(queries), comparisons, 1e3 * (time.thread_time() - located), 1e3 * (located - started))
        )
    return np.mean(figures, axis=0).tolist()


def by_space(data: Path, flaws: Flaws) -> Iterator[list]:
    atlas = Atlas(is_metric=True, has_gravity=True)
    sizes = list(SIZES)
    queries = list[KeyframeInput]()
    for source in FLIGHTS:
        rig, inputs = keyframes_of(Case(source, recording_named(source, data, flaws)).folder())
        if not queries:
            warm_up(rig, Settings())
            queries = inputs[-_QUERIES:]
            inputs = inputs[:-_QUERIES]
        for greys in (*_TONE_CURVES, *~_TONE_CURVES):
            builder = MapBuilder(rig, atlas)
            for frame, features, keyframe in inputs:
                builder.advance(features, keyframe)
                tracked = query.of_tracks(rig, query.pyramid(cv2.LUT(frame.left, greys)), features)
                builder.add_view(tracked, keyframe, np.eye(4), is_redundant=False)
                if len(atlas.views) == sizes[0]:
                    found, *costs = query_figures(rig, atlas, queries)
                    yield [sizes.pop(0), round(found), *costs, megabytes(atlas), len(map_file.encode(atlas)) / 1e6]
                    if not sizes:
                        return


def by_time(minutes: float, flaws: Flaws) -> Iterator[list]:
    """At ten images a second."""
    simulation = Simulation(flaws.added_to(Scenario("loop", duration_s=_LAP_S, laps=round(60 * minutes / _LAP_S))))
    stamps_ns = simulation.frame_stamps_ns.tolist()
    lap = simulation.scenario.frames_per_lap
    frames = {index: simulation.frame(index) for index in range(0, lap, 2)}
    warm_up(simulation.rig, Settings())
    pipeline = Pipeline(simulation.rig, Settings())
    log = PoseLog()
    reported_keyframes = 0
    reported_cpu_s = 0.0
    closer = pipeline.loop_closer
    report_indices = {round(len(stamps_ns) * part / 60) - 1 for part in (1, 5, 15, 30, 45, 60)}
    assert closer is not None
    for index, samples in zip(range(len(stamps_ns)), simulation.imu_batches(), strict=False):
        steps: list[Step] = pipeline.add(samples)
        if index % 2 == 0:
            steps += pipeline.add(replace(frames[index % lap], stamp_ns=stamps_ns[index]))
        for step in steps:
            if step.state and step.keyframe:
                log.add_state(step.state)
                log.add_keyframe(step.keyframe)
        if index in report_indices:
            log.add_correction(closer.correction())
            errors_mm = [
                1e3 * score_trajectory(poses, simulation.truth).ate_m for poses in (log.odometry(), log.trajectory())
            ]
            cpu_ms = 1e3 * (pipeline.cpu_s["loops"] - reported_cpu_s) / (len(log) - reported_keyframes)
            sizes = (
                permanent_views(closer),
                len(closer.map_bytes()) / 1e6,
                megabytes(closer),
                memory_mb("self", "VmRSS"),
            )
            yield [(index + 1) * minutes / len(stamps_ns), len(log), *sizes, cpu_ms, *errors_mm]
            reported_keyframes = len(log)
            reported_cpu_s = pipeline.cpu_s["loops"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA, help="holds euroc_motion (default: %(default)s)")
    parser.add_argument("--circle", type=float, metavar="MINUTES", help="circle one rendered room for this long")
    add_flaw_options(parser)
    args = parser.parse_args()
    if args.circle:
        header = ["minutes", "keyframes", "views", "file MB", "map MB", "process MB", "ms a keyframe"]
        print(markdown([*header, "odometry mm", "trajectory mm"], by_time(args.circle, chosen_flaws(args))), end="")
    else:
        header = [
            "views",
            f"found of {_QUERIES}",
            "comparisons a descriptor",
            "index ms",
            "query ms",
            "memory MB",
            "file MB",
        ]
        print(markdown(header, by_space(args.data, chosen_flaws(args))), end="")


if __name__ == "__main__":
    run_main(main)
