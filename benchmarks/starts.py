"""Starts from many points of the rendered flights, and what delayed marginalization and calibrating do to them."""

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cases import DEFAULT_DATA, FLIGHTS, Case, add_flaw_options, chosen_flaws, recording_named
from benchmarks.entry import run_main
from benchmarks.runs import geometric_mean
from benchmarks.staged import in_parallel, smooth, track
from benchmarks.tables import markdown
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.files import atomic_write
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.settings.loading import load_settings
from plumb_vio.warm_up import warm_up

STARTS_S = (3.0, 22.0, 41.0)
LONGEST_WAIT_S = 3.0
SCORED_S = 15.0
VARIANTS = {"default": [], "no delay": ["smoother.delay=0"], "no calibrating": ["smoother.calibrate=false"]}


@dataclass(frozen=True)
class Outcome:
    case: str
    cameras: str
    variant: str
    first_pose_s: float = np.inf
    ate_m: float = np.inf
    scale_error: float = np.nan
    smoother_ms: float = np.nan
    slowest_ms: float = np.nan
    rebuilds: int = 0


def run_start(overrides: list[str], case: Case) -> list[Outcome]:
    recording = open_recording(case.folder(), start_s=case.start_s, duration_s=case.duration_s)
    assert recording.truth is not None
    settings = load_settings(None, overrides)
    warm_up(recording.rig, settings)
    tracked = track(recording.rig, settings, recording.stream())
    outcomes = []
    for cameras, rig in ("stereo", recording.rig), ("mono", recording.rig.mono()):
        for variant, changes in VARIANTS.items():
            estimate = smooth(rig, load_settings(None, overrides + changes), tracked)
            names = f"{case.source} at {case.start_s:g} s", cameras, variant
            if estimate.last_keyframe is None:
                outcomes.append(Outcome(*names))
                continue
            path = estimate.odometry
            scored = path.stamps_ns <= path.stamps_ns[0] + SCORED_S * 1e9
            accuracy = score_trajectory(Trajectory(path.stamps_ns[scored], path.world_T_body[scored]), recording.truth)
            first_pose_s = (path.stamps_ns[0] - recording.first_stamp_ns) * 1e-9
            has_moved = accuracy.length_m > 1.0  # otherwise there is no scale to speak of
            cost = (
                float(np.mean(estimate.smoother_ms)),
                max(estimate.smoother_ms),
                estimate.last_keyframe.prior_rebuilds,
            )
            scale_error = abs(accuracy.scale - 1) if has_moved else np.nan
            outcomes.append(Outcome(*names, first_pose_s, accuracy.ate_m, scale_error, *cost))
    return outcomes


def summary(outcomes: list[Outcome]) -> str:
    rows = []
    for cameras, variant in dict.fromkeys((each.cameras, each.variant) for each in outcomes):
        group = [each for each in outcomes if (each.cameras, each.variant) == (cameras, variant)]
        waits = [each.first_pose_s for each in group]
        errors = [each.ate_m for each in group]
        rows.append(
            [
                *(cameras, variant, len(group), np.median(waits), max(waits), geometric_mean(errors), max(errors)),
                100 * np.nanmean([each.scale_error for each in group]),
                np.mean([each.rebuilds for each in group]),
                np.mean([each.smoother_ms for each in group]),
                np.median([each.slowest_ms for each in group]),
            ]
        )
    header = ["cameras", "settings", "starts", "median first pose s", "latest", "mean ATE m", "worst", "scale error %"]
    return markdown([*header, "rebuilds", "smoother ms a frame", "slowest frame ms"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=DEFAULT_DATA, help="as for benchmarks.compare")
    add("--out", type=Path, default=Path("out/starts"), help="for results.md, which also lists every run")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add("--jobs", type=int, default=2, help="runs at a time (default: %(default)s)")
    add_flaw_options(parser)
    args = parser.parse_args()
    cases = [
        Case(
            flight, recording_named(flight, args.data, chosen_flaws(args)), "stereo", start_s, LONGEST_WAIT_S + SCORED_S
        )
        for flight in FLIGHTS
        for start_s in STARTS_S
    ]
    for case in cases:
        case.folder()  # rendered once, here
    outcomes = [each for group in in_parallel(partial(run_start, args.set), cases, args.jobs) for each in group]
    print(text := summary(outcomes), end="")
    every_run = markdown(list(vars(outcomes[0])), [list(vars(each).values()) for each in outcomes])
    args.out.mkdir(parents=True, exist_ok=True)
    atomic_write(args.out / "results.md", f"{text}\n{every_run}")


if __name__ == "__main__":
    run_main(main)
