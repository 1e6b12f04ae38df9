"""The fused surface: against the true scene in rendered rooms, and against held-out frames of real recordings.

Rendered: a stereo pair with true poses, at four keyframes a second. Coverage is the share of the surfaces seen within
5 m that has the fused surface within 5 cm.

Real: the whole pipeline gives the poses. Every other frame that has depth is fused. The rest are compared with the
surface as drawn from their poses, pixel by pixel, along the camera's axis. For a stereo pair the held-out depth is the
matcher's own, so its noise is part of the figure, and a bias that all pairs share is not.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import cKDTree

from benchmarks.cases import DEFAULT_DATA
from benchmarks.entry import run_main
from benchmarks.tables import markdown
from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rays import rays_of
from plumb_vio.geometry.transforms import moved
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.mapping.dense.pictures import draw, view_picture
from plumb_vio.mapping.dense.stereo import StereoDepth
from plumb_vio.mapping.dense.surface import ColouredMesh
from plumb_vio.mapping.dense.warm_up import show, warm_up
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import Recording, open_recording
from plumb_vio.records import Array, Frame, Planes
from plumb_vio.settings import Settings
from plumb_vio.settings.dense import DenseSettings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation

RENDERED = {
    "EuRoC's pair": Scenario("walk", duration_s=12.0),
    "D435i, projector off": Scenario("walk", rig="d435i", duration_s=12.0),
    "D435i, projector on": Scenario("walk", rig="d435i", duration_s=12.0, projector=True),
}
REAL = ("tum_fr1_rpy", "tum_fr3_bare", "hololens_room", "d435_room", "mh01_stereo")
KEYFRAMES_A_SECOND = 4
SEEN_WITHIN_M = 5.0
COMPARED_FRAMES = 40

Posed = list[tuple[Frame, Array]]  # with map_T_camera


def settings_for(rig: Rig) -> Settings:
    return Settings(dense=DenseSettings(stereo=not rig.has_depth))


def fused(rig: Rig, frames: Posed, planes: Planes | None = None) -> tuple[ColouredMesh, float]:
    """The surface, and the CPU seconds that it took."""
    warm_up(rig, settings_for(rig))
    mapper = DenseMapper(rig, settings_for(rig))
    started_s = time.process_time()
    for frame, pose in frames:
        show(mapper, frame, frame.stamp_ns, pose, is_keyframe=True)
    if planes is not None:
        mapper.set_planes(planes)
    return mapper.surface(), time.process_time() - started_s


def rendered_frames(simulation: Simulation) -> Posed:
    count = round(KEYFRAMES_A_SECOND * simulation.scenario.duration_s)
    rows = np.linspace(0, len(simulation.frame_stamps_ns) - 1, count).astype(int)
    return [(frame, simulation.world_T_camera(frame.stamp_ns)) for frame in map(simulation.frame, rows.tolist())]


def against_scene(simulation: Simulation, frames: Posed) -> list[float]:
    mesh, cpu_s = fused(simulation.rig, frames)
    camera = simulation.rig.cameras[0]
    rays = camera.rays(np.mgrid[10 : camera.width : 20, 10 : camera.height : 20].reshape(2, -1).T)
    seen = []
    for _, pose in frames:
        points = simulation.points_along(pose, rays)
        seen.append(points[np.linalg.norm(points - pose[:3, 3], axis=1) < SEEN_WITHIN_M])
    corners = mesh.vertices[mesh.triangles].astype(float)
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
    generator = np.random.default_rng(0)
    chosen = generator.choice(len(areas), 400_000, p=areas / areas.sum())
    samples = np.einsum("nk,nkj->nj", generator.dirichlet(np.ones(3), len(chosen)), corners[chosen])
    points = np.vstack(seen)
    points = points[np.unique(np.floor(points / 0.1), axis=0, return_index=True)[1]]  # by area, not by time in view
    covered = np.mean(cKDTree(samples).query(points, distance_upper_bound=0.1)[0] < 0.05)
    errors_cm = 100.0 * simulation.surfaces.distances(samples[:10_000]).min(axis=1)
    cores = cpu_s / simulation.scenario.duration_s
    return [errors_cm.mean(), np.median(errors_cm), float(covered), cores]


def estimated_frames(recording: Recording) -> tuple[Posed, Planes]:
    """The frames that would be fused, at their final poses: a pair's keyframes, or ten depth images a second."""
    pipeline = Pipeline(recording.rig, Settings(dense=DenseSettings(enabled=False)))
    log = PoseLog()
    frames: dict[int, Frame] = {}
    last_ns = 0
    for step in (step for message in recording.stream() for step in pipeline.add(message)):
        if step.state:
            log.add_state(step.state)
            has_depth = step.frame.depth is not None and step.state.stamp_ns - last_ns > 90_000_000
            if has_depth if recording.rig.has_depth else step.keyframe and step.keyframe.is_new_view:
                frames[last_ns := step.state.stamp_ns] = step.frame
        if step.keyframe:
            log.add_keyframe(step.keyframe)
            body_T_camera = step.keyframe.body_T_camera
    pipeline.finish()
    assert pipeline.loop_closer
    log.add_correction(pipeline.loop_closer.correction())
    path = log.trajectory()
    poses = zip(path.stamps_ns.tolist(), path.world_T_body @ body_T_camera, strict=True)
    return [(frames[stamp_ns], pose) for stamp_ns, pose in poses if stamp_ns in frames], pipeline.mesh_detector.planes()


