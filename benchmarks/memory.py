"""Memory and CPU a frame, lap by lap, over a run ten times as long as one lap of a rendered room."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.entry import run_main
from benchmarks.runs import plumb, run_all
from benchmarks.tables import markdown
from plumb_vio.errors import NoPoseError
from plumb_vio.files import atomic_write
from plumb_vio.simulation.scenario import Scenario


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/memory"), help="for the run and results.md")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add("--laps", type=int, default=10, help="(default: %(default)s)")
    add("--duration", type=float, default=20.0, metavar="S", help="of one lap (default: %(default)s)")
    args = parser.parse_args()

    scenario = Scenario("loop", duration_s=args.duration, laps=args.laps)
    (result,) = run_all([plumb(args.set)], [Case("loop", scenario, duration_s=args.laps * args.duration)], args.out)
    if result.failure:
        raise NoPoseError(f"The run failed ({result.failure}). See log.txt under {args.out}.")
    memory_mb = [lap.max() for lap in np.array_split(result.summary["memory_mb"], args.laps)]
    cpu_ms = [lap.mean() for lap in np.array_split(result.summary["frame_ms"], args.laps)]
    rows = zip(range(1, args.laps + 1), memory_mb, np.subtract(memory_mb, memory_mb[0]), cpu_ms, strict=True)
    text = markdown(["lap", "resident MB", "growth MB", "CPU ms a frame"], rows)
    text += f"\nATE over {result.accuracy['length_m']:.0f} m: {result.ate_m:.3f} m.\n"
    print(text, end="")
    atomic_write(args.out / "results.md", text)


if __name__ == "__main__":
    run_main(main)
