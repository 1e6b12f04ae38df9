"""The files of the dense map, and the export of all that a saved map holds of the room."""

import json
from pathlib import Path

from plumb_vio.errors import InputError
from plumb_vio.files import atomic_write, check_writable
from plumb_vio.mapping.dense.occupancy import Grid
from plumb_vio.mapping.dense.surface import surface_ply
from plumb_vio.mapping.dense.surfels import dense_ply
from plumb_vio.mapping.room import Room, read_room
from plumb_vio.outputs.shapes import landmarks_ply, mesh_ply, plane_entries


def grid_files(grid: Grid) -> dict[str, bytes]:
    return {"occupancy.pgm": grid.pgm(), "occupancy.yaml": grid.yaml("occupancy.pgm").encode()}


def export_room(path: Path, out: Path) -> list[str]:
    """Writes the files, and returns what to tell the user. It overwrites nothing: a grid may have been edited."""
    room = read_room(path)
    files = _files(room)
    check_writable(out)
    for name, content in files.items():
        if (out / name).exists() and not ((out / name).is_file() and (out / name).read_bytes() == content):
            raise InputError(f"The export would overwrite {out / name}. Move it, or choose another folder with --out.")
    for name, content in files.items():
        atomic_write(out / name, content)
    lines = [f"Wrote {', '.join(files)} to {out}."]
    if room.dense is None:
        lines.append(
            f"{path} holds no occupancy grid. To add one, run with --load-map on a recording that has depth, or with "
            "--set dense.stereo=true, and export the map that this run writes."
        )
    return lines


def _files(room: Room) -> dict[str, bytes]:
    files: dict[str, bytes] = {}
    if room.surfels is not None and room.occupancy is not None and room.surface is not None:
        files |= grid_files(room.occupancy.grid())
        files["occupancy.bt"] = room.occupancy.bt()
        files["dense.ply"] = dense_ply(room.surfels)
        files["surface.ply"] = surface_ply(room.surface)
    if room.mesh is not None:
        files["mesh.ply"] = mesh_ply(room.mesh)
        files["planes.json"] = (json.dumps(plane_entries(room.planes), indent=1) + "\n").encode()
    return files | {"landmarks.ply": landmarks_ply(room.landmarks)}
