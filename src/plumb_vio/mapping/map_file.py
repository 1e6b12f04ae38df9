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
from plumb_vio.mapping.atlas import MAX_DESCRIPTORS, Atlas
from plumb_vio.mapping.table import NONE, renumbered
from plumb_vio.records import Array

MAGIC = b"\x89PLUMB\r\n"
VERSION = 1
MAX_BYTES = 2**31
FURTHEST = 1e7  # no number in a map is larger

_HEADER = struct.Struct("<8sI")
_CHUNK = struct.Struct("<4sQ")
_CHECKSUM = struct.Struct("<I")
_END = b"END "
_TABLES = {
    b"INFO": np.dtype([("is_metric", "u1"), ("has_gravity", "u1")]),
    b"VIEW": np.dtype(
        [("position", "<f8", 3), ("quaternion", "<f8", 4), ("depth", "<f4"), ("submap", "<u4"), ("seen", "<u4")]
    ),
    b"MARK": np.dtype(
        [("is_line", "u1"), ("descriptors", "u1"), ("host", "<u4"), ("ends", "<f4", (2, 3)), ("sigma", "<f4")]
    ),
    b"LOOK": np.dtype([("bits", "<u8", 4)]),
    b"SEEN": np.dtype([("landmark", "<u4")]),
}


@dataclass(frozen=True)
class SavedMap:
    data: bytes
    tables: dict[bytes, Array]


def read(path: Path, rig: Rig | None = None) -> SavedMap:
    """Raises InputError unless the file is a whole map, and one in which the rig can be located. Compiles nothing."""
    data = read_bytes(path.expanduser(), MAX_BYTES)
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
    info, views, landmarks, descriptors, seen = (saved.tables[tag] for tag in _TABLES)
    atlas = Atlas(bool(info["is_metric"][0]), bool(info["has_gravity"][0]))
    poses = np.tile(np.eye(4), (len(views), 1, 1))
    ends = np.cumsum(views["seen"], dtype=np.int64)
    poses[:, :3, :3] = Rotation.from_quat(views["quaternion"].copy()).as_matrix()
    poses[:, :3, 3] = views["position"]
    observations = np.column_stack((ends - views["seen"], ends))
    submaps = np.unique(views["submap"], return_inverse=True)[1]
    atlas.views.append(
        len(views), pose=poses, odometry=poses, scale=1, depth=views["depth"], submap=submaps, observations=observations
    )
    atlas.observations.append(
        len(seen), landmark=seen["landmark"], view=np.repeat(np.arange(len(views)), views["seen"])
    )
    columns = {name: landmarks[name] for name in ("is_line", "host", "ends", "sigma")}
    atlas.landmarks.append(
        len(landmarks),
        merged_into=np.arange(len(landmarks)),
        loop=NONE,
        descriptor_count=np.minimum(landmarks["descriptors"], MAX_DESCRIPTORS),
        **columns,
    )
    owners = np.repeat(np.arange(len(landmarks)), landmarks["descriptors"])
    ranks = _ranks(owners)
    atlas.landmarks["descriptors"][owners[ranks < MAX_DESCRIPTORS], ranks[ranks < MAX_DESCRIPTORS]] = descriptors[
        "bits"
    ][ranks < MAX_DESCRIPTORS]
    atlas.index(owners, descriptors["bits"].astype(np.uint64))
    atlas.loaded = len(views)
    return atlas


def encode(atlas: Atlas) -> bytes:
    """Redundant views are left out. A merged landmark is saved once, with descriptors from each visit."""
    every = np.arange(len(atlas.landmarks))
    is_permanent = ~atlas.views["is_redundant"]
    originals = atlas.originals(every)
    is_kept = (originals == every) & atlas.are_triangulated(every)
    views = atlas.views.rows[is_permanent]
    landmarks = atlas.landmarks.rows[is_kept]
    view_numbers = renumbered(is_permanent)
    numbers = renumbered(is_kept)[originals]
    hosts = view_numbers[landmarks["host"]]
    ranks, sources = np.nonzero(
        (np.arange(MAX_DESCRIPTORS)[:, None] < atlas.landmarks["descriptor_count"]) & (numbers != NONE)
    )
    order = np.argsort(numbers[sources], kind="stable")
    order = order[_ranks(numbers[sources[order]]) < MAX_DESCRIPTORS]
    seen_by = view_numbers[atlas.observations["view"]]
    seen = numbers[atlas.observations["landmark"]]
    seen_by, seen = np.divmod(np.unique((seen_by << 32 | seen)[(seen_by != NONE) & (seen != NONE)]), 1 << 32)
    quaternions = Rotation.from_matrix(views["pose"][:, :3, :3]).as_quat() if len(views) else np.zeros((0, 4))
    descriptor_counts = np.bincount(numbers[sources[order]], minlength=len(landmarks))
    ends = landmarks["ends"] * views["scale"][hosts, None, None]
    tables = (
        ([atlas.is_metric], [atlas.has_gravity]),
        (
            views["pose"][:, :3, 3],
            quaternions,
            views["depth"],
            views["submap"],
            np.bincount(seen_by, minlength=len(views)),
        ),
        (landmarks["is_line"], descriptor_counts, hosts, ends, landmarks["sigma"]),
        (atlas.landmarks["descriptors"][sources[order], ranks[order]],),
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
    _, views, landmarks, descriptors, seen = (tables[tag] for tag in _TABLES)
    numbers = (views["position"], views["quaternion"], views["depth"], landmarks["ends"], landmarks["sigma"])
    if not all((np.abs(column) < FURTHEST).all() for column in numbers):
        return "it holds a number that is not finite or is far too large"
    if (np.abs(np.linalg.norm(views["quaternion"], axis=1) - 1.0) > 1e-3).any() or (views["depth"] <= 0.0).any():
        return "a view's rotation or depth is impossible"
    if views["seen"].sum(dtype=np.int64) != len(seen) or landmarks["descriptors"].sum(dtype=np.int64) != len(
        descriptors
    ):
        return "its tables differ in length"
    if (landmarks["host"] >= len(views)).any() or (seen["landmark"] >= len(landmarks)).any():
        return "it names a view or landmark that it does not hold"
    return None


def _damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path} is damaged: {problem}. Copy or save the map again.")
