"""Keyframes as a COLMAP text model and as nerfstudio's `transforms.json`.

Both put the centre of the first pixel at (0.5, 0.5), where we put it at (0, 0).
"""

import json

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.geometry.rotations import invert
from plumb_vio.outputs.export.keyframes import IMAGES, Keyframes
from plumb_vio.outputs.shapes import points_ply

_OPTICAL_T_OPENGL = np.diag([1.0, -1.0, -1.0, 1.0])  # OpenGL's camera looks along -z, with y up


def colmap_files(keyframes: Keyframes) -> dict[str, str | bytes]:
    """COLMAP's poses map the world into the camera. The points have no tracks."""
    camera = keyframes.camera
    images = ["# IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME, and a line for its observations"]
    for number, (name, pose) in enumerate(zip(keyframes.names, keyframes.world_T_cameras, strict=True), 1):
        camera_T_world = invert(pose)
        x, y, z, w = Rotation.from_matrix(camera_T_world[:3, :3]).as_quat()
        images += [f"{number} {_words([w, x, y, z, *camera_T_world[:3, 3]])} 1 {name}", ""]
    points = ["# POINT3D_ID, X, Y, Z, R, G, B, ERROR"]
    for number, (point, colour) in enumerate(
        zip(keyframes.points.tolist(), keyframes.colours.tolist(), strict=True), 1
    ):
        points.append(f"{number} {_words(point)} {' '.join(map(str, colour))} 0")
    lens = f"1 PINHOLE {camera.width} {camera.height} {_words(_intrinsics(keyframes))}"
    texts = {"cameras": ["# CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS[]", lens], "images": images, "points3D": points}
    return {f"sparse/0/{name}.txt": "\n".join(lines) + "\n" for name, lines in texts.items()}


def nerfstudio_files(keyframes: Keyframes) -> dict[str, str | bytes]:
    frames = [
        {"file_path": f"{IMAGES}/{name}", "transform_matrix": (pose @ _OPTICAL_T_OPENGL).tolist()}
        for name, pose in zip(keyframes.names, keyframes.world_T_cameras, strict=True)
    ]
    document = {
        "camera_model": "OPENCV",
        "w": keyframes.camera.width,
        "h": keyframes.camera.height,
        **dict(zip(("fl_x", "fl_y", "cx", "cy"), _intrinsics(keyframes), strict=True)),
        **dict.fromkeys(("k1", "k2", "p1", "p2"), 0.0),
        "ply_file_path": "points.ply",
        "frames": frames,
    }
    cloud = points_ply(keyframes.points, keyframes.colours)
    return {"transforms.json": json.dumps(document, indent=1) + "\n", "points.ply": cloud}


def _intrinsics(keyframes: Keyframes) -> list[float]:
    fx, fy, cx, cy = keyframes.camera.intrinsics
    return [fx, fy, cx + 0.5, cy + 0.5]


def _words(numbers: list[float]) -> str:
    return " ".join(f"{number:.9f}" for number in numbers)
