"""Runs the front end on made-up images, so that all its kernels are compiled or loaded before real ones arrive."""

import cv2
import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.accelerometer import solve_pnp
from plumb_vio.diagnosis.relative_rotation import rotation_between
from plumb_vio.geometry.rays import bearings_of
from plumb_vio.geometry.relative_pose import fit_relative_pose
from plumb_vio.records import Frame, Increments
from plumb_vio.settings import Settings
from plumb_vio.tracking.points import temporal
from plumb_vio.tracking.points.table import new_tracks
from plumb_vio.tracking.pyramid import pyramid
from plumb_vio.tracking.tracker import Tracker

_PERIOD_NS = 200_000_000


def warm_up(rig: Rig, settings: Settings, increments: Increments) -> None:
    random = np.random.default_rng(0)
    tiles = random.integers(0, 256, (5, 6), np.uint8)
    images = [cv2.resize(tiles, (c.width, c.height), interpolation=cv2.INTER_NEAREST) for c in rig.cameras]
    depth = np.ones(images[0].shape, np.float32) if rig.has_depth else None
    tracker = Tracker(rig, settings)
    tracker.add_increments(increments)
    for tick in range(1, 5):
        tracker.track(Frame(tick * _PERIOD_NS, images[0], images[1] if rig.is_stereo else None, depth=depth))

    # These are reached only in motion.
    rays = random.uniform(-1.0, 1.0, (20, 2))
    levels = pyramid(images[0])
    rotation_between(rays, rays, tolerance=1e-3)
    solve_pnp(np.ones((20, 4)), rays)
    fit_relative_pose(bearings_of(np.stack((rays, rays))), np.eye(3), 1e-3)
    temporal.inverse_depths(np.eye(4), rays, rays)
    temporal.search_points(levels, levels, rig.cameras[0].lens, np.eye(4), 1.0, np.zeros(0, np.int64), new_tracks(1))
