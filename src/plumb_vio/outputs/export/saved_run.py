"""Reads the files of a run back."""

import csv
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import InputError
from plumb_vio.files import read_bytes, read_text
from plumb_vio.mapping.dense.surface import ColouredMesh
from plumb_vio.own_files import CALIBRATION, SUMMARY, read_summary
from plumb_vio.recordings import Recording, open_recording
from plumb_vio.recordings.trajectory import read_trajectory
from plumb_vio.records import Array
from plumb_vio.settings.topics import TopicSettings

_MAX_FILE_BYTES = 2**32
_GREY = 170
_PLY_TYPES = {"float": "<f4", "uchar": "u1", "int": "<i4"}


class SavedRun:
    def __init__(self, folder: Path, recording: Path | None = None) -> None:
        """`recording` is where the run's recording is now, if it has moved."""
        summary = read_summary(folder / SUMMARY)
        if not (summary and summary.get("poses")):
            raise InputError(f"{folder} holds no run with poses. Give the --out folder of a run, or a map.plumb.")
        self.folder = folder
        self.summary: dict[str, Any] = summary
        self.trajectory = read_trajectory(folder / "trajectory.tum")
        self._calibration = folder / next((name for name in summary.get("files", ()) if "calib" in name), CALIBRATION)
        self.rig = load_calibration([self._calibration]).rig("mono", has_imu=bool(summary.get("imu")))
        self.camera_poses = self.trajectory.of_part(self.rig.body_T_cameras[0])
        self._input = summary.get("input") or {}
        self.recording_path = recording or (Path(self._input["path"]) if "path" in self._input else None)

    @cached_property
    def is_tracked(self) -> Array:
        """For each pose, whether the images had a part in it."""
        path = self.folder / "states.csv"
        rows = list(csv.DictReader(read_text(path, _MAX_FILE_BYTES).splitlines())) if path.is_file() else []
        if len(rows) != len(self.trajectory):
            return np.ones(len(self.trajectory), bool)
        return np.array([row.get("status") not in ("lost", "coasting") for row in rows])

    @cached_property
    def mesh(self) -> ColouredMesh:
        """The fused surface where there is one, and else the mesh of landmarks."""
        surface = self.folder / "surface.ply"
        return _read_ply(surface) if surface.name in self.summary.get("files", ()) else self.landmark_mesh

    @cached_property
    def landmark_mesh(self) -> ColouredMesh:
        return _read_ply(self.folder / "mesh.ply")

    @cached_property
    def landmarks(self) -> ColouredMesh:
        """Points and the ends of lines, without triangles."""
        return _read_ply(self.folder / "landmarks.ply")

    @cached_property
    def surfels(self) -> ColouredMesh | None:
        path = self.folder / "dense.ply"
        return _read_ply(path) if "dense.ply" in self.summary.get("files", ()) and path.is_file() else None

    def open_recording(self) -> Recording:
        """The left images of the part that the run used, in colour where they have it."""
        if self.recording_path is None or not self.recording_path.exists():
            where = f"is no longer at {self.recording_path}" if self.recording_path else "is not known"
            raise InputError(f"The recording of {self.folder}, which has the images, {where}. Give it as --recording.")
        sources = [
            source for source in self._input.get("calibrations", ()) if "/" not in source or Path(source).exists()
        ]
        return open_recording(
            self.recording_path,
            [*sources, self._calibration],
            "rgbd" if self.summary.get("cameras") == "rgbd" else "mono",
            self._input.get("start_s", 0.0),
            self._input.get("duration_s"),
            TopicSettings(**self.summary.get("settings", {}).get("topics", {}) | {"wheel": ""}),
            use_imu=self.rig.has_imu,
            wants_colour=True,
        )


def _read_ply(path: Path) -> ColouredMesh:
    """Only as a run writes them: binary, with the vertices first, and any triangles next."""
    header, _, body = read_bytes(path, _MAX_FILE_BYTES).partition(b"end_header\n")
    elements = header.decode(errors="replace").split("element ")
    try:
        if "binary_little_endian" not in elements[0]:
            raise ValueError("it is not binary")
        layout = [(name, _PLY_TYPES[kind]) for kind, name in re.findall(r"property (\w+) (\w+)", elements[1])]
        vertices = np.frombuffer(body, np.dtype(layout), int(elements[1].split()[1]))
        count = int(elements[2].split()[1]) if elements[2:] and elements[2].startswith("face") else 0
        faces = np.frombuffer(body[vertices.nbytes :], [("count", "u1"), ("corners", "<i4", 3)], count)
        positions = np.column_stack([vertices[axis] for axis in "xyz"])
        if ((faces["corners"] < 0) | (faces["corners"] >= len(vertices))).any() or not np.isfinite(positions).all():
            raise ValueError("it is damaged")
    except (ValueError, LookupError) as error:
        raise InputError(f"{path} is not as the run wrote it ({error}). Run again.") from error
    colours = np.full((len(vertices), 3), _GREY, np.uint8)
    if "red" in dict(layout):
        colours = np.column_stack([vertices[name] for name in ("red", "green", "blue")])
    return ColouredMesh(positions, faces["corners"].astype(np.int64), colours)
