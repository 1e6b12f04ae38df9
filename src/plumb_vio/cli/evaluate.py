"""`plumb-vio evaluate`: a run's trajectories against the truth."""

import argparse
import json
from pathlib import Path

from plumb_vio.errors import InputError
from plumb_vio.evaluation.accuracy import RPE_INTERVAL_S, Accuracy, score_trajectory
from plumb_vio.recordings import read_truth
from plumb_vio.recordings.trajectory import read_trajectory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="DIR", help="the folder of a run, or one trajectory file")
    parser.add_argument("truth", type=Path, metavar="TRUTH", help="a recording with truth, or a TUM or ASL file")
    parser.add_argument("--json", action="store_true", help="print every figure as JSON")


def main(args: argparse.Namespace) -> None:
    paths = [args.run]
    if args.run.is_dir():
        paths = [path for name in ("trajectory.tum", "odometry.tum") if (path := args.run / name).exists()]
    if not paths:
        raise InputError(f"{args.run} has no trajectory.tum or odometry.tum. Give the --out folder of a run.")
    truth = read_truth(args.truth)
    scores = {path: score_trajectory(read_trajectory(path), truth) for path in paths}
    if args.json:
        print(json.dumps({path.stem: score.figures() for path, score in scores.items()}, indent=1))
    else:
        print("\n".join(f"{path.name}: {_in_words(score)}" for path, score in scores.items()))


def _in_words(score: Accuracy) -> str:
    return (
        f"ATE {score.ate_m:.4f} m, {score.ate_deg:.2f} deg; "
        f"RPE {score.rpe_m:.4f} m, {score.rpe_deg:.2f} deg over {RPE_INTERVAL_S:g} s; "
        f"scale {score.scale:.4f}; {len(score.truth.stamps_ns)} poses, {score.length_m:.1f} m"
    )
