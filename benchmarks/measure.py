"""Runs Plumb VIO on one recording as the benchmarks run any system, and leaves odometry.tum and summary.json.

CPU is counted from the first pose on, without reading and decoding. The final adjustment counts in the mean, and is
no frame.
"""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.entry import run_main
from benchmarks.runs import memory_mb
from plumb_vio.cli import options
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.evaluation.mesh_accuracy import score_mesh, score_planes
from plumb_vio.files import atomic_write
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.pipeline import Pipeline, Step
from plumb_vio.recordings import Recording
from plumb_vio.recordings.trajectory import Trajectory, write_tum
from plumb_vio.settings import Settings
from plumb_vio.simulation.storage import SCENARIO_FILE, read_scenario
from plumb_vio.simulation.world import Simulation
from plumb_vio.warm_up import warm_up

_MEMORY_EVERY = 20  # frames


def measure(recording: Recording, settings: Settings) -> tuple[Pipeline, PoseLog, dict[str, Any]]:
    warm_up(recording.rig, settings)
    pipeline = Pipeline(recording.rig, settings)
    poses = PoseLog()
    totals_s: list[list[float]] = []  # the CPU of each stage so far, at each pose
    summary: dict[str, Any] = {"frames": 0, "resets": 0, "memory_mb": []}

    def collect(steps: list[Step]) -> None:
        for step in steps:
            if summary["frames"] % _MEMORY_EVERY == 0:
                summary["memory_mb"].append(memory_mb("self", "VmRSS"))
            summary["frames"] += 1
            if step.state:
                poses.add_state(step.state)
                totals_s.append(list(pipeline.cpu_s.values()))
            if step.keyframe:
                poses.add_keyframe(step.keyframe)
                summary.update(resets=int(step.keyframe.resets), prior_rebuilds=int(step.keyframe.prior_rebuilds))

    for item in recording.stream():
        collect(pipeline.add(item))
    collect(pipeline.finish())
    if pipeline.loop_closer:
        poses.add_correction(pipeline.loop_closer.correction())
    if len(totals_s) > 1:
        each_ms = 1e3 * np.diff(totals_s, axis=0)
        means_ms = 1e3 * np.subtract(list(pipeline.cpu_s.values()), totals_s[0]) / len(each_ms)
        summary["cpu_ms_per_frame"] = dict(zip(pipeline.cpu_s, means_ms.tolist(), strict=True))
        summary["frame_ms"] = each_ms.sum(axis=1).round(3).tolist()
        summary["slowest_frames_ms"] = {"p99": np.percentile(summary["frame_ms"], 99), "max": max(summary["frame_ms"])}
    return pipeline, poses, summary


def score_map(pipeline: Pipeline, path: Trajectory, folder: Path) -> dict[str, Any]:
    """The mesh and planes against the true surfaces that were in view from the first pose to the last."""
    simulation = Simulation(read_scenario(folder))
    detector = pipeline.mesh_detector
    truth_T_estimate = score_trajectory(path, simulation.truth).truth_T_estimate
    surfaces = simulation.seen_surfaces(path.stamps_ns[0], path.stamps_ns[-1])
    mesh = detector.mesh()
    planes = detector.planes()
    return {
        "mesh": asdict(score_mesh(mesh.vertices, mesh.triangles, surfaces, truth_T_estimate)),
        "planes": asdict(score_planes(planes.planes[:, :3], planes.centres, surfaces, truth_T_estimate)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    options.add_out(parser)
    options.add_recording(parser)
    parser.add_argument("--score-map", action="store_true", help="score the mesh and planes of a simulated recording")
    args = parser.parse_args()
    settings = options.settings_of(args)
    pipeline, poses, summary = measure(options.recording_of(args, settings), settings)
    summary["peak_mb"] = memory_mb("self", "VmHWM")
    if args.score_map and len(poses) > 2 and (Path(args.recording) / SCENARIO_FILE).is_file():
        summary |= score_map(pipeline, poses.trajectory(), Path(args.recording))
    write_tum(args.out / "odometry.tum", poses.odometry())
    atomic_write(args.out / "summary.json", json.dumps(summary))


if __name__ == "__main__":
    run_main(main)
