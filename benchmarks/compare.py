"""Error and cost of Plumb VIO, beside any peers, on real recordings and rendered EuRoC flights."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from benchmarks import tables
from benchmarks.cases import add_case_options, chosen_cases
from benchmarks.entry import run_main
from benchmarks.runs import named, peer, plumb, run_all, score
from plumb_vio.errors import InputError
from plumb_vio.files import atomic_write


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_options(parser)
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/benchmark"), help="for the runs, results.md, .json and .png")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add(
        "--peer",
        action="append",
        default=[],
        metavar="NAME=COMMAND",
        help="run a peer, which writes {out}/odometry.tum from {recording}, {cameras}, {start} and {duration}",
    )
    add("--peer-files", action="append", default=[], metavar="NAME=FOLDER", help="score a peer's earlier trajectories")
    add("--peers-only", action="store_true", help="do not run Plumb VIO")
    add("--jobs", type=int, default=2, help="runs at a time (default: %(default)s)")
    args = parser.parse_args(argv)

    cases = chosen_cases(args)
    stored = [(name, Path(folder)) for name, folder in map(named, args.peer_files)]
    for _, folder in stored:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give --peer-files one with a CASE.tum for each case.")
    systems = ([] if args.peers_only else [plumb(args.set)]) + [peer(text) for text in args.peer]
    fresh = run_all(systems, cases, args.out, args.jobs)
    results = fresh + [score(name, case, folder) for name, folder in stored for case in cases]

    comparisons = tables.compare_cases(cases, results)
    # Times from another run were taken under another load, so only this run's are set side by side.
    text = "\n".join(
        [tables.error_table(comparisons), tables.cost_table(cases, fresh), tables.summary_table(comparisons)]
    )
    print(text, end="")
    atomic_write(args.out / "results.md", text)
    atomic_write(args.out / "results.json", json.dumps({"set": args.set, "results": [asdict(r) for r in results]}))
    tables.plot_errors(comparisons, args.out / "results.png")


if __name__ == "__main__":
    run_main(main)
