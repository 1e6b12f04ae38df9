"""Error and cost of `plumb-vio run` with a depth camera and without an IMU."""

import argparse
import json
import re
import sys
from pathlib import Path
from subprocess import run

from benchmarks.cases import DEFAULT_DATA, Case, add_flaw_options, chosen_flaws, recording_named
from benchmarks.entry import run_main
from benchmarks.staged import in_parallel
from benchmarks.tables import markdown
from plumb_vio.files import atomic_write
from plumb_vio.simulation.scenario import Scenario

_STEREO = "--no-imu"
_MONO = "--no-imu --cameras mono"
_FLIGHTS = ("V1_02_rich", "V2_02_bare", "MH_04_rich", "V1_03_rich", "V2_01_bare", "V2_03_rich")
_DEPTH_CAMERAS = {
    "walk_rich": Scenario("walk", rig="vga", stereo=False, depth=True, duration_s=20),
    "flight_bare": Scenario("flight", "bare", rig="vga", stereo=False, depth=True, duration_s=15, seed=1),
}
RUNS = (
    *(("tum_fr1_rpy", ""), ("mh01_stereo", _STEREO), ("mh01_stereo", _MONO), ("mh05_mono", _MONO)),
    *((source, options) for source in _DEPTH_CAMERAS for options in ("", "--no-imu")),
    *((source, options) for source in _FLIGHTS for options in (_STEREO, _MONO)),
)


def row(task: tuple[Case, str, Path]) -> list[object]:
    case, options, out = task
    command = [sys.executable, "-m", "plumb_vio", "run", str(case.folder()), "--out", str(out), *options.split()]
    labels: list[object] = [case.source, "rendered" if case.is_rendered else "real"]
    if (done := run(command, capture_output=True, text=True)).returncode:
        return [*labels, done.stderr.strip().rpartition("\n")[2], *[None] * 6]
    summary = json.loads((out / "summary.json").read_text())
    errors_mm = [1e3 * summary["accuracy"][name]["ate_m"] for name in ("odometry", "trajectory")]
    odometry_ms = sum(summary["cpu_ms_per_frame"].get(stage, 0.0) for stage in ("preintegrator", "tracker", "smoother"))
    mode = summary["cameras"] + (", IMU" if summary["imu"] else "")
    warnings = ", ".join(warning["code"] for warning in summary["warnings"])
    return [*labels, mode, *errors_mm, summary["first_pose_s"], summary["resets"], odometry_ms, warnings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=DEFAULT_DATA, help="the real recordings and euroc_motion (default: %(default)s)")
    add("--cases", type=re.compile, default=re.compile(""), metavar="REGEX", help="the recordings whose names match")
    add("--out", type=Path, default=Path("out/modes"), help="for the runs and results.md")
    add("--jobs", type=int, default=2, help="runs at a time (default: %(default)s)")
    add_flaw_options(parser)
    args = parser.parse_args()

    tasks = []
    for source, options in (each for each in RUNS if args.cases.search(each[0])):
        if source in _DEPTH_CAMERAS:
            case = Case(source, chosen_flaws(args).added_to(_DEPTH_CAMERAS[source]))
        else:
            case = Case(source, recording_named(source, args.data, chosen_flaws(args)))
        case.folder()  # rendered once, before runs share it
        tasks.append((case, options, args.out / (source + options.replace(" ", ""))))
    header = ["recording", "images", "sensors", "ATE mm", "with loops", "first pose s", "restarts", "odometry ms"]
    print(text := markdown([*header, "warnings"], in_parallel(row, tasks, args.jobs)), end="")
    atomic_write(args.out / "results.md", text)


if __name__ == "__main__":
    run_main(main)
