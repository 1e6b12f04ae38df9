"""The map: views, the landmarks seen in them, and the links between views."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import exp
from plumb_vio.geometry.transforms import split_scale, with_scale
from plumb_vio.mapping.places.descriptors import BITS, WORDS, distance
from plumb_vio.mapping.places.index import WordTree
from plumb_vio.mapping.places.query import Snapshot
from plumb_vio.mapping.table import NONE, Table, distinct, spans
from plumb_vio.records import Array, Keyframe

LOOKS = 4  # most that a landmark has
NEW_LOOK_BITS = 36  # a look is kept if it differs by this much from those that the landmark has

VIEW = np.dtype(
    [
        ("pose", np.float64, (4, 4)),  # map_T_camera
        ("scale", np.float64),  # the map's length of the smoother's unit
        ("odometry", np.float64, (4, 4)),  # world_T_camera, as last revised
        ("up", np.float64, (3,)),  # in the camera; zeros unless both the rig and the map know it
        ("stamp_ns", np.int64),
        ("depth", np.float64),  # of a typical landmark, in the map's units
        ("piece", np.int64),  # views of different pieces have not been found to belong together
        ("is_guest", bool),  # the map has enough of its spot, so it is not searched or saved, and will be removed
        ("sights", np.int64, (2,)),  # its first, and one past its last
    ]
)
MARK = np.dtype(
    [
        ("is_line", bool),
        ("host", np.int32),  # the view with which it moves; NONE while it has no depth
        ("ends", np.float32, (2, 3)),  # in the host's camera and the smoother's units; a point's are the same
        ("sigma", np.float32),  # of its distance from the host, as a share of that
        ("looks", np.uint64, (LOOKS, WORDS)),
        ("look_count", np.int8),
        ("twin", np.int32),  # the earlier landmark that it was recognized as, or itself
        ("loop", np.int32),  # the link at which it was, if that is still there
    ],
    align=True,
)
SIGHT = np.dtype(
    [
        ("view", np.int32),
        ("mark", np.int32),
        ("rays", np.float32, (2, 2)),  # these three are as in Snapshot, and zero in a loaded map
        ("weight", np.float32, (2, 2)),
        ("nearness", np.float32, (2,)),
    ]
)
LINK = np.dtype(
    [
        ("views", np.int64, (2,)),  # the earlier and the later
        ("is_loop", bool),  # otherwise it is the odometry between them, which is read from the views
        ("is_dropped", bool),
        ("visit", np.int64),  # loops that close one after another share a number; 0 for none
        ("motion", np.float64, (4, 4)),  # a loop's earlier_T_later, in the earlier's units
        ("growth", np.float64),  # a loop's later scale over its earlier
        ("sigmas", np.float64, (3,)),  # of angle, position and the logarithm of scale
        ("slack", np.float64, (2,)),  # the most by which its angle and position could be wrong
    ]
)


class Atlas:
    """The first `loaded` views came from a file. They never move, except with their whole piece."""

    def __init__(self, is_metric: bool, has_gravity: bool) -> None:
        self.views, self.marks, self.sights, self.links = Table(VIEW), Table(MARK), Table(SIGHT), Table(LINK)
        self.is_metric, self.has_gravity = is_metric, has_gravity
        self.loaded = 0
        self.trees = (WordTree(), WordTree())  # of points, and of lines

    def add_sights(self, snapshot: Snapshot, marks: Array) -> Array:
        """Of the newest view. Features whose mark is NONE get a new one; returns the marks of all."""
        marks, new = marks.copy(), marks == NONE
        numbers = len(self.marks) + np.arange(new.sum())
        marks[new] = self.marks.append(len(numbers), is_line=snapshot.is_line[new], host=NONE, twin=numbers, loop=NONE)
        columns = {"rays": snapshot.rays, "weight": snapshot.weights, "nearness": snapshot.nearness}
        self.views["sights"][-1] = len(self.sights), len(self.sights) + len(marks)
        self.sights.append(len(marks), view=len(self.views) - 1, mark=marks, **columns)
        return marks

    def add_looks(self, marks: Array, looks: Array) -> None:
        """Keep and index those that are new."""
        counts = self.marks["look_count"][marks]
        least = least_distances(self.marks["looks"][marks].reshape(-1, WORDS), counts, np.ascontiguousarray(looks))
        new = (least >= NEW_LOOK_BITS) & (counts < LOOKS)
        self.marks["looks"][marks[new], counts[new]] = looks[new]
        self.marks["look_count"][marks[new]] += 1
        self.index(marks[new], looks[new])

    def add_twins(self, marks: Array, earlier: Array, loop: int) -> None:
        """These landmarks were recognized as earlier ones. That holds for as long as the loop is not dropped."""
        is_new = (self.originals(marks) == marks) & (earlier < marks)
        self.marks["twin"][marks[is_new]], self.marks["loop"][marks[is_new]] = earlier[is_new], loop

    def index(self, marks: Array, looks: Array) -> None:
        is_line = self.marks["is_line"][marks]
        for tree, chosen in zip(self.trees, (~is_line, is_line), strict=True):
            tree.add(looks[chosen], marks[chosen])

    def place(self, keyframe: Keyframe, marks: Array, hosts: Array) -> None:
        """Take the positions of the keyframe's landmarks, for those of them that have a mark, into these hosts."""
        ends = np.concatenate((np.stack((keyframe.points,) * 2, axis=1), keyframe.lines))
        sigmas_m = np.concatenate((keyframe.point_sigmas_m, keyframe.line_sigmas_m))
        known = (marks != NONE) & np.isfinite(ends).all(axis=(1, 2)) & np.isfinite(sigmas_m)
        marks, hosts, cameras = marks[known], hosts[known], self.views["odometry"][hosts[known]]
        ends = (ends[known] - cameras[:, None, :3, 3]) @ cameras[:, :3, :3]
        ranges = np.maximum(np.linalg.norm(ends.mean(axis=1), axis=1), 1e-6)
        self.marks["host"][marks], self.marks["ends"][marks] = hosts, ends
        self.marks["sigma"][marks] = sigmas_m[known] / ranges

    def revise(self, views: Array, odometry: Array) -> None:
        """The smoother has changed its mind about these views, which move in the map by as much."""
        steps = np.linalg.inv(self.views["odometry"][views]) @ odometry
        steps[:, :3, 3] *= self.views["scale"][views, None]
        self.views["pose"][views] = self.views["pose"][views] @ steps
        self.views["odometry"][views] = odometry
        self.views["up"][views] = odometry[:, 2, :3] * self.views["up"][views].any(axis=1, keepdims=True)

    def move(self, chosen: Array, move: Array) -> None:
        """Move some views, and with them their landmarks, by a similarity."""
        self.views["pose"][chosen], growth = split_scale(move @ self.views["pose"][chosen])
        self.views["scale"][chosen] *= growth
        self.views["depth"][chosen] *= growth

    def corrections(self, views: Array) -> Array:
        """Their (n, 4, 4) map_T_world."""
        poses = with_scale(self.views["pose"][views], self.views["scale"][views])
        return poses @ np.linalg.inv(self.views["odometry"][views])

    def positions(self, marks: Array) -> Array:
        """The (n, 2, 3) ends in the map."""
        hosts = self.marks["host"][marks]
        poses, ends = self.views["pose"][hosts], self.marks["ends"][marks] * self.views["scale"][hosts, None, None]
        return ends @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]

    def seen_in(self, views: Array) -> Array:
        """The marks that these views saw and that are settled, ascending."""
        marks = distinct(self.sights["mark"][spans(*self.views["sights"][views].T)])
        return marks[self.are_settled(marks)].astype(np.int64)

    def are_settled(self, marks: Array) -> Array:
        """Whether they have a depth, and a host that stays."""
        hosts = self.marks["host"][marks]
        return (hosts != NONE) & ~self.views["is_guest"][hosts]

    def originals(self, marks: Array) -> Array:
        """The earliest landmark that each is the same as, by the loops that stand."""
        twins, loops, is_dropped = self.marks["twin"], self.marks["loop"], np.append(self.links["is_dropped"], False)
        marks = marks.copy()
        while len(moving := np.flatnonzero(twins[marks] != marks)):
            if not len(moving := moving[~is_dropped[loops[marks[moving]]]]):
                break
            marks[moving] = twins[marks[moving]]
        return marks

    def motions(self, links: Array) -> Array:
        """The (n, 4, 4) earlier_T_later of rows of `links`, in the map's units."""
        earlier, later = links["views"].T
        odometry = np.linalg.inv(self.views["odometry"][earlier]) @ self.views["odometry"][later]
        motions = np.where(links["is_loop"][:, None, None], links["motion"], odometry)
        motions[:, :3, 3] *= self.views["scale"][earlier, None]
        return motions


def levelled(pose: Array, up: Array) -> Array:
    """The pose, turned as little as will make this direction of the camera point along z. Zeros leave it as it is."""
    out, now = pose.copy(), pose[:3, :3] @ up
    sine = np.hypot(now[0], now[1])
    if sine > 0.0:
        out[:3, :3] = exp(np.array([now[1], -now[0], 0.0]) * np.arctan2(sine, now[2]) / sine) @ pose[:3, :3]
    return out


@kernel
def least_distance(known: Array, counts: Array, mark: int, looks: Array, look: int) -> int:
    """From a look to the nearest of a landmark's. `known` has LOOKS rows for each landmark."""
    least = BITS
    for k in range(counts[mark]):
        least = min(least, distance(known, LOOKS * mark + k, looks, look))
    return least


@kernel
def least_distances(known: Array, counts: Array, looks: Array) -> Array:
    out = np.empty(len(looks), np.int64)
    for n in range(len(looks)):
        out[n] = least_distance(known, counts, n, looks, n)
    return out
