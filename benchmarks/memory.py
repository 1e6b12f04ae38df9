"""Memory and CPU a frame over many laps of a rendered room, in ten equal parts of the run."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, add_flaw_options, chosen_flaws
from benchmarks.entry import run_main
from benchmarks.runs import plumb, run_all
from benchmarks.tables import markdown
from plumb_vio.errors import NoPoseError
from plumb_vio.files import atomic_write
from plumb_vio.simulation.scenario import Scenario

_PARTS = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/memory"), help="for the run and results.md")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add("--laps", type=int, default=10, help="(default: %(default)s)")
    add("--duration", type=float, default=20.0, metavar="S", help="of one lap (default: %(default)s)")
    add("--still", action="store_true", help="stand instead, for as long")
    add("--no-imu", action="store_false", dest="use_imu", help="leave out the IMU")
    add_flaw_options(parser)
    args = parser.parse_args()

    scenario = Scenario("rest" if args.still else "loop", duration_s=args.duration, laps=args.laps)
    case = Case(
        scenario.motion,
        chosen_flaws(args).added_to(scenario),
        duration_s=args.laps * args.duration,
        use_imu=args.use_imu,
    )
    (result,) = run_all([plumb(args.set)], [case], args.out)
    if result.failure:
        raise NoPoseError(f"The run failed ({result.failure}). See log.txt under {args.out}.")
    memory_mb = [part.max() for part in np.array_split(result.summary["memory_mb"], _PARTS)]
    cpu_ms = [part.mean() for part in np.array_split(result.summary["frame_ms"], _PARTS)]
    minutes = np.arange(1, _PARTS + 1) * case.duration_s / 60 / _PARTS
    rows = zip(minutes, memory_mb, np.subtract(memory_mb, memory_mb[0]), cpu_ms, strict=True)
    text = markdown(["until minute", "resident MB", "growth MB", "CPU ms a frame"], rows)
    text += f"\nATE over {result.accuracy['length_m']:.0f} m: {result.ate_m:.3f} m.\n"
    print(text, end="")
    atomic_write(args.out / "results.md", text)


if __name__ == "__main__":
    run_main(main)
