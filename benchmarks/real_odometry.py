"""The odometry on real images: as they were recorded, and with the flaws of real rigs put in.

Short clips are chaotic, so each case runs from several starts, and all but the first with a grey level of noise added.
"""

import argparse
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import flaws
from benchmarks.cases import DEFAULT_DATA
from benchmarks.entry import run_main
from benchmarks.staged import in_parallel
from benchmarks.tables import markdown
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.evaluation.interpolation import covers, poses_at
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import POSITION, State
from plumb_vio.settings.loading import load_settings

# What the truth itself may be off.
TRUTH_ERROR_M = 0.01
TRUTH_DRIFT = 0.003  # of the path


@dataclass(frozen=True)
class Case:
    recording: str
    cameras: str
    starts_s: tuple[float, ...] = (0.0,)
    use_imu: bool = True
    flaw: str = ""
    spoil: Callable[[flaws.Input], flaws.Input] | None = None
    lift: float = 0.0  # m/s^2; this flaw needs the true vertical
    end_s: float | None = None
    peers_m: dict[str, float] = field(default_factory=dict)  # their ATE from the first start; see docs/results.md

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.recording, self.cameras, "" if self.use_imu else "no IMU", self.flaw)))


@dataclass(frozen=True)
class Outcome:
    ate_m: float = np.inf
    final_ate_m: float = np.inf
    live_ate_m: float = np.inf  # of the poses as a robot gets them, with a keyframe's from before its fit
    first_pose_s: float = np.inf
    within_three_sigma: float = 0.0
    sigma_over_error: float = np.nan
    codes: frozenset[str] = frozenset()


def _flawed(recording: str, cameras: str, flaw: str, spoil: Callable[..., flaws.Input], **arguments: float) -> Case:
    end_s = 17.0 if recording == "mh01_stereo" else None  # it is at rest from then on
    return Case(recording, cameras, flaw=flaw, spoil=partial(spoil, **arguments), end_s=end_s)


_STEREO = "mh01_stereo", "stereo"
_MONO = "mh05_mono", "mono"
CASES = [
    Case(*_STEREO, (0.0, 2.0, 4.0), peers_m={"OpenVINS": 0.0041, "Basalt": 0.0071}),
    Case("mh01_stereo", "mono", (0.0, 2.0, 4.0), peers_m={"OpenVINS": 0.0039}),
    Case(*_MONO, (0.0, 3.0, 6.0), peers_m={"OpenVINS": 0.0995}),
    Case("kitti06_stereo", "stereo", (0.0, 0.5, 1.0), peers_m={"Basalt": 0.69}),
    Case("kitti00_mono", "mono", (0.0, 1.0, 2.0), peers_m={"OpenVINS": 1.67}),
    Case("kitti06_stereo", "stereo", (0.0, 0.5, 1.0), use_imu=False),
    Case("kitti_town_stereo", "stereo", (0.0, 2.0), use_imu=False),
    Case("tum_fr1_rpy", "rgbd", (0.0, 0.5, 1.0), use_imu=False),
    Case("tum_fr3_bare", "rgbd", (0.0, 0.5, 1.0), use_imu=False),
    Case("hololens_room", "rgbd", (0.0, 4.0), use_imu=False),
    *(
        _flawed(
            *_STEREO,
            f"right camera {degrees:+}° about {'xyz'[axis]}",
            flaws.right_camera_turned,
            degrees=degrees,
            axis=axis,
        )
        for axis, degrees in ((0, 0.3), (1, 0.1), (1, -0.3), (2, -0.3))
    ),
    *(
        _flawed(*_STEREO, f"a board crosses at {speed:+} m/s", flaws.board_crossing, speed=speed, start_s=start_s)
        for speed, start_s in ((0.3, 4.0), (-0.3, 7.0), (1.0, 6.0), (-1.0, 9.0))
    ),
    *(_flawed(*_MONO, f"focal length {share:+.0%}", flaws.focal_length_off, share=share) for share in (0.03, -0.03)),
    _flawed(*_MONO, "centre 5 px off", flaws.centre_off, pixels=5.0),
    _flawed(*_MONO, "undistorted twice", flaws.undistorted_twice),
    _flawed(*_MONO, "stamped 0 to 20 ms late", flaws.stamped_late, least_s=0.0, most_s=0.02),
    *(
        _flawed(*rig, f"stamped {1e3 * late_s:+.0f} ms late", flaws.stamped_late, least_s=late_s, most_s=late_s)
        for rig, late_s in ((_STEREO, 0.07), (_STEREO, -0.14), (_MONO, 0.1), (_MONO, -0.06))
    ),
    *(Case(*_MONO, flaw=f"in a lift, {push:+} m/s²", lift=push) for push in (0.8, -0.8)),
]


