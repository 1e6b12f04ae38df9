"""The sparse map: views, landmarks, the observations that join them, and the pose graph's links.

A *view* is a keyframe that the map keeps. Views fall into *submaps*, each with a frame of its own until a loop joins
them, as in ORB-SLAM3's Atlas (Campos et al. 2021). A landmark is stored in the frame of its *host* view.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import exp
from plumb_vio.geometry.transforms import split_scale, with_scale
from plumb_vio.mapping.places.descriptors import BITS, WORDS, distance
from plumb_vio.mapping.places.index import DescriptorTree
from plumb_vio.mapping.places.query import Query
from plumb_vio.mapping.table import NONE, Table, distinct, renumbered, spans
from plumb_vio.records import Array, Keyframe

MAX_DESCRIPTORS = 4  # most that a landmark has
NEW_DESCRIPTOR_BITS = 36  # a descriptor is kept if it differs by this much from those that the landmark has

# The parts of a link's sigmas, and of a drift bound.
ANGLE, DISTANCE, LOG_SCALE = range(3)
RIGID = slice(ANGLE, LOG_SCALE)

VIEW = np.dtype(
    [
        ("pose", np.float64, (4, 4)),  # map_T_camera
        ("scale", np.float64),  # the map's length of the smoother's unit
        ("odometry", np.float64, (4, 4)),  # world_T_camera, as last revised
        ("up", np.float64, (3,)),  # in the camera; zeros unless both the rig and the map know it
        ("stamp_ns", np.int64),
        ("depth", np.float64),  # of a typical landmark, in the map's units
        ("submap", np.int64),  # views of different submaps have not been found to belong together
        ("is_redundant", bool),  # see `culling`. It is not searched or saved
        ("is_unsaved", bool),  # it serves this run only
        ("is_in_room", bool),  # it was loaded, and is in the frame of the loaded mesh and dense map
        ("is_visited", bool),  # it was loaded, and this run has come to its place
        ("misses", np.int16),  # see `lifelong`
        ("observations", np.int64, (2,)),  # its first, and one past its last
    ]
)
LANDMARK = np.dtype(
    [
        ("is_line", bool),
        ("host", np.int32),  # the view with which it moves; NONE while it has no depth
        ("ends", np.float32, (2, 3)),  # in the host's camera and the smoother's units; a point's are the same
        ("sigma", np.float32),  # of its distance from the host, as a share of that
        ("descriptors", np.uint64, (MAX_DESCRIPTORS, WORDS)),
        ("descriptor_count", np.int8),
        ("is_matched", bool),  # in this run
        ("merged_into", np.int32),  # the earlier landmark that it matched, or itself
        ("loop", np.int32),  # the link at which it was, if that is still there
    ],
    align=True,
)
OBSERVATION = np.dtype(
    [
        ("view", np.int32),
        ("landmark", np.int32),
        ("rays", np.float32, (2, 2)),  # these three are as in Query, and zero in a loaded map
        ("weight", np.float32, (2, 2)),
        ("inverse_depth", np.float32, (2,)),
    ]
)
LINK = np.dtype(
    [
        ("views", np.int64, (2,)),  # the earlier and the later
        ("is_loop", bool),  # otherwise it is the odometry between them, which is read from the views
        ("is_dropped", bool),
        ("visit", np.int64),  # loops that close one after another share a number; 0 for none
        ("motion", np.float64, (4, 4)),  # a loop's earlier_T_later, in the earlier's units
        ("scale_ratio", np.float64),  # a loop's later scale over its earlier
        ("sigmas", np.float64, (3,)),  # of angle, position and the logarithm of scale
        ("drift_bound", np.float64, (2,)),  # of its angle and position
    ]
)


class Atlas:
    """The first `loaded` views came from a file. They never move, except with their whole submap."""

    def __init__(self, is_metric: bool, has_gravity: bool) -> None:
        self.views = Table(VIEW)
        self.landmarks = Table(LANDMARK)
        self.observations = Table(OBSERVATION)
        self.links = Table(LINK)
        self.is_metric = is_metric
        self.has_gravity = has_gravity
        self.loaded = 0
        self.trees = (DescriptorTree(), DescriptorTree())  # of points, and of lines

    def add_observations(self, query: Query, landmarks: Array) -> Array:
        """Of the newest view. Features whose landmark is NONE get a new one; returns the landmarks of all."""
        new = landmarks == NONE
        landmarks = landmarks.copy()
        numbers = len(self.landmarks) + np.arange(new.sum())
        landmarks[new] = self.landmarks.append(
            len(numbers), is_line=query.is_line[new], host=NONE, merged_into=numbers, loop=NONE
        )
        columns = {"rays": query.rays, "weight": query.weights, "inverse_depth": query.inverse_depth}
        self.views["observations"][-1] = len(self.observations), len(self.observations) + len(landmarks)
        self.observations.append(len(landmarks), view=len(self.views) - 1, landmark=landmarks, **columns)
        return landmarks

    def add_descriptors(self, landmarks: Array, descriptors: Array) -> None:
        """Keep and index those that are new."""
        counts = self.landmarks["descriptor_count"][landmarks]
        least = least_distances(
            self.landmarks["descriptors"][landmarks].reshape(-1, WORDS), counts, np.ascontiguousarray(descriptors)
        )
        new = (least >= NEW_DESCRIPTOR_BITS) & (counts < MAX_DESCRIPTORS)
        self.landmarks["descriptors"][landmarks[new], counts[new]] = descriptors[new]
        self.landmarks["descriptor_count"][landmarks[new]] += 1
        self.index(landmarks[new], descriptors[new])

    def merge_landmarks(self, landmarks: Array, earlier: Array, loop: int) -> None:
        """These landmarks were recognized as earlier ones. That holds for as long as the loop is not dropped."""
        is_new = (self.originals(landmarks) == landmarks) & (earlier < landmarks)
        self.landmarks["merged_into"][landmarks[is_new]] = earlier[is_new]
        self.landmarks["loop"][landmarks[is_new]] = loop

    def index(self, landmarks: Array, descriptors: Array) -> None:
        is_line = self.landmarks["is_line"][landmarks]
        for tree, chosen in zip(self.trees, (~is_line, is_line), strict=True):
            tree.add(descriptors[chosen], landmarks[chosen])

    def place(self, keyframe: Keyframe, landmarks: Array, hosts: Array) -> None:
        """Take the positions of the keyframe's landmarks, for those of them that have a landmark, into these hosts."""
        ends = np.concatenate((np.stack((keyframe.points,) * 2, axis=1), keyframe.lines))
        sigmas_m = np.concatenate((keyframe.point_sigmas_m, keyframe.line_sigmas_m))
        known = (landmarks != NONE) & np.isfinite(ends).all(axis=(1, 2)) & np.isfinite(sigmas_m)
        cameras = self.views["odometry"][hosts[known]]
        hosts = hosts[known]
        landmarks = landmarks[known]
        ends = (ends[known] - cameras[:, None, :3, 3]) @ cameras[:, :3, :3]
        ranges = np.maximum(np.linalg.norm(ends.mean(axis=1), axis=1), 1e-6)
        self.landmarks["host"][landmarks] = hosts
        self.landmarks["ends"][landmarks] = ends
        self.landmarks["sigma"][landmarks] = sigmas_m[known] / ranges

    def revise(self, views: Array, odometry: Array) -> None:
        """The smoother has revised these views, which move in the map by as much."""
        steps = np.linalg.inv(self.views["odometry"][views]) @ odometry
        steps[:, :3, 3] *= self.views["scale"][views, None]
        self.views["pose"][views] = self.views["pose"][views] @ steps
        self.views["odometry"][views] = odometry
        self.views["up"][views] = odometry[:, 2, :3] * self.views["up"][views].any(axis=1, keepdims=True)

    def move(self, chosen: Array, move: Array) -> None:
        """Move some views, and with them their landmarks, by a similarity."""
        self.views["pose"][chosen], scale_ratio = split_scale(move @ self.views["pose"][chosen])
        self.views["scale"][chosen] *= scale_ratio
        self.views["depth"][chosen] *= scale_ratio

    def split(self, first: int) -> int:
        """Make a new submap of the views from `first` on, since the odometry before it was wrong. Returns it."""
        submap = int(self.views["submap"].max()) + 1
        self.views["submap"][first:] = submap
        self.views["is_redundant"][first] = False
        earlier, later = self.links["views"].T
        is_kept = (earlier >= first) | (later < first)
        loops = self.landmarks["loop"]
        unmerged = np.flatnonzero((loops != NONE) & (renumbered(is_kept)[loops] == NONE))
        self.landmarks["merged_into"][unmerged] = unmerged
        loops[:] = renumbered(is_kept)[loops]
        self.links.keep(is_kept)
        return submap

    def is_loaded(self, submap: int) -> bool:
        return bool((self.views["submap"][: self.loaded] == submap).any())

    def corrections(self, views: Array) -> Array:
        """Their (n, 4, 4) map_T_world."""
        poses = with_scale(self.views["pose"][views], self.views["scale"][views])
        return poses @ np.linalg.inv(self.views["odometry"][views])

    def positions(self, landmarks: Array) -> Array:
        """The (n, 2, 3) ends in the map."""
        hosts = self.landmarks["host"][landmarks]
        poses = self.views["pose"][hosts]
        ends = self.landmarks["ends"][landmarks] * self.views["scale"][hosts, None, None]
        return ends @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]

    def seen_in(self, views: Array) -> Array:
        """The landmarks that these views saw and that are triangulated, ascending."""
        landmarks = distinct(self.observations["landmark"][spans(*self.views["observations"][views].T)])
        return landmarks[self.are_triangulated(landmarks)].astype(np.int64)

    def are_triangulated(self, landmarks: Array) -> Array:
        """Whether they have a depth, and a host that is not redundant."""
        hosts = self.landmarks["host"][landmarks]
        return (hosts != NONE) & ~self.views["is_redundant"][hosts]

    def originals(self, landmarks: Array) -> Array:
        """The earliest landmark that each is the same as, by the loops that stand."""
        merged_into = self.landmarks["merged_into"]
        loops = self.landmarks["loop"]
        is_dropped = np.append(self.links["is_dropped"], False)
        landmarks = landmarks.copy()
        while len(moving := np.flatnonzero(merged_into[landmarks] != landmarks)):
            if not len(moving := moving[~is_dropped[loops[landmarks[moving]]]]):
                break
            landmarks[moving] = merged_into[landmarks[moving]]
        return landmarks

    def motions(self, links: Array) -> Array:
        """The (n, 4, 4) earlier_T_later of rows of `links`, in the map's units."""
        earlier, later = links["views"].T
        odometry = np.linalg.inv(self.views["odometry"][earlier]) @ self.views["odometry"][later]
        motions = np.where(links["is_loop"][:, None, None], links["motion"], odometry)
        motions[:, :3, 3] *= self.views["scale"][earlier, None]
        return motions


def levelled(pose: Array, up: Array) -> Array:
    """The pose, turned as little as will make this direction of the camera point along z. Zeros leave it as it is."""
    out = pose.copy()
    now = pose[:3, :3] @ up
    sine = np.hypot(now[0], now[1])
    if sine > 0.0:
        out[:3, :3] = exp(np.array([now[1], -now[0], 0.0]) * np.arctan2(sine, now[2]) / sine) @ pose[:3, :3]
    return out


@kernel
def least_distance(known: Array, counts: Array, landmark: int, descriptors: Array, descriptor: int) -> int:
    """From a descriptor to the nearest of a landmark's. `known` has MAX_DESCRIPTORS rows for each landmark."""
    least = BITS
    for k in range(counts[landmark]):
        least = min(least, distance(known, MAX_DESCRIPTORS * landmark + k, descriptors, descriptor))
    return least


@kernel
def least_distances(known: Array, counts: Array, descriptors: Array) -> Array:
    out = np.empty(len(descriptors), np.int64)
    for n in range(len(descriptors)):
        out[n] = least_distance(known, counts, n, descriptors, n)
    return out
