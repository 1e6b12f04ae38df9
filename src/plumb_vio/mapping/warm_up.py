"""Closes a loop between two made-up keyframes, so that every kernel of the stage is compiled or loaded."""

from dataclasses import replace

import cv2
import numpy as np

from plumb_vio.calibration.intrinsics import SIZE
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rays import directions_of
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.records import Features, Frame, Keyframe
from plumb_vio.settings import Settings

_TICK_NS = 300_000_000


def warm_up(rig: Rig, settings: Settings) -> None:
    camera = rig.cameras[0]
    generator = np.random.default_rng(0)
    count = 150
    image = cv2.resize(generator.integers(0, 256, (40, 60), np.uint8), (camera.width, camera.height))
    rays = camera.rays(generator.uniform(0.2, 0.8, (count, 2)) * (camera.width, camera.height))
    points = directions_of(rays) * generator.uniform(2.0, 4.0, (count, 1))
    both = np.stack((rays, np.nan * rays), axis=1)
    weights = np.tile(1000.0 * np.eye(2), (count, 2, 1, 1))
    ids = np.arange(count)
    here = np.eye(4)
    keyframe = Keyframe(
        0, here, True, ids, points, np.full(count, 0.01), rays, np.zeros(1, np.int64), here[None], here, 0.0
    )
    keyframe = replace(keyframe, intrinsics=np.full(SIZE, 1e-9))
    closer = LoopCloser(rig, settings.model_copy(update={"map": Settings().map}))
    for tick in range(4):  # the smoother starts again after the first, and is found to be where it was
        stamp_ns = tick * _TICK_NS
        again = replace(keyframe, stamp_ns=stamp_ns, revised_stamps_ns=np.array([stamp_ns]), resets=min(tick, 1))
        closer.add(Frame(stamp_ns, image), Features(stamp_ns, True, ids, both, weights), again)
    closer.finish()
