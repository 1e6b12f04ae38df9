"""Mesh and planes of a real room, from stereo pairs at their true poses: the detector's test without the smoother.

    python -m benchmarks.real_room RECORDING OUT

RECORDING has stereo images and true poses; its pairs may be too far apart to track. Prints the planes, and writes
views.png (the lines and the final mesh over some of the images) and plan.png (the room from above) into OUT.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rays import directions_of
from plumb_vio.geometry.transforms import moved
from plumb_vio.recordings.opening import open_recording
from plumb_vio.recordings.recording import Recording
from plumb_vio.records import Array, Features, Frame, Keyframe, Planes
from plumb_vio.settings import Settings
from plumb_vio.structure.detector import MeshDetector
from plumb_vio.structure.shapes import Mesh, plane_colours
from plumb_vio.tracking.tracker import Tracker

DISPARITY_SIGMA_PX = 0.2
IDS_A_PAIR = 10_000
WALL_AREA_M2 = 2.0


def triangulated(rig: Rig, left_rays: Array, right_lines: Array) -> tuple[Array, Array]:
    """Where left rays meet the planes behind lines of the right image, and the standard deviation of that."""
    rotation = rig.right_T_left[:3, :3]
    shift = rig.right_T_left[:3, 3]
    right_lines = right_lines / np.linalg.norm(right_lines[..., :2], axis=-1, keepdims=True)
    baselines = right_lines @ shift
    depths = -baselines / ((right_lines @ rotation) * directions_of(left_rays)).sum(axis=-1)
    points = np.where(depths > 0.2, depths, np.nan)[..., None] * directions_of(left_rays)
    sigmas = np.linalg.norm(points, axis=-1) * depths * DISPARITY_SIGMA_PX / rig.cameras[0].focal_px
    return points, sigmas / np.abs(baselines)


def keyframe_of(rig: Rig, features: Features, world_T_body: Array, first_id: int) -> Keyframe:
    world_T_camera = world_T_body @ rig.body_T_cameras[0]
    right_x = features.point_rays[:, 1, 0]
    columns = np.column_stack([np.ones_like(right_x), np.zeros_like(right_x), -right_x])
    points, point_sigmas = triangulated(rig, features.point_rays[:, 0], columns)
    right_ends = directions_of(features.line_rays[:, 1])
    lines, end_sigmas = triangulated(rig, features.line_rays[:, 0], np.cross(right_ends[:, :1], right_ends[:, 1:]))
    return Keyframe(
        stamp_ns=features.stamp_ns,
        world_T_camera=world_T_camera,
        is_new_view=True,
        point_ids=first_id + features.point_ids,
        points=moved(world_T_camera, points),
        point_sigmas_m=point_sigmas,
        point_rays=features.point_rays[:, 0],
        revised_stamps_ns=np.array([features.stamp_ns]),
        revised_world_T_body=world_T_body[None],
        body_T_camera=rig.body_T_cameras[0],
        time_shift_s=rig.time_shift_s,
        line_ids=first_id + features.line_ids,
        lines=moved(world_T_camera, lines),
        line_sigmas_m=end_sigmas.max(axis=1),
        line_rays=features.line_rays[:, 0],
    )


def keyframes(recording: Recording, settings: Settings) -> Iterator[tuple[Frame, Keyframe]]:
    truth = recording.truth
    if truth is None:
        raise SystemExit(f"{recording.name} has no true poses.")
    for number, frame in enumerate(message for message in recording.stream() if isinstance(message, Frame)):
        row = np.abs(truth.stamps_ns - frame.stamp_ns).argmin()
        if abs(truth.stamps_ns[row] - frame.stamp_ns) < 3_000_000:
            features = Tracker(recording.rig, settings).track(frame)
            yield frame, keyframe_of(recording.rig, features, truth.world_T_body[row], number * IDS_A_PAIR)


def view_picture(camera: Camera, frame: Frame, keyframe: Keyframe, mesh: Mesh) -> Array:
    """The undistorted image, tinted by the mesh, with this pair's lines in yellow."""
    focal = 0.9 * camera.focal_px
    middle = np.array([camera.width, camera.height]) / 2
    grid = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=2)
    source = camera.pixels(((grid - middle) / focal).reshape(-1, 2)).reshape(grid.shape).astype(np.float32)
    image = cv2.cvtColor(cv2.remap(frame.left, source[..., 0], source[..., 1], cv2.INTER_LINEAR), cv2.COLOR_GRAY2BGR)
    corners = moved(np.linalg.inv(keyframe.world_T_camera), mesh.vertices)[mesh.triangles]
    shown = np.flatnonzero((corners[..., 2] > 0.2).all(axis=1) & (np.linalg.det(corners) < 0))
    tinted = image.copy()
    colours = plane_colours(mesh.plane_ids)[:, ::-1]
    for row in shown[np.argsort(-corners[shown, :, 2].mean(axis=1))]:
        pixels = (corners[row, :, :2] / corners[row, :, 2:] * focal + middle).astype(np.int32)
        cv2.fillConvexPoly(tinted, pixels, colours[row].tolist())
        cv2.polylines(tinted, [pixels], True, (60, 60, 60))
    image = cv2.addWeighted(image, 0.55, tinted, 0.45, 0)
    cv2.polylines(image, list((keyframe.line_rays * focal + middle).astype(np.int32)), False, (0, 255, 255), 2)
    return image


