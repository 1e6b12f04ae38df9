"""`map.plumb`: tables of numbers in checked chunks. docs/maps.md describes the format, which must open for ever."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.files import read_bytes
from plumb_vio.mapping.atlas import LOOKS, Atlas
from plumb_vio.mapping.table import NONE, renumbered
from plumb_vio.records import Array

MAGIC = b"\x89PLUMB\r\n"
VERSION = 1
MOST_BYTES = 2**31
FURTHEST = 1e7  # no number in a map is larger

_HEADER, _CHUNK, _CHECKSUM = struct.Struct("<8sI"), struct.Struct("<4sQ"), struct.Struct("<I")
_END = b"END "
_TABLES = {
    b"INFO": np.dtype([("is_metric", "u1"), ("has_gravity", "u1")]),
    b"VIEW": np.dtype(
        [("position", "<f8", 3), ("quaternion", "<f8", 4), ("depth", "<f4"), ("piece", "<u4"), ("seen", "<u4")]
    ),
    b"MARK": np.dtype([("is_line", "u1"), ("looks", "u1"), ("host", "<u4"), ("ends", "<f4", (2, 3)), ("sigma", "<f4")]),
    b"LOOK": np.dtype([("bits", "<u8", 4)]),
    b"SEEN": np.dtype([("mark", "<u4")]),
}


@dataclass(frozen=True)
class SavedMap:
    data: bytes
    tables: dict[bytes, Array]


def read(path: Path, rig: Rig | None = None) -> SavedMap:
    """Raises InputError unless the file is a whole map, and one in which the rig can be located. Compiles nothing."""
    data = read_bytes(path.expanduser(), MOST_BYTES)
    tables = _tables(path, data)
    if problem := _inconsistency(tables):
        raise _damaged(path, problem)
    if not len(tables[b"VIEW"]):
        raise InputError(f"{path} is a map with nothing in it: it was saved before the first pose. Make it again.")
    if rig is not None and rig.is_metric and not tables[b"INFO"]["is_metric"][0]:
        raise InputError(
            f"{path} has no true scale, because one camera without an IMU made it. "
            "Make it again with this rig, or use --cameras mono --no-imu."
        )
    return SavedMap(data, tables)


def atlas_of(saved: SavedMap) -> Atlas:
    info, views, marks, looks, seen = (saved.tables[tag] for tag in _TABLES)
    atlas = Atlas(bool(info["is_metric"][0]), bool(info["has_gravity"][0]))
    poses, ends = np.tile(np.eye(4), (len(views), 1, 1)), np.cumsum(views["seen"], dtype=np.int64)
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(views["quaternion"].copy()).as_matrix(), views["position"]
    sights, pieces = np.column_stack((ends - views["seen"], ends)), np.unique(views["piece"], return_inverse=True)[1]
    atlas.views.append(
        len(views), pose=poses, odometry=poses, scale=1, depth=views["depth"], piece=pieces, sights=sights
    )
    atlas.sights.append(len(seen), mark=seen["mark"], view=np.repeat(np.arange(len(views)), views["seen"]))
    columns = {name: marks[name] for name in ("is_line", "host", "ends", "sigma")}
    atlas.marks.append(
        len(marks), twin=np.arange(len(marks)), loop=NONE, look_count=np.minimum(marks["looks"], LOOKS), **columns
    )
    owners = np.repeat(np.arange(len(marks)), marks["looks"])
    ranks = _ranks(owners)
    atlas.marks["looks"][owners[ranks < LOOKS], ranks[ranks < LOOKS]] = looks["bits"][ranks < LOOKS]
    atlas.index(owners, looks["bits"].astype(np.uint64))
    atlas.loaded = len(views)
    return atlas


def encode(atlas: Atlas) -> bytes:
    """Guests are left out. A landmark that was seen on several visits is saved once, with looks from each."""
    every, is_resident = np.arange(len(atlas.marks)), ~atlas.views["is_guest"]
    originals = atlas.originals(every)
    is_kept = (originals == every) & atlas.are_settled(every)
    views, marks, view_numbers = atlas.views.rows[is_resident], atlas.marks.rows[is_kept], renumbered(is_resident)
    numbers, hosts = renumbered(is_kept)[originals], view_numbers[marks["host"]]
    ranks, sources = np.nonzero((np.arange(LOOKS)[:, None] < atlas.marks["look_count"]) & (numbers != NONE))
    order = np.argsort(numbers[sources], kind="stable")
    order = order[_ranks(numbers[sources[order]]) < LOOKS]
    seen_by, seen = view_numbers[atlas.sights["view"]], numbers[atlas.sights["mark"]]
    seen_by, seen = np.divmod(np.unique((seen_by << 32 | seen)[(seen_by != NONE) & (seen != NONE)]), 1 << 32)
    quaternions = Rotation.from_matrix(views["pose"][:, :3, :3]).as_quat() if len(views) else np.zeros((0, 4))
    look_counts, ends = (
        np.bincount(numbers[sources[order]], minlength=len(marks)),
        marks["ends"] * views["scale"][hosts, None, None],
    )
    tables = (
        ([atlas.is_metric], [atlas.has_gravity]),
        (
            views["pose"][:, :3, 3],
            quaternions,
            views["depth"],
            views["piece"],
            np.bincount(seen_by, minlength=len(views)),
        ),
        (marks["is_line"], look_counts, hosts, ends, marks["sigma"]),
        (atlas.marks["looks"][sources[order], ranks[order]],),
        (seen,),
    )
    chunks = [_chunk(tag, _packed(_TABLES[tag], columns)) for tag, columns in zip(_TABLES, tables, strict=True)]
    return b"".join((_HEADER.pack(MAGIC, VERSION), *chunks, _chunk(_END, b"")))


def _ranks(owners: Array) -> Array:
    """Each entry's place among those of its owner. Owners ascend."""
    return np.arange(len(owners)) - np.searchsorted(owners, owners)


