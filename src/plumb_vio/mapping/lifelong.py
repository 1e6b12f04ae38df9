"""Which views a saved map keeps from run to run, so that a map that is used daily stays current and levels off.

A loaded view is *missed* in a run that comes to its place and matches hardly any of its landmarks. It is forgotten
after several runs in a row have missed it. A new view is left out where the loaded map already explains the image.
This is view-based lifelong mapping in the manner of Konolige and Bowman (2009).
"""

import numpy as np

from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.culling import SAME_PLACE_RAD, VIEWS_A_PLACE
from plumb_vio.mapping.places.recognition import Location, view_distances
from plumb_vio.records import Array

VISITED_RAD = 0.3  # a camera that differs from a view by less than this has come to its place
MIN_MATCHED = 8  # of a view's landmarks, in a whole run
MAX_MISSES = 3
EXPLAINED_MATCHES = 30
EXPLAINED_SHARE = 0.25  # of the tracked features


def note_view(atlas: Atlas, view: int, location: Location | None, tracked: int, can_see: bool) -> None:
    """Record what a new view says about the loaded ones. `location` is its match, and `tracked` counts its features."""
    loaded = atlas.views.rows[: atlas.loaded]
    is_near = view_distances(loaded, atlas.views["pose"][view]) < VISITED_RAD
    loaded["is_visited"] |= is_near & (loaded["submap"] == atlas.views["submap"][view]) & can_see
    if location is not None:
        atlas.landmarks["is_matched"][location.landmarks] = True
        is_loaded = atlas.landmarks["host"][location.landmarks] < atlas.loaded
        matches = np.count_nonzero(is_loaded & (location.features < tracked))
        atlas.views["is_unsaved"][view] |= matches >= max(EXPLAINED_MATCHES, EXPLAINED_SHARE * tracked)


def views_to_save(atlas: Atlas) -> tuple[Array, Array]:
    """For each view, whether it is saved, and how many runs in a row have now missed it."""
    views = atlas.views
    is_matched = atlas.landmarks["is_matched"][atlas.observations["landmark"]]
    matches = np.bincount(atlas.observations["view"][is_matched], minlength=len(views))
    misses = np.where(matches >= MIN_MATCHED, 0, views["misses"] + views["is_visited"])
    is_saved = ~views["is_redundant"] & ~views["is_unsaved"] & (misses < MAX_MISSES)
    useful = views.rows[: atlas.loaded][matches[: atlas.loaded] >= MIN_MATCHED]
    for view in atlas.loaded + np.flatnonzero(is_saved[atlas.loaded :]):  # such as those from before it was located
        is_alike = view_distances(useful, views["pose"][view]) < SAME_PLACE_RAD
        is_saved[view] = np.count_nonzero(is_alike & (useful["submap"] == views["submap"][view])) < VIEWS_A_PLACE
    return is_saved, misses