def run_start(data: Path, overrides: list[str], task: tuple[Case, float]) -> Outcome:
    case, start_s = task
    options = {"cameras": case.cameras, "start_s": start_s, "duration_s": case.end_s, "use_imu": case.use_imu}
    recording = open_recording(data / case.recording, wants_dense=False, **options)  # type: ignore[arg-type]
    truth = recording.truth
    assert truth is not None
    given = flaws.Input(recording.rig, recording.stream(), recording.first_stamp_ns)
    if start_s:
        given = flaws.with_noise(given, seed=round(10 * start_s))
    if case.spoil:
        given = case.spoil(given)
    if case.lift:
        given = flaws.in_a_lift(given, case.lift, 10.0, lambda stamps_ns: poses_at(truth, stamps_ns)[:, 2, :3])

    pipeline = Pipeline(given.rig, load_settings(None, ["loops.enabled=false", "dense.enabled=false", *overrides]))
    log = PoseLog()
    live = PoseLog()
    states = []
    for step in (step for message in given.stream for step in pipeline.add(message)):
        if step.state:
            states.append(step.state)
            log.add_state(step.state)
            live.add_state(step.live_state or step.state)
        if step.keyframe:
            log.add_keyframe(step.keyframe)
    codes = frozenset(fault.code for fault in pipeline.drain_faults())
    if len(states) < 3:
        return Outcome(codes=codes)
    paths = log.odometry(), log.trajectory(), live.odometry()
    ate_m, final_ate_m, live_ate_m = (score_trajectory(path, truth).ate_m for path in paths)
    first_pose_s = (states[0].stamp_ns - recording.first_stamp_ns) * 1e-9
    return Outcome(ate_m, final_ate_m, live_ate_m, first_pose_s, *consistency(states, truth, case.use_imu), codes)


def consistency(states: list[State], truth: Trajectory, has_gravity: bool) -> tuple[float, float]:
    """The share of positions within three sigma, and the median sigma over the median error.

    The truth is moved to share the first pose, or with gravity its position and heading. Its own error is allowed for.
    """
    stamps_ns = np.array([state.stamp_ns for state in states])
    is_covered = covers(truth, stamps_ns)
    poses = np.array([state.world_T_body for state in states])[is_covered]
    sigmas_m = np.sqrt([state.covariance.diagonal()[POSITION] for state in states])[is_covered]
    true_poses = poses_at(truth, stamps_ns[is_covered])
    rotation = poses[0, :3, :3] @ true_poses[0, :3, :3].T
    if has_gravity and rotation[2, 2] > 0.9:  # KITTI's truth has no vertical axis
        yaw = np.arctan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])
        rotation = np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
    true_path = (true_poses - true_poses[0])[:, :3, 3] @ rotation.T
    errors_m = (poses - poses[0])[:, :3, 3] - true_path
    travelled_m = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(true_path, axis=0), axis=1)))
    allowance_m = TRUTH_ERROR_M + TRUTH_DRIFT * travelled_m
    within = (np.abs(errors_m) < 3 * sigmas_m + allowance_m[:, None]).all(axis=1).mean()
    typical_error_m = np.median(np.linalg.norm(errors_m, axis=1) + allowance_m)
    return float(within), float(np.median(np.linalg.norm(sigmas_m, axis=1)) / typical_error_m)


def table(cases: list[Case], outcomes: list[list[Outcome]]) -> str:
    rows = []
    for case, runs in zip(cases, outcomes, strict=True):
        best_peer_m = min(case.peers_m.values(), default=np.nan)
        rows.append(
            [
                case.name,
                ", ".join(f"{1e3 * run.ate_m:.1f}" for run in runs),
                1e3 * np.exp(np.mean(np.log([run.final_ate_m for run in runs]))),
                np.mean([run.live_ate_m / run.ate_m for run in runs]),
                runs[0].ate_m / best_peer_m,
                runs[0].first_pose_s,
                f"{min(run.within_three_sigma for run in runs):.0%}",
                np.median([run.sigma_over_error for run in runs]),
                ", ".join(sorted(frozenset().union(*(run.codes for run in runs)))),
            ]
        )
    header = [
        "case",
        "ATE mm, each start",
        "revised",
        "live / ATE",
        "first ATE / best peer's",
        "first pose s",
        "within 3 sigma",
    ]
    return markdown([*header, "sigma / error", "warnings"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=DEFAULT_DATA, help="the real recordings (default: %(default)s)")
    add("--cases", default="", metavar="REGEX", help="the cases whose names match")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add("--jobs", type=int, default=2, help="runs at a time (default: %(default)s)")
    args = parser.parse_args()
    chosen = [case for case in CASES if re.search(args.cases, case.name)]
    cases = [case for case in chosen if (args.data / case.recording).is_dir()]
    for missing in sorted({case.recording for case in chosen} - {case.recording for case in cases}):
        print(f"Left out, because {args.data / missing} is missing.")
    tasks = [(case, start_s) for case in cases for start_s in case.starts_s]
    done = iter(in_parallel(partial(run_start, args.data, args.set), tasks, args.jobs))
    print(table(cases, [[next(done) for _ in case.starts_s] for case in cases]), end="")


if __name__ == "__main__":
    run_main(main)
