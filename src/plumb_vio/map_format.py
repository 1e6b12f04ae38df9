"""The format of `map.plumb`: tables of numbers in checked chunks. docs/maps.md describes it. It must open for ever.

Three stages each own some of the tables, and may be separate processes. Each gives its own as a *part*.
"""

import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.files import read_bytes
from plumb_vio.records import Array

MAGIC = b"\x89PLUMB\r\n"
VERSION = 2
MAX_BYTES = 2**31
FURTHEST = 1e7  # no number in a map is larger

_HEADER = struct.Struct("<8sI")
_CHUNK = struct.Struct("<4sQ")
_CHECKSUM = struct.Struct("<I")
_END = b"END "
_MAX_RADIUS_M = 2.0
_MAX_BLOCK = 2**20

# A row's fields. The name of each is only ours: the file holds their order and types.
TABLES = {
    b"INFO": np.dtype([("is_metric", "u1"), ("has_gravity", "u1")]),
    b"VIEW": np.dtype(
        [("position", "<f8", 3), ("quaternion", "<f8", 4), ("depth", "<f4"), ("submap", "<u4"), ("seen", "<u4")]
    ),
    b"MARK": np.dtype(
        [("is_line", "u1"), ("descriptors", "u1"), ("host", "<u4"), ("ends", "<f4", (2, 3)), ("sigma", "<f4")]
    ),
    b"LOOK": np.dtype([("bits", "<u8", 4)]),
    b"SEEN": np.dtype([("landmark", "<u4")]),
    # Version 2 adds the rest.
    b"USES": np.dtype([("misses", "u1"), ("is_in_room", "u1")]),
    b"VERT": np.dtype([("position", "<f4", 3), ("bearing", "<f2", 3), ("sigma", "<f4")]),
    b"FACE": np.dtype([("vertices", "<u4", 3), ("plane", "<i4")]),
    b"PLAN": np.dtype([("id", "<i4"), ("plane", "<f8", 4)]),
    b"GRID": np.dtype([("voxel_m", "<f8"), ("heights_m", "<f8", 2), ("camera", "<f8", 3), ("has_gravity", "u1")]),
    b"SURF": np.dtype(
        [("position", "<f4", 3), ("normal", "<f2", 3), ("colour", "u1", 3), ("radius_m", "<f2"), ("sigma_m", "<f2")]
    ),
    b"FREE": np.dtype([("block", "<i4", 3), ("layers", "<u8", 8)]),
}
PLACES = b"INFO", b"VIEW", b"MARK", b"LOOK", b"SEEN"  # every map has these
STRUCTURE = b"VERT", b"FACE", b"PLAN"  # it has all of these or none
DENSE = b"GRID", b"SURF", b"FREE"  # likewise

Tables = dict[bytes, Array]


@dataclass(frozen=True)
class SavedMap:
    data: bytes
    tables: Tables

    @property
    def has_room(self) -> bool:
        return STRUCTURE[0] in self.tables or DENSE[0] in self.tables


def read(path: Path | str) -> SavedMap:
    """Raises InputError unless the file is a whole map. Compiles nothing."""
    path = Path(path)
    data = read_bytes(path.expanduser(), MAX_BYTES)
    tables = _tables(path, data)
    if problem := _inconsistency(tables):
        raise _damaged(path, problem)
    if not len(tables[b"VIEW"]):
        raise InputError(f"{path} is a map with nothing in it: it was saved before the first pose. Make it again.")
    return SavedMap(data, tables)


def read_part(path: str, tags: tuple[bytes, ...]) -> Tables | None:
    """Copies of one stage's tables. None if the path is empty or the map lacks them."""
    tables = read(path).tables if path else {}
    return {tag: tables[tag].copy() for tag in tags} if tags[0] in tables else None


def table(tag: bytes, **columns: Array | list) -> Array:
    rows = np.zeros(len(next(iter(columns.values()))), TABLES[tag])
    for name in TABLES[tag].names or ():
        rows[name] = columns[name]
    return rows


def part(tables: Tables) -> bytes:
    return b"".join(_chunk(tag, rows.tobytes()) for tag, rows in tables.items())


def assemble(parts: Iterable[bytes], loaded: SavedMap | None = None) -> bytes:
    """A whole file. The mesh and the dense map of `loaded` are carried over unless a part takes their place."""
    parts = [each for each in parts if each]
    for tags in (STRUCTURE, DENSE):
        if loaded and tags[0] in loaded.tables and not any(each.startswith(tags[0]) for each in parts):
            parts.append(part({tag: loaded.tables[tag] for tag in tags}))
    return b"".join((_HEADER.pack(MAGIC, VERSION), *parts, _chunk(_END, b"")))


