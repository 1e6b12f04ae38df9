"""Where in the map a snapshot was taken: near a pose that is expected, or anywhere."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.places import pnpl
from plumb_vio.mapping.places.descriptors import PITCH_RAD
from plumb_vio.mapping.places.matching import MOST_BITS, Patch, by_looks, by_pose, patch_of
from plumb_vio.mapping.places.query import Snapshot
from plumb_vio.mapping.table import NONE, are_among, distinct
from plumb_vio.records import Array

SIGMA_RAD = 0.45 * PITCH_RAD  # of a corner or line that is found again; about a pixel
WIDE_RAD, NARROW_RAD = 0.03, 0.01  # how far a landmark is sought from an expected pose, and from a fitted one
NEIGHBOURS = 8  # views whose landmarks are sought
CANDIDATES = 3  # places that one search verifies
LEAST_VOTES = 2.0  # a look that is far nearer to one landmark than to any other gives a whole vote
MOST_ROUNDS = 4  # of matching and fitting in turn
GRID, LEAST_COVER = 5, 0.65  # the image has this many parts a side, and this share of them must have matches
LEAST_AGREEING = 6  # of the matches by looks alone
LEAST_FOLLOWED, LEAST_RECOGNIZED = 12, 18  # matches that fit the final pose
MOST_SIGMA = 0.02  # of the position, as a share of the scene's depth


@dataclass(frozen=True)
class Location:
    pose: Array  # map_T_camera
    covariance: Array  # (6, 6) rotation and position, in the camera's axes
    view: int  # the oldest that shares much with it
    features: Array  # rows of the snapshot
    marks: Array  # the landmarks that they show
    is_convincing: bool  # even to one who expected to be elsewhere

    @property
    def sigmas(self) -> Array:
        """Of angle and position, and zero for scale."""
        return np.append(np.sqrt(self.covariance.diagonal().reshape(2, 3).sum(axis=1)), 0.0)


class Places:
    """A search that leaves out the views from `horizon` on, and the landmarks that are still being tracked."""

    def __init__(self, atlas: Atlas, horizon: int, tracked: Array) -> None:
        self._atlas, self._horizon, self._tracked = atlas, horizon, tracked

    def follow(self, snapshot: Snapshot, expected: Array, piece: int) -> Location | None:
        views = self._around(expected, piece)
        if not len(views):
            return None
        patch = self._patch(views)
        pose, count = _approach(snapshot, patch, expected)
        return self._fit(snapshot, patch, pose) if count >= LEAST_FOLLOWED else None

    def recognize(self, snapshot: Snapshot, known: Location | None = None) -> Iterator[Location]:
        """The places that it could be, the likeliest first. Views that a `known` location rests on are passed over."""
        hosts, votes = self._votes(snapshot)
        spent = np.zeros(0, np.int64) if known is None else self._run_of(self._atlas.marks["host"][known.marks])
        for _ in range(CANDIDATES if known is None else 1):
            votes[are_among(hosts, spent)] = 0.0
            if not len(votes) or votes.max() < LEAST_VOTES:
                return
            view = hosts[votes.argmax()]
            location = self._verify(snapshot, view, spent, known)
            spent = np.append(spent, self._run_of(np.array([view])))
            if location is not None:
                known, spent = location, np.append(spent, self._atlas.marks["host"][location.marks])
                yield location

    def _votes(self, snapshot: Snapshot) -> tuple[Array, Array]:
        """Views, and how much of the snapshot resembles their landmarks more than it does the rest of the map."""
        owners, weights = [], []
        for tree, chosen in zip(self._atlas.trees, (~snapshot.is_line, snapshot.is_line), strict=True):
            found, bits, _ = tree.nearest(snapshot.looks[chosen])
            lead = (np.minimum(bits[:, -1:] + 4, MOST_BITS) - bits) / 16.0  # the last neighbour stands for chance
            owners.append(found[lead > 0])
            weights.append(np.minimum(lead[lead > 0], 1.0) ** 2)
        hosts, weight = self._atlas.marks["host"][np.concatenate(owners)], np.concatenate(weights)
        counted = (hosts != NONE) & (hosts < self._horizon)
        hosts, which = np.unique(hosts[counted], return_inverse=True)
        votes = np.bincount(which, weight[counted], len(hosts)).astype(np.float64)
        total = np.concatenate(([0.0], np.cumsum(votes)))  # what a view sees is hosted by it and by the next few
        return hosts, votes + total[np.searchsorted(hosts, hosts + 3)] - total[np.searchsorted(hosts, hosts - 1)]

    def _verify(self, snapshot: Snapshot, view: int, spent: Array, known: Location | None) -> Location | None:
        start, piece = self._atlas.views["pose"][view].copy(), self._atlas.views["piece"][view]
        views = self._run_of(np.array([view]))
        views = views[(self._atlas.views["piece"][views] == piece) & ~self._atlas.views["is_guest"][views]]
        patch = self._patch(views)
        if known and (same := self._fit(snapshot, patch, known.pose)) and same.is_convincing:
            return same
        features, rows = by_looks(snapshot, patch, 0.02 * self._atlas.views["depth"][view])
        if len(rows) < LEAST_AGREEING:
            return None
        equations = _equations(snapshot, patch, features, rows, start, 2.0 * SIGMA_RAD)
        pose, count = pnpl.ransac(*equations, start)
        if count < LEAST_AGREEING:
            return None
        pose = pnpl.refine(*equations, pose)[0]
        patch, most = self._patch(np.union1d(views, np.setdiff1d(self._around(pose, piece), spent))), 0
        for _ in range(MOST_ROUNDS):  # a pose that fits one part of the image draws in the rest, or is wrong
            pose, count = _approach(snapshot, patch, pose)
            if count <= 1.1 * most or count < LEAST_RECOGNIZED:
                break
            most = count
        location = self._fit(snapshot, patch, pose)
        return location if location and location.is_convincing else None

    def _fit(self, snapshot: Snapshot, patch: Patch, pose: Array) -> Location | None:
        features, rows = by_pose(snapshot, patch, pose, NARROW_RAD)
        if len(rows) < LEAST_FOLLOWED:
            return None
        pose, covariance, agree = pnpl.refine(*_equations(snapshot, patch, features, rows, pose, SIGMA_RAD), pose)
        features, rows = features[agree], rows[agree]
        if len(rows) < LEAST_FOLLOWED:
            return None
        hosts, counts = np.unique(self._atlas.marks["host"][patch.marks[rows]], return_counts=True)
        view = int(hosts[np.argmax(2 * counts >= counts.max())])
        if not 0.0 < np.trace(covariance[3:, 3:]) < (MOST_SIGMA * self._atlas.views["depth"][view]) ** 2:
            return None
        is_convincing = len(rows) >= LEAST_RECOGNIZED and _cover(snapshot, patch, pose, rows) >= LEAST_COVER
        return Location(pose, covariance, view, features, patch.marks[rows], is_convincing)

    def _patch(self, views: Array) -> Patch:
        marks = self._atlas.seen_in(views)
        return patch_of(self._atlas, marks[~are_among(marks, self._tracked)])

    def _around(self, pose: Array, piece: int) -> Array:
        """The views most like one from this pose. Some are among the oldest, or the last visit would hide them."""
        views = self._atlas.views.rows[: self._horizon]
        gaps = np.where((views["piece"] == piece) & ~views["is_guest"], unlikeness(views, pose), np.inf)
        near = np.flatnonzero(gaps < 1.0)
        older = near[: len(near) // 3 + 1]
        older = older[np.argsort(gaps[older], kind="stable")[: NEIGHBOURS // 3]]
        gaps[older] = 0.0
        return near[np.argsort(gaps[near], kind="stable")[:NEIGHBOURS]]

    def _run_of(self, views: Array) -> Array:
        """These views, and those just before and after them."""
        return distinct((distinct(views)[:, None] + np.arange(-2, 2)).clip(0, self._horizon - 1))


def unlikeness(views: Array, pose: Array) -> Array:
    """About the angle by which rows of views differ from a pose, in where they look and from where."""
    poses = views["pose"]
    turns, shifts = poses[:, :3, 2] - pose[:3, 2], (poses[:, :3, 3] - pose[:3, 3]) / views["depth"][:, None]
    return np.sqrt(np.einsum("ni,ni->n", turns, turns) + np.einsum("ni,ni->n", shifts, shifts))


def _approach(snapshot: Snapshot, patch: Patch, pose: Array) -> tuple[Array, int]:
    """A better pose from a wide search round this one, and how many matches agree with it."""
    features, rows = by_pose(snapshot, patch, pose, WIDE_RAD)
    if len(rows) < LEAST_AGREEING:
        return pose, 0
    pose, _, agree = pnpl.refine(*_equations(snapshot, patch, features, rows, pose, 2.0 * SIGMA_RAD), pose)
    return pose, int(agree.sum())


def _cover(snapshot: Snapshot, patch: Patch, pose: Array, found: Array) -> float:
    """Of the parts of the image where both the map and the snapshot have features, the share that has a match.

    A poster that hangs in two places, or a pattern that repeats, matches in one part only.
    """
    middles = snapshot.rays[:, 0] + snapshot.rays[:, 1]
    low, size = 0.5 * middles.min(axis=0), 0.5 * np.ptp(middles, axis=0) + 1e-9
    local = (0.5 * (patch.ends[:, 0] + patch.ends[:, 1]) - pose[:3, 3]) @ pose[:3, :3]
    rays = np.concatenate((local[:, :2] / np.maximum(local[:, 2:], 1e-9), 0.5 * middles))
    places = np.floor((rays - low) / size * GRID).clip(-1, GRID).astype(np.intp) + 1
    cells = places[:, 0] * (GRID + 2) + places[:, 1]
    mapped, seen, matched = (
        np.bincount(some, minlength=(GRID + 2) ** 2)
        for some in (cells[: len(local)], cells[len(local) :], cells[found])
    )
    chances = np.minimum(np.minimum(mapped, seen), 8) / 8.0  # a part with few features may well have no match
    return float(np.minimum(matched, chances).sum() / max(chances.sum(), 1.0))


def _equations(
    snapshot: Snapshot, patch: Patch, features: Array, rows: Array, pose: Array, sigma: float
) -> tuple[Array, Array]:
    """What `pnpl` takes. A landmark counts for less where the doubt in its depth would show from this pose."""
    ends, doubts = patch.ends[rows], patch.doubts[rows]
    rays = 0.5 * (ends[:, 0] + ends[:, 1]) - pose[:3, 3]
    ranges_squared = np.maximum(np.einsum("ni,ni->n", rays, rays), 1e-9)
    across = np.einsum("ni,ni->n", doubts, doubts) - np.einsum("ni,ni->n", doubts, rays) ** 2 / ranges_squared
    sigmas = np.sqrt(sigma**2 + np.minimum(across / ranges_squared, (2.0 * SIGMA_RAD) ** 2))
    return ends, pnpl.planes_of(snapshot.rays[features], snapshot.is_line[features]) / sigmas[:, None, None]
