"""What loop closing gains and costs, and how a second run does in a saved map.

The second run is the second half of a flight, from an unknown start, in the map of its first half. Its errors are those
of the poses as they came, in the map's frame, with the map aligned to the truth by the first half alone.
"""

import argparse
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cases import DEFAULT_DATA, FLIGHTS, Case, add_flaw_options, chosen_flaws, recording_named
from benchmarks.entry import run_main
from benchmarks.staged import in_parallel
from benchmarks.tables import markdown
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.pipeline import Pipeline, Step
from plumb_vio.recordings import Recording, open_recording
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.settings import Settings
from plumb_vio.settings.mapping import MapSettings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.warm_up import warm_up

_REAL = ("mh01_stereo", "mh05_mono", "tum_fr1_rpy")
_WHOLE_S = {"V1_02": 83.0, "V1_03": 104.0, "V2_01": 111.0, "V2_02": 115.0, "V2_03": 114.0}
_HALF_S = 30.0


@dataclass(frozen=True)
class Run:
    closer: LoopCloser
    odometry: Trajectory
    revised: Trajectory  # by the smoother alone
    trajectory: Trajectory
    located: Trajectory  # as they came, in the map, from when it was recognized
    cpu_share: float


def run(recording: Recording, settings: Settings) -> Run:
    warm_up(recording.rig, settings)
    pipeline = Pipeline(recording.rig, settings)
    log = PoseLog()
    located = {}
    closer = pipeline.loop_closer
    assert closer is not None

    def collect(steps: Iterable[Step], map_T_world: np.ndarray) -> np.ndarray:
        for step in steps:
            if step.state:
                log.add_state(step.state)
            if step.keyframe:
                log.add_keyframe(step.keyframe)
                map_T_world = closer.correction().at(np.array([step.keyframe.stamp_ns]))[0]
            if step.state and closer.is_located:
                located[step.state.stamp_ns] = map_T_world @ step.state.world_T_body
        return map_T_world

    map_T_world = np.eye(4)
    for message in recording.stream():
        map_T_world = collect(pipeline.add(message), map_T_world)
    collect(pipeline.finish(), map_T_world)
    revised = log.trajectory()
    log.add_correction(closer.correction())
    odometry_s = sum(pipeline.cpu_s.get(stage, 0.0) for stage in ("preintegrator", "tracker", "smoother", "mesh"))
    in_map = Trajectory(np.array(list(located), np.int64), np.array(list(located.values())))
    return Run(closer, log.odometry(), revised, log.trajectory(), in_map, pipeline.cpu_s["loops"] / odometry_s)


class FirstRun(NamedTuple):
    recording: str
    images: str
    cameras: str
    loops: int
    odometry_mm: float
    revised_mm: float
    trajectory_mm: float
    ratio: float  # the trajectory's error over the odometry's
    cpu_share: float


def first_run(case: Case) -> FirstRun:
    recording = open_recording(case.folder(), cameras=None if case.cameras == "stereo" else "mono")
    done = run(recording, Settings())
    assert recording.truth is not None
    paths = (done.odometry, done.revised, done.trajectory)
    odometry_mm, revised_mm, trajectory_mm = (1e3 * score_trajectory(path, recording.truth).ate_m for path in paths)
    return FirstRun(
        recording=case.source,
        images="rendered" if case.is_rendered else "real",
        cameras=recording.rig.mode,
        loops=done.closer.correction().loops,
        odometry_mm=odometry_mm,
        revised_mm=revised_mm,
        trajectory_mm=trajectory_mm,
        ratio=trajectory_mm / odometry_mm,
        cpu_share=done.cpu_share,
    )


def second_run(case: Case) -> list:
    recording = open_recording(case.folder(), duration_s=_HALF_S)
    first = run(recording, Settings())
    truth = recording.truth
    assert truth is not None
    recording = open_recording(case.folder(), cameras=case.cameras, start_s=_HALF_S)
    with tempfile.TemporaryDirectory() as folder:
        first.closer.save(path := Path(folder) / "map.plumb")
        second = run(recording, Settings(map=MapSettings(load=str(path))))
    if not second.closer.is_located or recording.truth is None:
        return [case.source, case.cameras, *[None] * 5]
    truth_T_map = score_trajectory(first.trajectory, truth).truth_T_estimate
    figures = []
    for poses in (second.located, second.trajectory):
        score = score_trajectory(poses, recording.truth)
        in_truth = truth_T_map @ np.linalg.inv(score.truth_T_estimate) @ score.aligned.world_T_body
        errors_mm = 1e3 * np.linalg.norm((in_truth - score.truth.world_T_body)[:, :3, 3], axis=1)
        figures += [np.sqrt(np.mean(errors_mm**2)), errors_mm.max()]
    return [case.source, case.cameras, (second.located.stamps_ns[0] - recording.first_stamp_ns) * 1e-9, *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=DEFAULT_DATA, help="the real recordings and euroc_motion (default: %(default)s)")
    add("--cases", type=re.compile, default=re.compile(""), metavar="REGEX", help="the recordings whose names match")
    add("--cameras", choices=("stereo", "mono"), default="stereo")
    add("--whole", action="store_true", help="render the Vicon flights to their ends, not for a minute")
    add("--second", action="store_true", help="measure second runs instead")
    add("--jobs", type=int, default=1, help="runs at a time (default: %(default)s)")
    add_flaw_options(parser)
    args = parser.parse_args()

    cases = []
    for source in filter(args.cases.search, sorted(FLIGHTS) + ([] if args.second else list(_REAL))):
        recording = recording_named(source, args.data, chosen_flaws(args))
        if args.whole and isinstance(recording, Scenario):
            recording = replace(recording, duration_s=_WHOLE_S.get(source[:5], recording.duration_s))
        cases.append(Case(source, recording, args.cameras))
    if args.second:
        header = ["flight", "cameras", "located after s", "error mm: RMS", "worst", "in the end: RMS", "worst"]
        print(markdown(header, in_parallel(second_run, cases, args.jobs)), end="")
        return
    rows = in_parallel(first_run, cases, args.jobs)
    header = ["recording", "images", "cameras", "loops", "odometry mm", "revised", "trajectory", "ratio", "CPU share"]
    print(markdown(header, rows))
    if ratios := [row.ratio for row in rows if row.images == "rendered"]:
        print(f"On the rendered flights the ratio is {np.mean(ratios):.2f} on average, and {max(ratios):.2f} at worst.")


if __name__ == "__main__":
    run_main(main)