def _chunk(tag: bytes, content: bytes) -> bytes:
    body = _CHUNK.pack(tag, len(content)) + content
    return body + _CHECKSUM.pack(zlib.crc32(body))


def _tables(path: Path, data: bytes) -> dict[bytes, Array]:
    cut_off = InputError(f"{path} is cut off after {len(data)} bytes. Copy or save the map again.")
    if not MAGIC.startswith(data[: len(MAGIC)]):
        if data[1:6] == MAGIC[1:6]:
            raise _damaged(path, "it was copied as if it were text")
        raise InputError(f"{path} is not a map of Plumb VIO. Give the map.plumb that a run wrote.")
    if len(data) < _HEADER.size:
        raise cut_off
    if (version := _HEADER.unpack_from(data)[1]) > VERSION:
        raise InputError(
            f"{path} is a map of version {version}, and this Plumb VIO reads them up to {VERSION}. Install a newer one."
        )
    tables = {}
    start = _HEADER.size
    tag = b""
    while tag != _END:
        if start + _CHUNK.size > len(data):
            raise cut_off
        tag, size = _CHUNK.unpack_from(data, start)
        if (end := start + _CHUNK.size + size) + _CHECKSUM.size > len(data):
            raise cut_off
        if zlib.crc32(memoryview(data)[start:end]) != _CHECKSUM.unpack_from(data, end)[0]:
            raise _damaged(path, f"the checksum fails from byte {start}")
        if tag in tables or (tag in TABLES and size % TABLES[tag].itemsize):
            raise _damaged(path, f"its table {tag.decode()} is malformed")
        if tag in TABLES:
            tables[tag] = np.frombuffer(memoryview(data)[end - size : end], TABLES[tag])
        start = end + _CHECKSUM.size
    if version == 0 or start < len(data):
        raise _damaged(path, "it has no version" if version == 0 else "more follows its end")
    return tables


def _inconsistency(tables: Tables) -> str | None:
    groups = [PLACES, *(tags for tags in (STRUCTURE, DENSE) if any(tag in tables for tag in tags))]
    has_all = all(tag in tables for tags in groups for tag in tags)
    if not has_all or any(len(tables[tag]) != 1 for tag in (b"INFO", b"GRID") if tag in tables):
        return "a table is missing"
    for rows in tables.values():
        for name in rows.dtype.names or ():
            if rows[name].dtype.kind == "f" and not (np.abs(rows[name]) < np.float64(FURTHEST)).all():
                return "it holds a number that is not finite or is far too large"
    return _of_places(tables) or _of_structure(tables) or _of_dense(tables)


def _of_places(tables: Tables) -> str | None:
    _, views, landmarks, descriptors, seen = (tables[tag] for tag in PLACES)
    if not _are_unit(views["quaternion"], 1e-3) or (views["depth"] <= 0.0).any():
        return "a view's rotation or depth is impossible"
    counted = views["seen"].sum(dtype=np.int64), landmarks["descriptors"].sum(dtype=np.int64), len(views)
    if counted != (len(seen), len(descriptors), len(tables.get(b"USES", views))):
        return "its tables differ in length"
    if (landmarks["host"] >= len(views)).any() or (seen["landmark"] >= len(landmarks)).any():
        return "it names a view or landmark that it does not hold"
    return None


def _of_structure(tables: Tables) -> str | None:
    if STRUCTURE[0] not in tables:
        return None
    vertices, faces, planes = (tables[tag] for tag in STRUCTURE)
    on_planes = faces["plane"][faces["plane"] != -1]
    if (faces["vertices"] >= len(vertices)).any() or not np.array_equal(np.unique(on_planes), planes["id"]):
        return "its mesh names a vertex or plane that it does not hold"
    if not _are_unit(planes["plane"][:, :3], 1e-3) or (vertices["sigma"] < 0.0).any():
        return "a plane or vertex is impossible"
    return None


def _of_dense(tables: Tables) -> str | None:
    if DENSE[0] not in tables:
        return None
    grid, surfels, free = (tables[tag] for tag in DENSE)
    sizes = np.concatenate((surfels["radius_m"], surfels["sigma_m"]))
    if not _are_unit(surfels["normal"], 0.01) or ((sizes <= 0.0) | (sizes > _MAX_RADIUS_M)).any():
        return "a surfel is impossible"
    if not 0.01 < grid["voxel_m"][0] <= 1.0 or (np.abs(free["block"].astype(np.int64)) >= _MAX_BLOCK).any():
        return "its voxels are impossible"
    return None


def _are_unit(vectors: Array, tolerance: float) -> bool:
    return bool((np.abs(np.linalg.norm(vectors.astype(np.float32), axis=1) - 1.0) <= tolerance).all())


def _damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path} is damaged: {problem}. Copy or save the map again.")
