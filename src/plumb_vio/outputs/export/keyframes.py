"""Chooses sharp images along a run, and writes them without distortion, for reconstruction and radiance fields."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import KDTree

from plumb_vio.calibration.camera import Camera
from plumb_vio.errors import InputError
from plumb_vio.evaluation.interpolation import blend, spans
from plumb_vio.geometry.rotations import invert
from plumb_vio.outputs.export.saved_run import SavedRun
from plumb_vio.records import Array, Frame

IMAGES = "images"
_PARALLAX = 0.08  # a stretch of the path ends once the camera has moved this share of its distance from the scene,
_TURN_RAD = np.radians(8.0)  # or has turned this far
_MOST_POINTS = 300_000
_NEAR_A_POSE_NS = 10_000_000  # for the first and last image, whose poses cannot be interpolated


@dataclass(frozen=True)
class Keyframes:
    camera: Camera  # a pinhole
    names: list[str]  # of the files in `IMAGES`
    world_T_cameras: Array
    points: Array  # (n, 3)
    colours: Array  # (n, 3) RGB


def write_keyframes(run: SavedRun, folder: Path, most_images: int) -> Keyframes:
    """The path is cut into stretches of equal motion, and the sharpest image of each is kept."""
    pinhole, pixel_map = _undistortion(run.rig.cameras[0])
    cloud = run.surfels or run.landmarks
    step = len(cloud.vertices) // _MOST_POINTS + 1
    points = cloud.vertices[::step].astype(np.float64)
    colours = cloud.colours[::step].copy()
    nearest_m = np.full(len(points), np.inf)
    names = []
    poses = []
    (folder / IMAGES).mkdir()
    for frame, world_T_camera in _sharpest(run, _stretches(run, most_images)):
        image = frame.left if frame.colour is None else frame.colour
        if pixel_map is not None:
            image = cv2.remap(image, pixel_map[..., 0], pixel_map[..., 1], cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
        names.append(f"{frame.stamp_ns:019d}.png")
        poses.append(world_T_camera)
        (folder / IMAGES / names[-1]).write_bytes(cv2.imencode(".png", image)[1].data)
        if run.surfels is None:
            _take_colours(points, colours, nearest_m, image, pinhole, world_T_camera)
    if not names:
        raise InputError(f"No image of {run.recording_path} has a pose in {run.folder}. Is it that run's recording?")
    return Keyframes(pinhole, names, np.array(poses), points, colours)


def _stretches(run: SavedRun, most: int) -> Array:
    """The number of each pose's stretch."""
    poses = run.camera_poses.world_T_body
    points = run.landmarks.vertices
    distance_m = float(np.median(KDTree(poses[:, :3, 3]).query(points)[0])) if len(points) else 2.0
    scale = 1.0
    while True:
        numbers = np.zeros(len(poses), np.int64)
        start = poses[0]
        for row, pose in enumerate(poses[1:], 1):
            has_moved = np.linalg.norm(pose[:3, 3] - start[:3, 3]) > scale * _PARALLAX * max(distance_m, 1e-6)
            turn_rad = np.arccos(np.clip(((pose[:3, :3] * start[:3, :3]).sum() - 1.0) / 2.0, -1.0, 1.0))
            is_new = has_moved or turn_rad > scale * _TURN_RAD
            numbers[row] = numbers[row - 1] + is_new
            start = pose if is_new else start
        if numbers[-1] < most:
            return numbers
        scale *= max(1.1, np.sqrt((numbers[-1] + 1) / most))


def _sharpest(run: SavedRun, stretches: Array) -> Iterator[tuple[Frame, Array]]:
    """By the variance of the Laplacian, each with the camera's pose at its exposure."""
    stamps_ns = run.camera_poses.stamps_ns
    poses = run.camera_poses.world_T_body
    shift_ns = round(run.rig.time_shift_s * 1e9)
    best: tuple[Frame, Array] | None = None
    best_sharpness = 0.0
    stretch = -1
    for frame in run.open_recording().stream():
        if not isinstance(frame, Frame):
            continue
        exposure_ns = frame.stamp_ns + shift_ns
        before, after, share = spans(stamps_ns, np.array([exposure_ns]))
        row = int(after[0] if share[0] > 0.5 else before[0])
        if not run.is_tracked[row] or exposure_ns < stamps_ns[0] - _NEAR_A_POSE_NS:
            continue
        if exposure_ns > stamps_ns[-1] + _NEAR_A_POSE_NS:
            break
        if stretches[row] != stretch and best is not None:
            yield best
            best = None
        stretch = stretches[row]
        sharpness = float(cv2.Laplacian(cv2.pyrDown(frame.left), cv2.CV_32F).var())
        if best is None or sharpness > best_sharpness:
            best = frame, blend(poses[before], poses[after], share)[0]
            best_sharpness = sharpness
        if row == len(stamps_ns) - 1:  # a recording that broke off breaks here again
            break
    if best is not None:
        yield best


def _undistortion(camera: Camera) -> tuple[Camera, Array | None]:
    """A pinhole whose every pixel the camera sees, and where it sees each. No map is needed for a pinhole."""
    if camera.model == "radtan" and not any(camera.distortion):
        return camera, None
    pixels = np.mgrid[: camera.height, : camera.width][::-1].reshape(2, -1).T
    last = np.array([camera.width - 1, camera.height - 1])
    border = pixels[((pixels == 0) | (pixels == last)).any(axis=1)]
    centre = np.array(camera.intrinsics[2:])
    focal_px = camera.focal_px
    for _ in range(100):
        seen = camera.pixels((border - centre) / focal_px)
        if ((seen > -0.5) & (seen < last + 0.5)).all():
            break
        focal_px *= 1.01
    pixel_map = camera.pixels((pixels - centre) / focal_px).reshape(camera.height, camera.width, 2)
    return Camera(camera.width, camera.height, (focal_px, focal_px, *camera.intrinsics[2:])), pixel_map.astype("f4")


def _take_colours(
    points: Array, colours: Array, nearest_m: Array, image: Array, camera: Camera, world_T_camera: Array
) -> None:
    """Each point takes its colour from the nearest image that it falls into."""
    camera_T_world = invert(world_T_camera)
    seen = points @ camera_T_world[:3, :3].T + camera_T_world[:3, 3]
    pixels = np.rint(camera.project(seen))
    is_taken = ((pixels >= 0) & (pixels < (camera.width, camera.height))).all(axis=1) & (seen[:, 2] < nearest_m)
    columns, rows = pixels[is_taken].astype(int).T
    colours[is_taken] = image[rows, columns, ::-1] if image.ndim == 3 else image[rows, columns, None]
    nearest_m[is_taken] = seen[is_taken, 2]
