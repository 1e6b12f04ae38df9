"""CPU a frame, of Plumb VIO and of peers. They take turns on one core, because a machine's speed wanders."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.cases import add_case_options, chosen_cases
from benchmarks.entry import run_main
from benchmarks.runs import Result, peer, plumb, run_all
from benchmarks.tables import cost_table, markdown
from plumb_vio.files import atomic_write


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_options(parser, default_pattern="mh01_stereo-stereo|V1_02_rich-stereo-30|V2_02_bare-stereo-30")
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/cpu"), help="for the runs and results.md")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add("--peer", action="append", default=[], metavar="NAME=COMMAND", help="as for benchmarks.compare")
    add("--rounds", type=int, default=3, help="turns that each system gets on each case (default: %(default)s)")
    add("--duration", type=float, default=20.0, metavar="S", help="of each case (default: %(default)s)")
    args = parser.parse_args()

    cases = [replace(case, duration_s=args.duration) for case in chosen_cases(args)]
    systems = [plumb(args.set), *map(peer, args.peer)]
    results: list[Result] = []
    for _ in range(max(args.rounds, 1)):
        results += run_all(systems, cases, args.out, jobs=1)
    times_ms = np.array([result.cpu_ms or np.nan for result in results]).reshape(-1, len(cases), len(systems))
    medians = np.median(np.concatenate([times_ms, times_ms[:, :, :1] / times_ms[:, :, 1:]], axis=2), axis=0)
    header = ["case", *(f"{system.name} ms" for system in systems), *(f"over {system.name}" for system in systems[1:])]
    rows = [[case.name, *row] for case, row in zip(cases, medians, strict=True)]
    text = markdown(header, [*rows, ["geometric mean", *np.exp(np.log(medians).mean(axis=0))]])
    text += "\n" + cost_table(cases, results)
    print(text, end="")
    atomic_write(args.out / "results.md", text)


if __name__ == "__main__":
    run_main(main)
