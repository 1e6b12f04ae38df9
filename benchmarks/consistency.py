"""Whether the pose's covariance is honest: its mean NEES over simulated flights, which should be near 6."""

import argparse
from functools import partial

import numpy as np

from benchmarks.cases import add_flaw_options, chosen_flaws
from benchmarks.entry import run_main
from benchmarks.staged import in_parallel, smooth, track
from benchmarks.tables import markdown
from plumb_vio.evaluation.accuracy import pose_nees
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.features import FeatureStream, TrackModel
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation


def mean_nees(args: argparse.Namespace, seed: int) -> list[float]:
    """For stereo and mono on simulated tracks, then on rendered images."""
    simulation = Simulation(chosen_flaws(args).added_to(Scenario(duration_s=args.duration, seed=seed)))
    settings = load_settings(None, args.set)
    frames = FeatureStream(simulation, TrackModel(points=160, lines=15, sigma_px=0.3, keyframe_interval=6))
    means = []
    for stream in (item for samples, features, _ in frames for item in (samples, features)), simulation.stream():
        tracked = track(simulation.rig, settings, stream)
        for rig in simulation.rig, simulation.rig.mono():
            means.append(float(pose_nees(smooth(rig, settings, tracked).states, simulation.truth).mean()))
    return means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seeds", type=int, default=20, help="flights (default: %(default)s)")
    add("--duration", type=float, default=10.0, metavar="S", help="of each flight (default: %(default)s)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add("--jobs", type=int, default=2, help="runs at a time (default: %(default)s)")
    add_flaw_options(parser)
    args = parser.parse_args()
    means = np.array(in_parallel(partial(mean_nees, args), list(range(args.seeds)), args.jobs))
    names = [(source, cameras) for source in ("simulated tracks", "rendered images") for cameras in ("stereo", "mono")]
    rows = [[*name, each.mean(), each.min(), each.max()] for name, each in zip(names, means.T, strict=True)]
    print(markdown(["input", "cameras", "mean NEES", "lowest flight", "highest"], rows), end="")


if __name__ == "__main__":
    run_main(main)
