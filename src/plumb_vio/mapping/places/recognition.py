"""Place recognition and relocalization, with the steps of ORB-SLAM (Mur-Artal et al. 2015).

`track` matches a local map near an expected pose. `recognize` needs no pose: descriptors vote for views, and the best
views go through geometric verification by RANSAC and guided matching.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plumb_vio.geometry.rays import rays_in_front
from plumb_vio.mapping.atlas import ANGLE, DISTANCE, Atlas
from plumb_vio.mapping.places import pnpl
from plumb_vio.mapping.places.descriptors import PITCH_RAD
from plumb_vio.mapping.places.matching import MAX_BITS, LocalMap, by_descriptors, by_projection, local_map_of
from plumb_vio.mapping.places.query import Query
from plumb_vio.mapping.table import NONE, are_among, distinct
from plumb_vio.records import Array

SIGMA_RAD = 0.45 * PITCH_RAD  # of a corner or line that is found again; about a pixel
WIDE_RAD = 0.03  # how far from its projection a landmark is sought, with an expected pose
NARROW_RAD = 0.01  # and with a fitted one
NEIGHBOURS = 8  # views whose landmarks are sought
CANDIDATES = 3  # places that one search verifies
MIN_VOTES = 2.0  # a descriptor that is far nearer to one landmark than to any other gives a whole vote
MAX_ROUNDS = 4  # of matching and fitting in turn
GRID = 5  # cells along each side of the image
MIN_COVERAGE = 0.65  # the share of those cells that must have matches
MIN_AGREEING = 6  # of the matches by descriptors alone
MIN_TRACKED = 12  # inliers of the final pose, near an expected one
MIN_RECOGNIZED = 18  # and anywhere else
MAX_SIGMA = 0.02  # of the position, as a share of the scene's depth


@dataclass(frozen=True)
class Location:
    pose: Array  # map_T_camera
    covariance: Array  # (6, 6) rotation and position, in the camera's axes
    view: int  # the oldest that shares much with it
    features: Array  # rows of the query
    landmarks: Array  # the landmarks that they show
    is_verified: bool  # it has enough inliers, all over the image, to overrule the odometry

    @property
    def sigmas(self) -> Array:
        """Of angle and position, and zero for scale."""
        return np.append(np.sqrt(self.covariance.diagonal().reshape(2, 3).sum(axis=1)), 0.0)


class PlaceRecognizer:
    """A search that leaves out the views from `first_recent` on, and the landmarks that are still being tracked."""

    def __init__(self, atlas: Atlas, first_recent: int, tracked: Array) -> None:
        self._atlas = atlas
        self._first_recent = first_recent
        self._tracked = tracked

    @property
    def has_loaded_map(self) -> bool:
        return self._atlas.loaded > 0

    def track(self, query: Query, expected: Array, submap: int) -> Location | None:
        views = self._around(expected, submap)
        if not len(views):
            return None
        local_map = self._local_map(views)
        pose, count = _guided_match(query, local_map, expected)
        return self._fit(query, local_map, pose) if count >= MIN_TRACKED else None

    def views_within(self, pose: Array, bound: Array) -> Array:
        """The loaded views that could share a scene with a camera within this angle and distance of a pose."""
        views = self._atlas.views.rows[: self._atlas.loaded]
        distances = np.linalg.norm(views["pose"][:, :3, 3] - pose[:3, 3], axis=1)
        angles = np.arccos((views["pose"][:, :3, 2] @ pose[:3, 2]).clip(-1.0, 1.0))
        return np.flatnonzero((distances < bound[DISTANCE] + views["depth"]) & (angles < bound[ANGLE] + 1.0))

    def recognize(self, query: Query, known: Location | None = None, among: Array | None = None) -> Iterator[Location]:
        """The places that it could be, the likeliest first. Views that a `known` location rests on are passed over.

        `among` narrows the search to some views.
        """
        hosts, votes = self._votes(query)
        if among is not None:
            votes[~are_among(hosts, among)] = 0.0
        excluded = (
            np.zeros(0, np.int64)
            if known is None
            else self._with_neighbours(self._atlas.landmarks["host"][known.landmarks])
        )
        for _ in range(CANDIDATES if known is None else 1):
            votes[are_among(hosts, excluded)] = 0.0
            if not len(votes) or votes.max() < MIN_VOTES:
                return
            view = hosts[votes.argmax()]
            location = self._verify(query, view, excluded, known)
            excluded = np.append(excluded, self._with_neighbours(np.array([view])))
            if location is not None:
                known = location
                excluded = np.append(excluded, self._atlas.landmarks["host"][location.landmarks])
                yield location

    def _votes(self, query: Query) -> tuple[Array, Array]:
        """Views, and how much of the query resembles their landmarks more than it does the rest of the map."""
        owners = []
        weights = []
        for tree, chosen in zip(self._atlas.trees, (~query.is_line, query.is_line), strict=True):
            found, bits, _ = tree.nearest(query.descriptors[chosen])
            lead = (np.minimum(bits[:, -1:] + 4, MAX_BITS) - bits) / 16.0  # the last neighbour stands for chance
            owners.append(found[lead > 0])
            weights.append(np.minimum(lead[lead > 0], 1.0) ** 2)
        hosts = self._atlas.landmarks["host"][np.concatenate(owners)]
        weight = np.concatenate(weights)
        counted = (hosts != NONE) & (hosts < self._first_recent)
        hosts, which = np.unique(hosts[counted], return_inverse=True)
        votes = np.bincount(which, weight[counted], len(hosts)).astype(np.float64)
        total = np.concatenate(([0.0], np.cumsum(votes)))  # what a view sees is hosted by it and by the next few
        return hosts, votes + total[np.searchsorted(hosts, hosts + 3)] - total[np.searchsorted(hosts, hosts - 1)]

    def _verify(self, query: Query, view: int, excluded: Array, known: Location | None) -> Location | None:
        start = self._atlas.views["pose"][view].copy()
        submap = self._atlas.views["submap"][view]
        views = self._with_neighbours(np.array([view]))
        views = views[(self._atlas.views["submap"][views] == submap) & ~self._atlas.views["is_redundant"][views]]
        local_map = self._local_map(views)
        if known and (same := self._fit(query, local_map, known.pose)) and same.is_verified:
            return same
        features, rows = by_descriptors(query, local_map, 0.02 * self._atlas.views["depth"][view])
        if len(rows) < MIN_AGREEING:
            return None
        equations = _equations(query, local_map, features, rows, start, 2.0 * SIGMA_RAD)
        pose, count = pnpl.ransac(*equations, start)
        if count < MIN_AGREEING:
            return None
        pose = pnpl.refine(*equations, pose)[0]
        local_map = self._local_map(np.union1d(views, np.setdiff1d(self._around(pose, submap), excluded)))
        most = 0
        for _ in range(MAX_ROUNDS):  # a pose that fits one part of the image draws in the rest, or is wrong
            pose, count = _guided_match(query, local_map, pose)
            if count <= 1.1 * most or count < MIN_RECOGNIZED:
                break
            most = count
        location = self._fit(query, local_map, pose)
        return location if location and location.is_verified else None

    def _fit(self, query: Query, local_map: LocalMap, pose: Array) -> Location | None:
        features, rows = by_projection(query, local_map, pose, NARROW_RAD)
        if len(rows) < MIN_TRACKED:
            return None
        pose, covariance, agree = pnpl.refine(*_equations(query, local_map, features, rows, pose, SIGMA_RAD), pose)
        features = features[agree]
        rows = rows[agree]
        if len(rows) < MIN_TRACKED:
            return None
        hosts, counts = np.unique(self._atlas.landmarks["host"][local_map.landmarks[rows]], return_counts=True)
        view = int(hosts[np.argmax(2 * counts >= counts.max())])
        distances = np.linalg.norm(local_map.ends[rows, 0] - pose[:3, 3], axis=1)
        depth = max(self._atlas.views["depth"][view], np.median(distances))
        if not 0.0 < np.trace(covariance[3:, 3:]) < (MAX_SIGMA * depth) ** 2:
            return None
        is_verified = len(rows) >= MIN_RECOGNIZED and _coverage(query, local_map, pose, rows) >= MIN_COVERAGE
        return Location(pose, covariance, view, features, local_map.landmarks[rows], is_verified)

    def _local_map(self, views: Array) -> LocalMap:
        landmarks = self._atlas.seen_in(views)
        return local_map_of(self._atlas, landmarks[~are_among(landmarks, self._tracked)])

    def _around(self, pose: Array, submap: int) -> Array:
        """The views most like one from this pose. Some are among the oldest, or the last visit would hide them."""
        views = self._atlas.views.rows[: self._first_recent]
        gaps = np.where((views["submap"] == submap) & ~views["is_redundant"], view_distances(views, pose), np.inf)
        near = np.flatnonzero(gaps < 1.0)
        older = near[: len(near) // 3 + 1]
        older = older[np.argsort(gaps[older], kind="stable")[: NEIGHBOURS // 3]]
        gaps[older] = 0.0
        return near[np.argsort(gaps[near], kind="stable")[:NEIGHBOURS]]

    def _with_neighbours(self, views: Array) -> Array:
        """These views, and those just before and after them."""
        return distinct((distinct(views)[:, None] + np.arange(-2, 2)).clip(0, self._first_recent - 1))


def view_distances(views: Array, pose: Array) -> Array:
    """About the angle by which rows of views differ from a pose, in where they look and from where."""
    poses = views["pose"]
    turns = poses[:, :3, 2] - pose[:3, 2]
    shifts = (poses[:, :3, 3] - pose[:3, 3]) / views["depth"][:, None]
    return np.sqrt(np.einsum("ni,ni->n", turns, turns) + np.einsum("ni,ni->n", shifts, shifts))


def _guided_match(query: Query, local_map: LocalMap, pose: Array) -> tuple[Array, int]:
    """A better pose from a wide search round this one, and how many matches agree with it."""
    features, rows = by_projection(query, local_map, pose, WIDE_RAD)
    if len(rows) < MIN_AGREEING:
        return pose, 0
    pose, _, agree = pnpl.refine(*_equations(query, local_map, features, rows, pose, 2.0 * SIGMA_RAD), pose)
    return pose, int(agree.sum())


def _coverage(query: Query, local_map: LocalMap, pose: Array, found: Array) -> float:
    """Of the parts of the image where both the map and the query have features, the share that has a match.

    A poster that hangs in two places, or a pattern that repeats, matches in one part only.
    """
    middles = query.rays[:, 0] + query.rays[:, 1]
    low = 0.5 * middles.min(axis=0)
    size = 0.5 * np.ptp(middles, axis=0) + 1e-9
    local = (0.5 * (local_map.ends[:, 0] + local_map.ends[:, 1]) - pose[:3, 3]) @ pose[:3, :3]
    rays = np.concatenate((rays_in_front(local, 1e-9), 0.5 * middles))
    places = np.floor((rays - low) / size * GRID).clip(-1, GRID).astype(np.intp) + 1
    cells = places[:, 0] * (GRID + 2) + places[:, 1]
    mapped, seen, matched = (
        np.bincount(some, minlength=(GRID + 2) ** 2)
        for some in (cells[: len(local)], cells[len(local) :], cells[found])
    )
    chances = np.minimum(np.minimum(mapped, seen), 8) / 8.0  # a part with few features may well have no match
    return float(np.minimum(matched, chances).sum() / max(chances.sum(), 1.0))


def _equations(
    query: Query, local_map: LocalMap, features: Array, rows: Array, pose: Array, sigma: float
) -> tuple[Array, Array]:
    """What `pnpl` takes. A landmark counts for less where the uncertainty of its depth would show from this pose."""
    ends = local_map.ends[rows]
    depth_errors = local_map.depth_errors[rows]
    rays = 0.5 * (ends[:, 0] + ends[:, 1]) - pose[:3, 3]
    ranges_squared = np.maximum(np.einsum("ni,ni->n", rays, rays), 1e-9)
    across = (
        np.einsum("ni,ni->n", depth_errors, depth_errors)
        - np.einsum("ni,ni->n", depth_errors, rays) ** 2 / ranges_squared
    )
    sigmas = np.sqrt(sigma**2 + np.minimum(across / ranges_squared, (2.0 * SIGMA_RAD) ** 2))
    return ends, pnpl.planes_of(query.rays[features], query.is_line[features]) / sigmas[:, None, None]
