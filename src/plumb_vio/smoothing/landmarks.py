"""The window's landmarks of one kind and their observations, in two flat tables."""

from abc import ABC, abstractmethod
from collections import Counter
from copy import copy
from typing import NamedTuple, TypeVar

import numpy as np

from plumb_vio.records import Array
from plumb_vio.smoothing import schur

# A landmark's parameters are given in the left camera of its host view. Views and planes count from 0 in the window.
MARK = np.dtype(
    [
        ("id", "i8"),
        ("host", "i8"),
        ("plane", "i8"),  # -1 for none
        ("placed", "i8"),  # whether the parameters mean anything yet
        ("strikes", "i8"),  # observations rejected
        ("sigma", "f8"),  # of its inverse distance
        ("params", "f8", 8),
    ]
)
SIGHT = np.dtype([("id", "i8"), ("view", "i4"), ("camera", "i4"), ("error", "f8"), ("data", "f8", 6)])

OUTLIER = 4.0**2  # squared standard deviations
MOST_STRIKES = 3
PLANE_SIGMA_M = 0.01  # how flat a wall is
# A landmark stays on its plane only while its observations alone put it there, and precisely enough that a poster
# or a shelf would show. Both limits are in units of the plane's sigma.
MOST_PLANE_MISFIT = 2.0
MOST_PLANE_DOUBT = 2.0

_Self = TypeVar("_Self", bound="Landmarks")


class Stage(NamedTuple):
    """Where the cameras and planes are, and what is assumed of a landmark's depth."""

    cameras: Array  # (2 * views, 4, 4) world_T_camera: left and right of each view
    planes: Array  # (p, 4, 4)
    inverse_depth: float
    inverse_depth_sigma: float
    significance: float = 0.0  # a point within this many sigmas of infinity says nothing of translation


