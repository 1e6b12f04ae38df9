"""Tells the files that a run wrote from everyone else's. Only ours may be replaced, and ours are no input unasked.

A run lists its files with their SHA-256 under `files` in `summary.json`, so a file that was edited since is the user's.
Version 0.1.0 wrote no such list. Its files are known by the summary beside them and by how they begin.
"""

import hashlib
import json
import re
from typing import Any

import yaml

from plumb_vio.errors import InputError
from plumb_vio.files import MAX_YAML_BYTES, Source, file_head, parse_yaml, read_text

SUMMARY = "summary.json"
REPORT = "report.html"
FAILED = "failed-"  # before the names of the summary and report of a run without a pose, beside an earlier run's files
CALIBRATION = "calibration.yaml"
REFINED_CALIBRATION = "refined-calibration.yaml"  # used where calibration.yaml is an input or the user's
CALIBRATION_HEADER = "# Refined by a run of Plumb VIO. Under this name it is used only when given as --calibration.\n"

_PLY_VERTICES = rb"ply\nformat binary_little_endian 1\.0\nelement vertex \d+\n(property float [xyz]\n){3}"
_PLY_COLOUR = rb"property uchar red\nproperty uchar green\nproperty uchar blue\n"
_TUM_ROW = rb"-?\d+\.\d{9}( -?\d+\.\d{9}){7}\n"
_UNLISTED_HEADS = {
    "odometry.tum": _TUM_ROW,
    "trajectory.tum": _TUM_ROW,
    "states.csv": rb"stamp_ns,status,x,y,z,qx,qy,qz,qw,vx,",
    "mesh.ply": _PLY_VERTICES + _PLY_COLOUR + rb"element face",
    "landmarks.ply": _PLY_VERTICES + rb"element edge",
    "dense.ply": _PLY_VERTICES + rb"(property float n[xyz]\n){3}property float radius\n" + _PLY_COLOUR + b"end_header",
    "planes.json": rb'\[\]\n|\[\n \{\n  "id": \d+,\n  "normal"',
    "occupancy.bt": rb"# Octomap OcTree binary file\nid OcTree\n",
}
_HEAD_BYTES = 4096


def read_summary(path: Source) -> dict[str, Any] | None:
    """The summary of a run, or None if the file is missing or is something else."""
    try:
        summary = json.loads(read_text(path, MAX_YAML_BYTES))
    except (InputError, ValueError, RecursionError):
        return None
    if isinstance(summary, dict) and {"version", "cpu_ms_per_frame", "prior_rebuilds"} <= summary.keys():
        return summary
    return None


def listed_files(summary: dict[str, Any] | None) -> dict[str, str]:
    """The digest of each file that this run wrote, and of each file of an earlier run that it read and left."""
    listed: dict[str, str] = {}
    for key in ("earlier_files", "files"):
        if summary and isinstance(summary.get(key), dict):
            listed |= summary[key]
    return listed


def digest(source: Source) -> str:
    checksum = hashlib.sha256()
    with source.open("rb") as file:
        while block := file.read(2**20):
            checksum.update(block)
    return checksum.hexdigest()


def is_own_file(folder: Source, name: str) -> bool:
    """Whether a run wrote this file of the folder, and nobody has changed it since."""
    path = folder / name
    if not path.is_file():
        return False
    if name.endswith(SUMMARY):
        return read_summary(path) is not None
    if name.endswith(REPORT):
        return b" - Plumb VIO</title>" in file_head(path, _HEAD_BYTES)
    summary = read_summary(folder / SUMMARY)
    if summary is not None and "files" in summary:
        return listed_files(summary).get(name) == digest(path)
    if name == CALIBRATION:
        has_poses = is_own_file(folder, "odometry.tum") or is_own_file(folder, "trajectory.tum")
        return (has_poses or bool(summary and summary.get("poses"))) and _is_as_we_dump_it(path)
    if name not in _UNLISTED_HEADS or not (summary or _has_both_trajectories(folder)):
        return False
    return re.match(_UNLISTED_HEADS[name], file_head(path, _HEAD_BYTES)) is not None


def is_refined_calibration(folder: Source, name: str) -> bool:
    """Whether this file is the calibration that a run left, under the name that the run gave it."""
    if name != CALIBRATION and not name.startswith(REFINED_CALIBRATION.removesuffix(".yaml")):
        return False
    return CALIBRATION_HEADER.strip().encode() in file_head(folder / name, _HEAD_BYTES) or is_own_file(folder, name)


def _has_both_trajectories(folder: Source) -> bool:
    return (folder / "odometry.tum").is_file() and (folder / "trajectory.tum").is_file()


def _is_as_we_dump_it(path: Source) -> bool:
    """Kalibr's own files name their topics, and one that was edited by hand is seldom laid out as PyYAML does it."""
    try:
        text = read_text(path, MAX_YAML_BYTES).removeprefix(CALIBRATION_HEADER)
        dumped = yaml.safe_dump(parse_yaml(text, path), default_flow_style=None, width=120)
        return "rostopic" not in text and dumped == text
    except (InputError, yaml.YAMLError):
        return False
