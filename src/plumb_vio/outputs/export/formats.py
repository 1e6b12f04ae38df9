"""Writes a run in the formats that were asked for. Nothing is overwritten, and a failure leaves nothing."""

import filecmp
import os
from collections.abc import Collection
from pathlib import Path

from plumb_vio.errors import InputError
from plumb_vio.files import check_writable, staging_folder
from plumb_vio.geometry.rotations import invert
from plumb_vio.outputs.export.gltf import scene_glb
from plumb_vio.outputs.export.keyframes import IMAGES, write_keyframes
from plumb_vio.outputs.export.posed_images import colmap_files, nerfstudio_files
from plumb_vio.outputs.export.results_bag import results_mcap
from plumb_vio.outputs.export.saved_run import SavedRun

FORMATS = ("colmap", "nerfstudio", "kitti", "gltf", "mcap")
MOST_IMAGES = 300
_WITH_IMAGES = {"colmap": colmap_files, "nerfstudio": nerfstudio_files}


def export_run(run: SavedRun, out: Path, formats: Collection[str] = (), most_images: int = MOST_IMAGES) -> list[str]:
    """Without `formats`, all that the run allows. Returns what to tell the user."""
    notes = (
        [] if run.summary.get("metric", True) else ["The run had one camera and no IMU, so its lengths have no unit."]
    )
    if not formats:
        has_images = run.recording_path is not None and run.recording_path.exists()
        formats = [name for name in FORMATS if has_images or name not in _WITH_IMAGES]
        notes += (
            [] if has_images else ["COLMAP and nerfstudio need the images. Give the run's recording as --recording."]
        )
    check_writable(out)
    with staging_folder(out / "export") as stage:
        files: dict[str, str | bytes] = {}
        written = []
        if with_images := [make for name, make in _WITH_IMAGES.items() if name in formats]:
            keyframes = write_keyframes(run, stage, most_images)
            written.append(f"{len(keyframes.names)} keyframes in {IMAGES}/")
            for make in with_images:
                files |= make(keyframes)
        if "kitti" in formats:
            files["kitti_poses.txt"] = _kitti_text(run, notes)
        if "gltf" in formats:
            files["scene.glb"] = scene_glb(run)
        if "mcap" in formats:
            files["results.mcap"] = results_mcap(run)
        for name, content in files.items():
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).write_bytes(content.encode() if isinstance(content, str) else content)
        _move_files(stage, out)
    return [f"Wrote {', '.join((*written, *files))} to {out}.", *notes]


def _kitti_text(run: SavedRun, notes: list[str]) -> str:
    """KITTI's tools match poses to images by row, so the images before the first pose get that pose too."""
    poses = run.camera_poses.world_T_body
    rows = [" ".join(f"{value:.9e}" for value in pose[:3].ravel()) + "\n" for pose in invert(poses[0]) @ poses]
    missing = max(run.summary.get("frames", 0) - len(rows), 0)
    if missing:
        notes.append(f"In kitti_poses.txt, the {missing} images before the first pose repeat that pose.")
    return "".join(rows[:1] * missing + rows)


def _move_files(stage: Path, out: Path) -> None:
    moves = {path: out / path.relative_to(stage) for path in sorted(stage.rglob("*")) if path.is_file()}
    for new, path in moves.items():
        if os.path.lexists(path) and not (path.is_file() and filecmp.cmp(new, path, shallow=False)):
            raise InputError(f"The export would overwrite {path}. Move it, or choose another folder with --out.")
    for path in moves.values():
        path.parent.mkdir(parents=True, exist_ok=True)
    for new, path in moves.items():
        new.replace(path)