class Landmarks(ABC):
    """`marks` are sorted by id; `sights` by id, view and camera. Every landmark has an observation."""

    damping: float  # information that keeps a landmark's unobserved directions still

    def __init__(self, coplanar: bool) -> None:
        self.coplanar = coplanar
        self.ledger: Counter[str] = Counter()  # observations "added", and of those "marginalized" and "dropped"
        self._set(np.zeros(0, MARK), np.zeros(0, SIGHT))

    @abstractmethod
    def rows(self, stage: Stage) -> schur.Rows: ...

    @abstractmethod
    def place(self, stage: Stage) -> None:
        """Give parameters to the landmarks that have none, or poor ones, where their observations allow."""

    @abstractmethod
    def move(self, steps: Array, covariances: Array) -> None: ...

    @abstractmethod
    def rescale(self, scale: float) -> None:
        """The scene has grown by this factor."""

    @abstractmethod
    def _rehost(self, chosen: Array, new_T_old: Array) -> None: ...

    def _set(self, marks: Array, sights: Array) -> None:
        self.marks, self.sights = marks, sights
        self.starts = np.append(np.searchsorted(sights["id"], marks["id"]), len(sights))
        self.owners = np.repeat(np.arange(len(marks)), np.diff(self.starts))

    def observe(self, view: int, ids: Array, data: Array) -> None:
        """Add the newest view's (n, camera, 6) observations, of which those with NaN are missing."""
        seen = np.isfinite(data.sum(axis=2))
        seen &= seen[:, :1]
        track, camera = np.nonzero(seen)
        sights = np.zeros(len(track), SIGHT)
        sights["id"], sights["view"], sights["camera"], sights["data"] = ids[track], view, camera, data[seen]
        fresh = ids[seen[:, 0] & (self.find(ids) < 0)]
        marks = np.zeros(len(fresh), MARK)
        marks["id"], marks["host"], marks["plane"], marks["sigma"] = fresh, view, -1, np.inf
        self._set(_merged(self.marks, marks), _merged(self.sights, sights))
        self.ledger["added"] += len(sights)

    def find(self, ids: Array) -> Array:
        """The rows of these ids in `marks`, or -1."""
        rows = np.searchsorted(self.marks["id"], ids)
        return np.where(np.append(self.marks["id"], -1)[rows] == ids, rows, -1)

    @property
    def first_views(self) -> Array:
        return self.sights["view"][self.starts[:-1]]

    @property
    def last_views(self) -> Array:
        return self.sights["view"][self.starts[1:] - 1]

    def seen_in(self, view: int) -> Array:
        """The rows of `sights` that are this view's left camera's."""
        return np.flatnonzero((self.sights["view"] == view) & (self.sights["camera"] == 0))

    def refine(self, stage: Stage) -> None:
        """One Gauss-Newton step of every landmark, with the cameras held."""
        rows = self.rows(stage)
        steps, covariances = schur.landmark_steps(rows.pairs, self.marks, self.starts, self.damping, self.coplanar)
        if len(tied := np.flatnonzero(self.marks["plane"] >= 0)):
            ties = rows.pairs[self.starts[tied] + tied]
            slopes = ties[:, :, : schur.BLOCK]
            misfits = np.abs(ties[:, :, schur.RESIDUAL] + (slopes * steps[tied, 1:]).sum(axis=2))
            doubts = (slopes @ covariances[tied] * slopes).sum(axis=2)
            leaving = tied[~((misfits < MOST_PLANE_MISFIT) & (doubts < MOST_PLANE_DOUBT**2)).all(axis=1)]
            self.marks["plane"][leaving], steps[leaving, 0] = -1, steps[leaving, 1]
        self.move(steps[:, 0], covariances)
        self.sights["error"] = rows.errors

    def reduce(self, stage: Stage, system: Array) -> float:
        """Add what these landmarks say about cameras and planes to the system, and return their cost."""
        rows, views = self.rows(stage), len(stage.cameras) // 2
        schur.reduce(rows.pairs, self.marks, self.sights, self.starts, views, self.damping, self.coplanar, system)
        leading = rows.pairs[self.starts[:-1] + np.arange(len(self.marks)), :, schur.RESIDUAL]
        return schur.loss(rows.errors) + 0.5 * float(np.vdot(leading, leading))

    def reject(self) -> None:
        """Drop the observations that did not fit when last refined, and the landmarks of which too many did not."""
        bad = self.sights["error"] > OUTLIER
        if bad.any():
            self.marks["strikes"][self.owners[bad]] += 1
            self.drop(bad | (self.marks["strikes"] >= MOST_STRIKES)[self.owners])

    def drop(self, chosen: Array) -> None:
        self.ledger["dropped"] += int(chosen.sum())
        self._keep(~chosen)

    def take(self: _Self, chosen: Array) -> _Self:
        """Move the chosen observations into a table of their own, to be marginalized."""
        self.ledger["marginalized"] += int(chosen.sum())
        taken = copy(self)
        taken._keep(chosen)
        self._keep(~chosen)
        return taken

    def remove_view(self, view: int, cameras: Array) -> None:
        """Drop what is left of a view's observations, and find other hosts for its landmarks."""
        self.drop(self.sights["view"] == view)
        orphans = np.flatnonzero(self.marks["host"] == view)
        hosts = self.first_views[orphans]
        self._rehost(orphans, (np.linalg.inv(cameras[::2]) @ cameras[2 * view])[hosts])
        self.marks["host"][orphans] = hosts
        self.marks["host"] -= self.marks["host"] > view
        self.sights["view"] -= self.sights["view"] > view

    def _keep(self, kept: Array) -> None:
        observed = np.bincount(self.owners[kept], minlength=len(self.marks)) > 0
        self._set(self.marks.compress(observed), self.sights.compress(kept))


def _merged(old: Array, new: Array) -> Array:
    """Both tables in the order of id, old rows first. They are joined as bytes, which is far faster."""
    both = np.concatenate((old.view(np.uint8), new.view(np.uint8))).view(old.dtype)
    return both.take(np.argsort(both["id"], kind="stable"))
