"""A rendered flat is mapped on one day and used on the next, when its furniture, light and route differ.

Rendering whole laps is slow, so there is no smoother here: keyframes are single stereo pairs, 0.45 s apart, at their
true poses. On the second day those poses are given in an unknown frame. So this measures the map and the search alone.
"""

import argparse
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks.entry import run_main
from benchmarks.places import Pair, map_of
from benchmarks.real_room import keyframe_of
from plumb_vio import map_format
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.mapping import map_file
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.mapping.dense.occupancy import GRID_FREE, Grid
from plumb_vio.mapping.dense.pictures import grid_picture
from plumb_vio.mapping.dense.warm_up import show
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.settings import Settings
from plumb_vio.settings.mapping import MapSettings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation
from plumb_vio.tracking.tracker import Tracker

FLAT = Scenario("flat", "rich", "d435i", duration_s=200.0, depth=True)
FRAMES_A_KEYFRAME = 14
KEYFRAMES_IN_2_S = 5
ROBOT_RADIUS_M = 0.2
ELSEWHERE = pose(exp(np.array([0.0, 0.0, 2.0])), np.array([5.0, -9.0, 1.0]))


def pair_of(simulation: Simulation, index: int) -> Pair:
    frame = simulation.frame(index)
    features = Tracker(simulation.rig, Settings()).track(frame)
    features = replace(
        features, point_ids=features.point_ids + 10_000 * index, line_ids=features.line_ids + 10_000 * index
    )
    return frame, features, simulation.world_T_camera(frame.stamp_ns) @ np.linalg.inv(simulation.rig.body_T_cameras[0])


def first_day(simulation: Simulation, frames: int) -> bytes:
    rig, pairs = simulation.rig, []
    mapper = DenseMapper(rig, Settings())
    for index in range(0, frames, FRAMES_A_KEYFRAME):
        frame, features, world_T_body = pair_of(simulation, index)
        show(mapper, frame, frame.stamp_ns, world_T_body @ rig.body_T_cameras[0], is_keyframe=True)
        pairs.append((replace(frame, right=None, depth=None), features, world_T_body))
    atlas = map_of(rig, pairs)
    everywhere = np.ones(len(atlas.views), bool)
    return map_format.assemble([map_file.places_part(atlas, everywhere, 0 * everywhere, everywhere), mapper.map_part()])


def start_error_m(simulation: Simulation, settings: Settings, first: int) -> float:
    """Of the pose with which the robot is located, or NaN if that takes over 2 s."""
    closer = LoopCloser(simulation.rig, settings)
    for index in range(first, first + KEYFRAMES_IN_2_S * FRAMES_A_KEYFRAME, FRAMES_A_KEYFRAME):
        frame, features, world_T_body = pair_of(simulation, index)
        keyframe = keyframe_of(simulation.rig, features, ELSEWHERE @ world_T_body, 0)
        keyframe = replace(keyframe, stamp_ns=frame.stamp_ns, revised_stamps_ns=np.array([frame.stamp_ns]))
        closer.add(frame, features, keyframe)
        if closer.is_located:
            found = closer.localization().map_T_world @ ELSEWHERE @ world_T_body
            return float(np.linalg.norm((found - world_T_body)[:3, 3]))
    return np.nan


def collisions(simulation: Simulation, grid: Grid) -> tuple[float, float]:
    """The area in which the grid has room for the robot, and the share of it where it would touch the true scene."""
    clearances_m = grid.cell_m * cv2.distanceTransform((grid.cells == GRID_FREE).astype(np.uint8), cv2.DIST_L2, 5)
    rows, columns = np.nonzero(clearances_m > ROBOT_RADIUS_M + grid.cell_m)
    places = (grid.origin[:2] + (np.column_stack([columns, rows]) + 0.5) * grid.cell_m)[:: 1 + len(rows) // 2000]
    touches = np.zeros(len(places), bool)
    for height_m in (0.1 + ROBOT_RADIUS_M, 0.55, 0.8):  # the robot is a stack of balls
        centres = np.column_stack([places, np.full(len(places), height_m)])
        touches |= simulation.surfaces.distances(centres).min(axis=1) < ROBOT_RADIUS_M
    return len(rows) * grid.cell_m**2, float(touches.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=40, help="on the second day (default: %(default)s)")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the map here, or use the one kept")
    parser.add_argument("--share", type=float, default=1.0, help="of the lap that is mapped (default: all)")
    args = parser.parse_args()
    monday, tuesday = Simulation(FLAT), Simulation(replace(FLAT, day=1, depth=False))
    frames = round(args.share * len(monday.frame_stamps_ns))
    with tempfile.TemporaryDirectory() as folder:
        path = (args.keep or Path(folder)) / "flat.plumb"
        if not path.exists():
            path.write_bytes(first_day(monday, frames))
        settings = Settings(map=MapSettings(load=str(path)))
        DenseMapper(monday.rig, settings).occupancy()  # loads the kernels
        LoopCloser(monday.rig, settings)
        tracemalloc.start()
        started_s = time.process_time()
        stages = LoopCloser(monday.rig, settings), DenseMapper(monday.rig, settings)
        grid = stages[1].occupancy().grid()
        cost = f"{time.process_time() - started_s:.1f} s of CPU and {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        tracemalloc.stop()
        print(f"The map has {path.stat().st_size / 1e6:.0f} MB. Loading it and making its grid takes {cost} at most.")
        cv2.imwrite(str(path.with_suffix(".png")), grid_picture(grid))
        print(
            "The robot has room in {:.0f} square metres, and touches the scene in {:.2%}.".format(
                *collisions(monday, grid)
            )
        )
        last = round(0.85 * frames)  # the two days do not reach each room at the same time
        starts = np.random.default_rng(0).integers(last, size=args.starts).tolist()
        errors_m = np.array([start_error_m(tuesday, settings, first) for first in starts])
    print(
        f"{np.isfinite(errors_m).sum()} of {len(starts)} starts are located within 2 s. "
        f"The median error is {100 * np.nanmedian(errors_m):.1f} cm, and the worst {100 * np.nanmax(errors_m):.1f} cm."
    )


if __name__ == "__main__":
    run_main(main)
