"""Keyframe culling, as in ORB-SLAM (Mur-Artal et al. 2015).

A view is *redundant* if the map already has enough views of the same place. It stays until the next bundle adjustment,
so that the trajectory profits from it, and is then removed.
"""

import numpy as np

from plumb_vio.errors import FaultLog
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.places.recognition import view_distances
from plumb_vio.mapping.table import NONE, renumbered
from plumb_vio.records import Array

NEWEST_KEPT = 20  # the newest views stay, because what follows is tied to them
SAME_PLACE_RAD = 0.2  # views that differ by less than this show the same
VIEWS_A_PLACE = 3  # for a place that is recognized. One that is not gets twice as many
MAX_REDUNDANT_VIEWS = 300  # or half as many as there are other views, so that each bears the same cost of adjusting


class Culler:
    def __init__(self, atlas: Atlas, max_views: int, faults: FaultLog) -> None:
        self._atlas = atlas
        self._max_views = max_views
        self._faults = faults
        self._redundant = 0  # since the last removal
        self._last_kept_has_loop = False

    def admit(self, pose: Array, submap: int, is_needed: bool, is_recognized: bool, has_loop: bool) -> bool:
        """Count a new view, and return whether it is redundant.

        The first view of a visit always stays, so that the map keeps its shape when the others go.
        """
        is_needed |= has_loop and not self._last_kept_has_loop
        is_redundant = not is_needed and self._has_enough(pose, submap, is_recognized)
        self._redundant += is_redundant
        if not is_redundant:
            self._last_kept_has_loop = has_loop
        return is_redundant

    def is_due(self) -> bool:
        return self._redundant > max(MAX_REDUNDANT_VIEWS, (len(self._atlas.views) - self._redundant) // 2)

    def remove(self, is_gone: Array) -> tuple[Array, Array]:
        """Remove views with their landmarks. Returns the new number of each view and of each landmark, or NONE."""
        self._redundant = 0
        return _remove(self._atlas, is_gone)

    def _has_enough(self, pose: Array, submap: int, is_recognized: bool) -> bool:
        views = self._atlas.views.rows
        is_alike = (view_distances(views, pose) < SAME_PLACE_RAD) & (views["submap"] == submap) & ~views["is_redundant"]
        if not is_recognized:  # the place may have changed, and loaded views of it be of no use
            is_alike[: self._atlas.loaded] = False
        if np.count_nonzero(is_alike) >= VIEWS_A_PLACE * (1 if is_recognized else 2):
            return True
        if is_full := len(views) - self._redundant >= self._max_views:
            message = f"the map has its {self._max_views} views, and takes in no more places. Raise map.max_views"
            self._faults.report(0, "map_full", message)
        return is_full


def select(atlas: Atlas) -> tuple[Array, Array]:
    """Which views go, and for each view one near it that stays. The last of a run of redundant views stays."""
    is_redundant = atlas.views["is_redundant"]
    links = atlas.links.rows
    is_gone = is_redundant & np.append(is_redundant[1:], False)
    is_gone[-NEWEST_KEPT:] = False
    replacements = np.maximum.accumulate(np.where(is_gone, 0, np.arange(len(is_gone))))
    earlier, later = links["views"][links["is_loop"] & ~links["is_dropped"]].T
    replacements[later[is_gone[later]]] = earlier[is_gone[later]]
    return is_gone, replacements


def _remove(atlas: Atlas, is_gone: Array) -> tuple[Array, Array]:
    landmarks = atlas.landmarks
    observations = atlas.observations
    landmarks["merged_into"][:] = np.where(
        atlas.originals(every := np.arange(len(landmarks))) == every, every, landmarks["merged_into"]
    )
    view_numbers = renumbered(~is_gone)
    landmark_numbers = renumbered(view_numbers[landmarks["host"]] != NONE)
    link_numbers = _prune_links(atlas, view_numbers)
    landmarks["host"][:] = view_numbers[landmarks["host"]]
    landmarks["merged_into"][:] = landmark_numbers[landmarks["merged_into"]]
    landmarks["loop"][:] = link_numbers[landmarks["loop"]]
    observations["view"][:] = view_numbers[observations["view"]]
    observations["landmark"][:] = landmark_numbers[observations["landmark"]]
    landmarks.keep(landmarks["host"] != NONE)
    observations.keep((observations["view"] != NONE) & (observations["landmark"] != NONE))
    atlas.views.keep(~is_gone)
    atlas.views["observations"][:] = np.searchsorted(
        observations["view"], np.arange(len(atlas.views))[:, None] + [0, 1]
    )
    for tree in atlas.trees:
        tree.renumber(landmark_numbers)
    return view_numbers, landmark_numbers


def _prune_links(atlas: Atlas, view_numbers: Array) -> Array:
    """A loop goes with its later view. The odometry through views that go becomes one link."""
    links = atlas.links
    is_kept = view_numbers[links["views"][:, 1]] != NONE
    steps = np.flatnonzero(~links["is_loop"])
    merged = np.cumsum(is_kept[steps]) - is_kept[steps]
    for column in ("sigmas", "drift_bound"):
        sums = np.zeros_like(links[column][steps[is_kept[steps]]])
        np.add.at(sums, merged, links[column][steps])
        links[column][steps[is_kept[steps]]] = sums
    links["views"][:] = view_numbers[links["views"]]
    links["views"][steps, 0] = links["views"][steps, 1] - 1
    links.keep(is_kept)
    return renumbered(is_kept)
