"""Where in the map a snapshot was taken: near a pose that is expected, or anywhere."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plumb_vio.mapping import pnpl
from plumb_vio.mapping.atlas import NONE, Atlas
from plumb_vio.mapping.looks import PITCH_RAD
from plumb_vio.mapping.matching import MOST_BITS, Patch, by_looks, by_pose, patch_of
from plumb_vio.mapping.snapshot import Snapshot
from plumb_vio.records import Array

SIGMA_RAD = 0.45 * PITCH_RAD  # of a corner or line that is found again; about a pixel
WIDE_RAD, NARROW_RAD = 0.03, 0.01  # how far a landmark is sought from an expected pose, and from a fitted one
NEIGHBOURS = 8  # views whose landmarks are sought
CANDIDATES = 3
LEAST_VOTES = 2.0
LEAST_AGREEING = 6  # of the matches by looks alone
LEAST_FOLLOWED, LEAST_RECOGNIZED = 12, 18  # matches that fit the final pose
MOST_SIGMA = 0.02  # of the position, as a share of the scene's depth


@dataclass(frozen=True)
class Location:
    pose: Array  # map_T_camera
    covariance: Array  # (6, 6) rotation and position, in the camera's axes
    view: int  # the one that shares most with it
    features: Array  # rows of the snapshot
    marks: Array  # the landmarks that they show


class Places:
    """A search that leaves out the views from `horizon` on, and the landmarks that are still being tracked."""

    def __init__(self, atlas: Atlas, horizon: int, tracked: Array) -> None:
        self._atlas, self._horizon, self._tracked = atlas, horizon, tracked

    def follow(self, snapshot: Snapshot, expected: Array, piece: int) -> Location | None:
        views = self._around(expected, piece)
        if not len(views):
            return None
        patch = self._patch(views)
        features, rows = by_pose(snapshot, patch, expected, WIDE_RAD)
        if len(rows) < LEAST_FOLLOWED:
            return None
        pose = pnpl.refine(*_equations(snapshot, patch, features, rows, expected, 3.0 * SIGMA_RAD), expected)[0]
        return self._fit(snapshot, views, patch, pose, LEAST_FOLLOWED)

    def recognize(self, snapshot: Snapshot, known: Location | None = None) -> Iterator[Location]:
        """The places that it could be, the likeliest first, but for one that is `known`."""
        poses, pieces = self._atlas.views["pose"], self._atlas.views["piece"]
        hosts, votes = self._votes(snapshot)
        if known is not None:
            votes[self._are_alike(hosts, known.pose, pieces[known.view])] = 0.0
        for _ in range(CANDIDATES):
            if not len(votes) or votes.max() < LEAST_VOTES:
                return
            view = hosts[votes.argmax()]
            views = self._around(poses[view], pieces[view])
            votes[(hosts == view) | np.isin(hosts, views)] = 0.0
            if (location := self._verify(snapshot, view, views)) is not None:
                votes[self._are_alike(hosts, location.pose, pieces[view])] = 0.0
                yield location

    def _votes(self, snapshot: Snapshot) -> tuple[Array, Array]:
        """Views, and how much of the snapshot resembles their landmarks more than it does the rest of the map."""
        owners, weights = [], []
        for tree, chosen in zip(self._atlas.trees, (~snapshot.is_line, snapshot.is_line), strict=True):
            found, bits, _ = tree.nearest(snapshot.looks[chosen])
            lead = (np.minimum(bits[:, -1:] + 4, MOST_BITS) - bits) / 16.0
            owners.append(found[lead > 0])
            weights.append(np.minimum(lead[lead > 0], 1.0) ** 2)
        hosts, weight = self._atlas.marks["host"][np.concatenate(owners)], np.concatenate(weights)
        counted = (hosts != NONE) & (hosts < self._horizon)
        hosts, which = np.unique(hosts[counted], return_inverse=True)
        votes = np.bincount(which, weight[counted], len(hosts)).astype(np.float64)
        total = np.concatenate(([0.0], np.cumsum(votes)))  # what a view sees is hosted by it and by the next few
        return hosts, votes + total[np.searchsorted(hosts, hosts + 3)] - total[np.searchsorted(hosts, hosts - 1)]

    def _verify(self, snapshot: Snapshot, view: int, views: Array) -> Location | None:
        start, piece = self._atlas.views["pose"][view].copy(), self._atlas.views["piece"][view]
        patch = self._patch(views[: NEIGHBOURS // 2])
        features, rows = by_looks(snapshot, patch, 0.02 * self._atlas.views["depth"][view])
        if len(rows) < LEAST_AGREEING:
            return None
        equations = _equations(snapshot, patch, features, rows, start, 2.0 * SIGMA_RAD)
        pose, count = pnpl.ransac(*equations, start)
        if count < LEAST_AGREEING:
            return None
        pose = pnpl.refine(*equations, pose)[0]
        views = np.union1d(views[: NEIGHBOURS // 2], self._around(pose, piece))
        return self._fit(snapshot, views, self._patch(views), pose, LEAST_RECOGNIZED)

    def _fit(self, snapshot: Snapshot, views: Array, patch: Patch, pose: Array, least: int) -> Location | None:
        features, rows = by_pose(snapshot, patch, pose, NARROW_RAD)
        if len(rows) < least:
            return None
        pose, covariance, agree = pnpl.refine(*_equations(snapshot, patch, features, rows, pose, SIGMA_RAD), pose)
        if agree.sum() < least:
            return None
        marks = patch.marks[rows[agree]]
        view = int(np.bincount(self._atlas.marks["host"][marks]).argmax())
        is_certain = 0.0 < np.trace(covariance[3:, 3:]) < (MOST_SIGMA * self._atlas.views["depth"][view]) ** 2
        return Location(pose, covariance, view, features[agree], marks) if is_certain else None

    def _patch(self, views: Array) -> Patch:
        return patch_of(self._atlas, np.setdiff1d(self._atlas.seen_in(views), self._tracked, assume_unique=True))

    def _around(self, pose: Array, piece: int) -> Array:
        """The views most like one from this pose, the nearest first."""
        views = self._atlas.views.rows[: self._horizon]
        gaps = np.where(views["piece"] == piece, unlikeness(views, pose), np.inf)
        near = np.flatnonzero(gaps < 1.0)
        return near[np.argsort(gaps[near], kind="stable")[:NEIGHBOURS]]

    def _are_alike(self, views: Array, pose: Array, piece: int) -> Array:
        rows = self._atlas.views.rows[views]
        return (rows["piece"] == piece) & (unlikeness(rows, pose) < 1.5)


def unlikeness(views: Array, pose: Array) -> Array:
    """About the angle by which rows of views differ from a pose, in where they look and from where."""
    poses = views["pose"]
    turns, shifts = poses[:, :3, 2] - pose[:3, 2], (poses[:, :3, 3] - pose[:3, 3]) / views["depth"][:, None]
    return np.sqrt(np.einsum("ni,ni->n", turns, turns) + np.einsum("ni,ni->n", shifts, shifts))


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
