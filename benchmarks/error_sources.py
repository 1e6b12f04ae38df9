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


def perfected(simulation: Simulation, tracked: Tracked) -> tuple[Tracked, Array]:
    """Each track replaced by the true image of the point where it began; and rows of age and error in pixels."""
    births, perfect, drifts = np.zeros((0, 4)), list(tracked), []  # by track id: the point, and the time
    for index, features in enumerate(tracked):
        if not isinstance(features, Features):
            continue
        ids, rays = features.point_ids, features.point_rays
        time_s = (features.stamp_ns - simulation.frame_stamps_ns[0]) * 1e-9
        cameras = [simulation.world_T_camera(features.stamp_ns, side) for side in range(2)]
        new = simulation.points_along(cameras[0], rays[ids >= len(births), 0])
        births = np.vstack((births, np.column_stack((new, np.full(len(new), time_s)))))
        seen = np.stack([(births[ids, :3] - camera[:3, 3]) @ camera[:3, :3] for camera in cameras], axis=1)
        true_rays = np.where(np.isnan(rays), np.nan, seen[..., :2] / seen[..., 2:])
        perfect[index] = replace(features, point_rays=true_rays)
        errors_px = np.linalg.norm(true_rays - rays, axis=2)[:, 0] * simulation.rig.cameras[0].focal_px
        drifts.append(np.column_stack((time_s - births[ids, 3], errors_px)))
    return perfect, np.vstack(drifts)


def examine(case: Case, overrides: list[str]) -> list[object]:
    recording = open_recording(case.folder(), start_s=case.start_s, duration_s=case.duration_s)
    simulation = Simulation(read_scenario(case.folder()))
    settings = load_settings(None, ["lines.enabled=false", "planes.enabled=false", *overrides])
    tracked = track(recording.rig, settings, recording.stream())
    perfect, drifts = perfected(simulation, tracked)
    rig = recording.rig if case.cameras == "stereo" else recording.rig.mono()
    errors = [score_trajectory(smooth(rig, settings, each).odometry, simulation.truth) for each in (tracked, perfect)]
    ages = np.searchsorted(AGES_S, drifts[:, 0])
    by_age = [np.nanmedian(drifts[ages == age, 1]) for age in range(1, len(AGES_S))]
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