def plan_picture(mesh: Mesh, outlines: dict[int, Array], path: Array, side_px: int = 1000) -> Array:
    low, high = mesh.vertices[:, :2].min(axis=0), mesh.vertices[:, :2].max(axis=0)

    def pixels(points: Array) -> Array:
        shares = (points[..., :2] - (low + high) / 2) / max(high - low)
        return ((shares * [0.95, -0.95] + 0.5) * side_px).astype(np.int32)

    image = np.full((side_px, side_px, 3), 255, np.uint8)
    corners = mesh.vertices[mesh.triangles]
    colours = plane_colours(mesh.plane_ids)[:, ::-1]
    for row in np.argsort(corners[..., 2].mean(axis=1)):
        cv2.fillConvexPoly(image, pixels(corners[row]), colours[row].tolist())
    for plane_id, outline in outlines.items():
        cv2.polylines(image, [pixels(outline)], True, (0, 0, 0))
        cv2.putText(
            image, str(plane_id), pixels(outline.mean(axis=0)).tolist(), cv2.FONT_HERSHEY_SIMPLEX, 0.6, (0, 0, 160), 2
        )
    return cv2.polylines(image, [pixels(path)], False, (255, 255, 255))


def print_planes(planes: Planes, path: Array) -> None:
    """A floor or wall is a large plane, level or upright to 3 degrees, with the whole path before it."""
    print("| id | kind | area, m2 | azimuth | elevation | offset, m |\n|---|---|---|---|---|---|")
    for row in np.argsort(-planes.areas_m2):
        *normal, offset = planes.planes[row]
        azimuth, elevation = np.degrees([np.arctan2(normal[1], normal[0]), np.arcsin(normal[2])])
        encloses = planes.areas_m2[row] > WALL_AREA_M2 and (path @ normal > offset).all()
        kind = "floor" if encloses and elevation > 87 else "wall" if encloses and abs(elevation) < 3 else "other"
        figures = f"{planes.areas_m2[row]:.1f} | {azimuth:.1f} | {elevation:.1f} | {offset:.3f}"
        print(f"| {planes.ids[row]} | {kind} | {figures} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recording", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    recording = open_recording(arguments.recording)
    settings = Settings()
    views = list(keyframes(recording, settings))
    detector = MeshDetector(recording.rig, settings)
    for _, keyframe in views:
        detector.add(keyframe)
    mesh = detector.mesh()
    path = np.array([keyframe.world_T_camera[:3, 3] for _, keyframe in views])
    print_planes(detector.planes(), path)
    chosen = np.linspace(0, len(views) - 1, 9).astype(int)
    pictures = [view_picture(recording.rig.cameras[0], *views[row], mesh) for row in chosen]
    arguments.out.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(str(arguments.out / "views.png"), np.vstack([np.hstack(pictures[row : row + 3]) for row in (0, 3, 6)]))
    cv2.imwrite(str(arguments.out / "plan.png"), plan_picture(mesh, detector.outlines(), path))


if __name__ == "__main__":
    main()
