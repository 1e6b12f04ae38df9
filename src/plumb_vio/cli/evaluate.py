"""`plumb-vio evaluate`: a run's trajectories against the truth."""

import argparse
import json
import sys
from pathlib import Path

from plumb_vio.calibration.fields import Fields
from plumb_vio.errors import InputError
from plumb_vio.evaluation.accuracy import RPE_INTERVAL_S, Accuracy, score_trajectory
from plumb_vio.files import MAX_YAML_BYTES, one_line, read_text
from plumb_vio.own_files import FAILED, SUMMARY
from plumb_vio.recordings import open_recording, read_truth
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory
from plumb_vio.records import Array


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
    estimates = {path: read_trajectory(path) for path in paths}
    summary = _summary_beside(paths[0])
    notes = []
    is_metric = summary.values.get("metric") is not False
    if summary.values.get("imu") is False and (imu_T_camera := _imu_T_camera(summary, args.truth)) is not None:
        moved = truth.of_part(imu_T_camera)
        if not _rotations_agree_far_better(estimates[paths[0]], truth, moved):
            truth = moved
            notes.append("The run had no IMU, so its poses are the left camera's. The truth was moved there.")
    if args.run.is_dir() and (args.run / (FAILED + SUMMARY)).is_file():
        print(f"The last run into {args.run} gave no pose. These files are of the run before it.", file=sys.stderr)
    if not is_metric:
        notes.append("The run had one camera and no IMU, so it is up to scale. Scale was aligned too: Sim(3).")
    scores = {path: score_trajectory(estimate, truth, is_metric) for path, estimate in estimates.items()}
    if args.json:
        print(json.dumps({path.stem: score.figures() for path, score in scores.items()}, indent=1))
    else:
        print(*(f"{path.name}: {_in_words(score)}" for path, score in scores.items()), *notes, sep="\n")


def _summary_beside(trajectory: Path) -> Fields:
    """What the run that wrote this file says of itself. Of any other file, nothing is known."""
    path = trajectory.with_name("summary.json")
    summary = None
    if trajectory.name in ("trajectory.tum", "odometry.tum") and path.exists():
        try:
            summary = json.loads(read_text(path, MAX_YAML_BYTES))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is damaged ({one_line(error)}). Run again, or remove it.") from error
    return Fields(summary if isinstance(summary, dict) else {}, str(path))


def _imu_T_camera(summary: Fields, truth: Path) -> Array | None:
    """From the calibration that the run was given, or else from the one that came with the truth."""
    if "imu_T_camera" in summary:
        return summary.transform("imu_T_camera")
    try:
        return open_recording(truth, cameras="mono", use_imu=False).imu_T_camera
    except InputError:  # only a file of poses
        return None


def _rotations_agree_far_better(estimate: Trajectory, truth: Trajectory, other: Trajectory) -> bool:
    """A file of poses does not say whose they are. If they are the camera's already, the rotations show it."""
    return score_trajectory(estimate, truth).rpe_deg < 0.5 * score_trajectory(estimate, other).rpe_deg


def _in_words(score: Accuracy) -> str:
    relative = f"RPE {score.rpe_m:.4f} m, {score.rpe_deg:.2f} deg over {RPE_INTERVAL_S:g} s"
    return (
        f"ATE {score.ate_m:.4f} m, {score.ate_deg:.2f} deg; "
        f"{relative if score.rpe_m >= 0.0 else 'too short for an RPE'}; "
        f"scale {score.scale:.4f}; {len(score.truth.stamps_ns)} poses, {score.length_m:.1f} m"
    )