def _packed(record: np.dtype, columns: tuple) -> bytes:
    rows = np.zeros(len(columns[0]), record)
    for name, column in zip(record.names or (), columns, strict=True):
        rows[name] = column
    return rows.tobytes()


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
    tables, start, tag = {}, _HEADER.size, b""
    while tag != _END:
        if start + _CHUNK.size > len(data):
            raise cut_off
        tag, size = _CHUNK.unpack_from(data, start)
        if (end := start + _CHUNK.size + size) + _CHECKSUM.size > len(data):
            raise cut_off
        if zlib.crc32(memoryview(data)[start:end]) != _CHECKSUM.unpack_from(data, end)[0]:
            raise _damaged(path, f"the checksum fails from byte {start}")
        if tag in tables or (tag in _TABLES and size % _TABLES[tag].itemsize):
            raise _damaged(path, f"its table {tag.decode()} is malformed")
        if tag in _TABLES:
            tables[tag] = np.frombuffer(memoryview(data)[end - size : end], _TABLES[tag])
        start = end + _CHECKSUM.size
    if version == 0 or start < len(data):
        raise _damaged(path, "it has no version" if version == 0 else "more follows its end")
    return tables


def _inconsistency(tables: dict[bytes, Array]) -> str | None:
    if len(tables) < len(_TABLES) or len(tables[b"INFO"]) != 1:
        return "a table is missing"
    _, views, marks, looks, seen = (tables[tag] for tag in _TABLES)
    numbers = (views["position"], views["quaternion"], views["depth"], marks["ends"], marks["sigma"])
    if not all((np.abs(column) < FURTHEST).all() for column in numbers):
        return "it holds a number that is not finite or is far too large"
    if (np.abs(np.linalg.norm(views["quaternion"], axis=1) - 1.0) > 1e-3).any() or (views["depth"] <= 0.0).any():
        return "a view's rotation or depth is impossible"
    if views["seen"].sum(dtype=np.int64) != len(seen) or marks["looks"].sum(dtype=np.int64) != len(looks):
        return "its tables differ in length"
    if (marks["host"] >= len(views)).any() or (seen["mark"] >= len(marks)).any():
        return "it names a view or landmark that it does not hold"
    return None


def _damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path} is damaged: {problem}. Copy or save the map again.")