def differences_m(mesh: ColouredMesh, camera: Camera, pose: Array, depth: Array) -> Array:
    """At every fourth pixel that has a depth within range. Infinite where no surface is drawn."""
    points = moved(np.linalg.inv(pose), mesh.vertices)
    is_in_view = points[:, 2] > np.maximum(0.1, 0.7 * np.hypot(points[:, 0], points[:, 1]))
    pixels = np.full((len(points), 2), np.nan)
    pixels[is_in_view] = camera.pixels(rays_of(points[is_in_view]))
    drawn = draw(mesh, pixels / 4.0, points[:, 2], depth[::4, ::4].shape)[1]
    measured = depth[::4, ::4]
    return np.abs(drawn - measured)[(measured > 0.0) & (measured < DenseSettings().max_depth_m)]


def against_held_out(rig: Rig, frames: Posed, planes: Planes) -> list[float]:
    mesh = fused(rig, frames[::2], planes)[0]
    stereo = None if rig.has_depth else StereoDepth(rig)
    found = []
    for frame, pose in frames[1::2][:: 1 + len(frames) // (2 * COMPARED_FRAMES)]:
        if stereo and frame.right is not None:
            depth = stereo.depth(frame.left, frame.right)[0]
            found.append(differences_m(mesh, stereo.camera, pose @ stereo.left_T_rectified, depth))
        elif frame.depth is not None:
            found.append(differences_m(mesh, rig.cameras[0], pose, frame.depth))
    errors_cm = 100.0 * np.concatenate(found)
    is_drawn = np.isfinite(errors_cm)
    return [len(frames[::2]), len(found), *np.percentile(errors_cm[is_drawn], (50, 90)), is_drawn.mean()]


def real_rows(data: Path, pictures: Path | None) -> Iterator[list]:
    for name in (name for name in REAL if (data / name).exists()):
        recording = open_recording(data / name)
        frames, planes = estimated_frames(recording)
        if pictures:
            mesh = fused(recording.rig, frames, planes)[0]
            cv2.imwrite(str(pictures / f"{name}.jpg"), view_picture(mesh, np.array([pose for _, pose in frames])))
        yield [name, *against_held_out(recording.rig, frames, planes)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA, help="the real recordings (default: %(default)s)")
    parser.add_argument("--pictures", type=Path, metavar="DIR", help="draw each real surface into this folder")
    args = parser.parse_args()
    header = ["recording", "fused", "compared", "median cm", "90% cm", "share drawn"]
    print(markdown(header, real_rows(args.data, args.pictures)))
    simulations = {name: Simulation(scenario) for name, scenario in RENDERED.items()}
    rows = ([name, *against_scene(each, rendered_frames(each))] for name, each in simulations.items())
    print(markdown(["rendered rig", "mean cm", "median cm", "coverage", "cores"], rows))


if __name__ == "__main__":
    run_main(main)
