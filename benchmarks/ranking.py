"""Whether rendered recordings rank settings as real ones do, with and without flaws.

Each setting's ATE is divided by that of the defaults, and averaged over the cases of one kind of input.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from benchmarks.cases import DEFAULT_DATA, Cameras, Case, Flaws, add_flaw_options, chosen_flaws, recording_named
from benchmarks.entry import run_main
from benchmarks.runs import DIVERGED_M
from benchmarks.staged import in_parallel
from benchmarks.tables import markdown
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import open_recording
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.scenario import Scenario

SETTINGS = (
    "imu.noise_scale=0.3",
    "imu.noise_scale=4",
    "tracker.pixel_sigma_px=0.05",
    "tracker.pixel_sigma_px=1",
    "tracker.max_points=50",
    "smoother.keyframes=6",
    "smoother.calibrate=false",
    "lines.enabled=false",
    "planes.enabled=false",
)
_CASE_S = 15.0
_REAL: tuple[tuple[str, Cameras, float], ...] = (
    ("mh01_stereo", "stereo", 0.0),
    ("mh01_stereo", "mono", 0.0),
    ("mh05_mono", "mono", 0.0),
    ("mh05_mono", "mono", 14.0),
)
_FLIGHTS = ("V1_02_rich", "V2_02_bare", "MH_04_rich")
_FLIGHT_START_S = 25.0


def errors_m(case: Case) -> list[float]:
    """The ATE with the defaults, then with each of SETTINGS. A run that fails counts as having just diverged."""
    recording = open_recording(case.folder(), (), case.cameras, case.start_s, case.duration_s)
    assert recording.truth is not None
    messages = list(recording.stream())
    errors = []
    for changes in [], *([setting] for setting in SETTINGS):
        pipeline = Pipeline(recording.rig, load_settings(None, ["loops.enabled=false", *changes]))
        poses = PoseLog()
        for step in (step for message in messages for step in pipeline.add(message)):
            if step.state:
                poses.add_state(step.state)
        ate_m = score_trajectory(poses.odometry(), recording.truth).ate_m if len(poses) > 2 else DIVERGED_M
        errors.append(min(ate_m, DIVERGED_M))
    return errors


def rendered_cases(data: Path, flaws: Flaws) -> list[Case]:
    cases = []
    for flight in _FLIGHTS:
        scenario = recording_named(flight, data, flaws)
        assert isinstance(scenario, Scenario)
        scenario = replace(scenario, start_s=_FLIGHT_START_S, duration_s=_CASE_S)
        cases += [Case(flight, scenario, "stereo"), Case(flight, scenario, "mono")]
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=DEFAULT_DATA, help="the real recordings and euroc_motion (default: %(default)s)")
    add("--jobs", type=int, default=2, help="runs at a time (default: %(default)s)")
    add_flaw_options(parser)
    args = parser.parse_args()

    real = [Case(name, recording_named(name, args.data), cameras, start_s, _CASE_S) for name, cameras, start_s in _REAL]
    inputs = {
        "real": real,
        "rendered with flaws": rendered_cases(args.data, chosen_flaws(args)),
        "rendered without": rendered_cases(args.data, Flaws("none")),
    }
    columns = []
    for cases in inputs.values():
        for case in cases:
            case.folder()  # rendered once, before runs share it
        default_m, *others_m = np.exp(np.log(in_parallel(errors_m, cases, args.jobs)).mean(axis=0))
        columns.append((len(cases), default_m, np.divide(others_m, default_m)))
    counts, defaults_m, ratios = zip(*columns, strict=True)
    rows = [
        ["cases", *counts],
        ["ATE with the defaults, m", *defaults_m],
        *([f"`{setting}`", *row] for setting, row in zip(SETTINGS, np.transpose(ratios), strict=True)),
        ["rank correlation with real", *(spearmanr(ratios[0], column)[0] for column in ratios)],
    ]
    print(markdown(["", *inputs], rows), end="")


if __name__ == "__main__":
    run_main(main)
