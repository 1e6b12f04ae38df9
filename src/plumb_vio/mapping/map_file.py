"""The sparse map's tables in `map.plumb`. `plumb_vio.map_format` has the file's layout."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio import map_format
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.map_format import MAGIC, PLACES, SavedMap, table
from plumb_vio.mapping.atlas import MAX_DESCRIPTORS, Atlas
from plumb_vio.mapping.table import NONE, renumbered
from plumb_vio.records import Array

__all__ = ["MAGIC", "atlas_of", "encode", "places_part", "read"]


def read(path: Path, rig: Rig | None = None) -> SavedMap:
    """Raises InputError unless the file is a whole map, and one in which the rig can be located. Compiles nothing."""
    saved = map_format.read(path)
    if rig is not None and rig.is_metric and not saved.tables[b"INFO"]["is_metric"][0]:
        raise InputError(
            f"{path} has no true scale, because one camera without an IMU made it. "
            "Make it again with this rig, or use --cameras mono --no-imu."
        )
    return saved


def atlas_of(saved: SavedMap) -> Atlas:
    info, views, landmarks, descriptors, seen = (saved.tables[tag] for tag in PLACES)
    atlas = Atlas(bool(info["is_metric"][0]), bool(info["has_gravity"][0]))
    poses = np.tile(np.eye(4), (len(views), 1, 1))
    poses[:, :3, :3] = Rotation.from_quat(views["quaternion"].copy()).as_matrix()
    poses[:, :3, 3] = views["position"]
    ends = np.cumsum(views["seen"], dtype=np.int64)
    uses = saved.tables.get(b"USES", np.zeros(len(views), map_format.TABLES[b"USES"]))
    atlas.views.append(
        len(views),
        pose=poses,
        odometry=poses,
        scale=1,
        depth=views["depth"],
        submap=np.unique(views["submap"], return_inverse=True)[1],
        observations=np.column_stack((ends - views["seen"], ends)),
        misses=uses["misses"],
        is_in_room=uses["is_in_room"],
    )
    atlas.observations.append(
        len(seen), landmark=seen["landmark"], view=np.repeat(np.arange(len(views)), views["seen"])
    )
    atlas.landmarks.append(
        len(landmarks),
        merged_into=np.arange(len(landmarks)),
        loop=NONE,
        descriptor_count=np.minimum(landmarks["descriptors"], MAX_DESCRIPTORS),
        **{name: landmarks[name] for name in ("is_line", "host", "ends", "sigma")},
    )
    owners = np.repeat(np.arange(len(landmarks)), landmarks["descriptors"])
    ranks = _ranks(owners)
    fits = ranks < MAX_DESCRIPTORS
    atlas.landmarks["descriptors"][owners[fits], ranks[fits]] = descriptors["bits"][fits]
    atlas.index(owners, descriptors["bits"].astype(np.uint64))
    atlas.loaded = len(views)
    return atlas


def encode(atlas: Atlas) -> bytes:
    """A whole file with every view that is not redundant, and no room."""
    views = atlas.views
    return map_format.assemble([places_part(atlas, ~views["is_redundant"], views["misses"], views["is_in_room"])])


def places_part(atlas: Atlas, is_saved: Array, misses: Array, is_in_room: Array) -> bytes:
    """The arguments have an entry for each view. A merged landmark is saved once, with descriptors from each visit."""
    every = np.arange(len(atlas.landmarks))
    originals = atlas.originals(every)
    view_numbers = renumbered(is_saved)
    is_kept = (originals == every) & (view_numbers[atlas.landmarks["host"]] != NONE)
    numbers = renumbered(is_kept)[originals]
    views = atlas.views.rows[is_saved]
    landmarks = atlas.landmarks.rows[is_kept]
    hosts = view_numbers[landmarks["host"]]
    owners, descriptors = _descriptors(atlas, numbers)
    seen_by = view_numbers[atlas.observations["view"]]
    seen = numbers[atlas.observations["landmark"]]
    seen_by, seen = np.divmod(np.unique((seen_by << 32 | seen)[(seen_by != NONE) & (seen != NONE)]), 1 << 32)
    tables = {
        b"INFO": table(b"INFO", is_metric=[atlas.is_metric], has_gravity=[atlas.has_gravity]),
        b"VIEW": table(
            b"VIEW",
            position=views["pose"][:, :3, 3],
            quaternion=Rotation.from_matrix(views["pose"][:, :3, :3]).as_quat() if len(views) else np.zeros((0, 4)),
            depth=views["depth"],
            submap=views["submap"],
            seen=np.bincount(seen_by, minlength=len(views)),
        ),
        b"MARK": table(
            b"MARK",
            is_line=landmarks["is_line"],
            descriptors=np.bincount(owners, minlength=len(landmarks)),
            host=hosts,
            ends=landmarks["ends"] * views["scale"][hosts, None, None],
            sigma=landmarks["sigma"],
        ),
        b"LOOK": table(b"LOOK", bits=descriptors),
        b"SEEN": table(b"SEEN", landmark=seen),
        b"USES": table(b"USES", misses=misses[is_saved], is_in_room=is_in_room[is_saved]),
    }
    return map_format.part(tables)


def _descriptors(atlas: Atlas, numbers: Array) -> tuple[Array, Array]:
    """The descriptors to save, and the ascending numbers of their landmarks. `numbers` has one for each landmark."""
    is_used = np.arange(MAX_DESCRIPTORS)[:, None] < atlas.landmarks["descriptor_count"]
    ranks, sources = np.nonzero(is_used & (numbers != NONE))
    order = np.argsort(numbers[sources], kind="stable")
    order = order[_ranks(numbers[sources[order]]) < MAX_DESCRIPTORS]
    return numbers[sources[order]], atlas.landmarks["descriptors"][sources[order], ranks[order]]


def _ranks(owners: Array) -> Array:
    """Each entry's place among those of its owner. Owners ascend."""
    return np.arange(len(owners)) - np.searchsorted(owners, owners)
