"""Sends the guests away: views of spots that the map has enough of, which stayed only to be adjusted with it."""

import numpy as np

from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.table import NONE, renumbered
from plumb_vio.records import Array

LINGERING = 20  # the newest views stay, because what follows is tied to them


def leavers(atlas: Atlas) -> tuple[Array, Array]:
    """Which views go, and for each view one that stays and lies near it. A guest stays if a resident follows it."""
    is_guest, links = atlas.views["is_guest"], atlas.links.rows
    is_gone = is_guest & np.append(is_guest[1:], False)
    is_gone[-LINGERING:] = False
    heirs = np.maximum.accumulate(np.where(is_gone, 0, np.arange(len(is_gone))))
    earlier, later = links["views"][links["is_loop"] & ~links["is_dropped"]].T
    heirs[later[is_gone[later]]] = earlier[is_gone[later]]
    return is_gone, heirs


def prune(atlas: Atlas, is_gone: Array) -> tuple[Array, Array]:
    """Remove views with their landmarks. Returns the new number of each view and of each landmark, or NONE."""
    marks, sights = atlas.marks, atlas.sights
    marks["twin"][:] = np.where(atlas.originals(every := np.arange(len(marks))) == every, every, marks["twin"])
    view_numbers = renumbered(~is_gone)
    mark_numbers = renumbered(view_numbers[marks["host"]] != NONE)
    link_numbers = _prune_links(atlas, view_numbers)
    marks["host"][:], marks["twin"][:] = view_numbers[marks["host"]], mark_numbers[marks["twin"]]
    marks["loop"][:] = link_numbers[marks["loop"]]
    sights["view"][:], sights["mark"][:] = view_numbers[sights["view"]], mark_numbers[sights["mark"]]
    marks.keep(marks["host"] != NONE)
    sights.keep((sights["view"] != NONE) & (sights["mark"] != NONE))
    atlas.views.keep(~is_gone)
    atlas.views["sights"][:] = np.searchsorted(sights["view"], np.arange(len(atlas.views))[:, None] + [0, 1])
    for tree in atlas.trees:
        tree.renumber(mark_numbers)
    return view_numbers, mark_numbers


def _prune_links(atlas: Atlas, view_numbers: Array) -> Array:
    """A loop goes with its later view. The odometry through views that go becomes one link."""
    links = atlas.links
    is_kept, steps = view_numbers[links["views"][:, 1]] != NONE, np.flatnonzero(~links["is_loop"])
    merged = np.cumsum(is_kept[steps]) - is_kept[steps]
    for column in ("sigmas", "slack"):
        sums = np.zeros_like(links[column][steps[is_kept[steps]]])
        np.add.at(sums, merged, links[column][steps])
        links[column][steps[is_kept[steps]]] = sums
    links["views"][:] = view_numbers[links["views"]]
    links["views"][steps, 0] = links["views"][steps, 1] - 1
    links.keep(is_kept)
    return renumbered(is_kept)
