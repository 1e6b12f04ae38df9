"""Where the error on rendered flights comes from: the tracker's drift, and the ATE that is left with perfect tracks."""

import argparse
from dataclasses import replace

import numpy as np

from benchmarks.cases import Case, add_case_options, chosen_cases
from benchmarks.entry import run_main
from benchmarks.staged import Tracked, smooth, track
from benchmarks.tables import markdown
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.recordings import open_recording
from plumb_vio.records import Array, Features
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.storage import read_scenario
from plumb_vio.simulation.world import Simulation

AGES_S = (0.0, 0.5, 2.0, 30.0)


def with_true_tracks(simulation: Simulation, tracked: Tracked) -> tuple[Tracked, Array, Array]:
    """Each track replaced by the true image of the point where it began; and the observations' ages and errors."""
    cameras = simulation.rig.cameras
    points = np.zeros((0, 3))  # by track id, like the next
    births_s = np.zeros(0)
    perfect = list(tracked)
    ages_s = []
    errors_px = []
    for index, features in enumerate(tracked):
        if not isinstance(features, Features):
            continue
        ids = features.point_ids
        rays = features.point_rays
        time_s = simulation.exposure_time_s(features.stamp_ns)
        new = simulation.points_behind(features.stamp_ns, cameras[0].pixels(rays[ids >= len(points), 0]))
        points = np.vstack((points, new))
        births_s = np.append(births_s, np.full(len(new), time_s))
        true_rays = np.full(rays.shape, np.nan)
        for side, camera in enumerate(cameras):
            true_rays[:, side] = camera.rays(simulation.pixels_of(features.stamp_ns, points[ids], side))
        ages_s.append(time_s - births_s[ids])
        errors_px.append(np.linalg.norm(true_rays - rays, axis=2)[:, 0] * cameras[0].focal_px)
        is_compared = np.isfinite(rays + true_rays)  # a track whose point is hidden stays as it was
        perfect[index] = replace(features, point_rays=np.where(is_compared, true_rays, rays))
    return perfect, np.concatenate(ages_s), np.concatenate(errors_px)


def examine(case: Case, overrides: list[str]) -> list[object]:
    recording = open_recording(case.folder(), start_s=case.start_s, duration_s=case.duration_s)
    simulation = Simulation(read_scenario(case.folder()))
    settings = load_settings(None, ["lines.enabled=false", "planes.enabled=false", *overrides])
    tracked = track(recording.rig, settings, recording.stream())
    perfect, ages_s, errors_px = with_true_tracks(simulation, tracked)
    rig = recording.rig if case.cameras == "stereo" else recording.rig.mono()
    errors = [score_trajectory(smooth(rig, settings, each).odometry, simulation.truth) for each in (tracked, perfect)]
    ages = np.searchsorted(AGES_S, ages_s)
    by_age = [np.nanmedian(errors_px[ages == age]) for age in range(1, len(AGES_S))]
    return [case.name, *by_age, *(error.ate_m for error in errors)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_options(parser, default_pattern="(V1_02_rich|V2_02_bare|MH_04_rich)-stereo-30|MH_04_rich-mono")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    args = parser.parse_args()
    header = ["case", "median drift px, under 0.5 s", "to 2 s", "older", "ATE m, points only", "with perfect tracks"]
    print(markdown(header, [examine(case, args.set) for case in chosen_cases(args) if case.is_rendered]), end="")


if __name__ == "__main__":
    run_main(main)
