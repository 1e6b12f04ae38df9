"""Runs the stages on made-up input, so that their kernels are compiled or loaded before real input arrives.

Each stage is imported only if it is asked for, because a node needs just its own and should be ready soon.
"""

from collections.abc import Iterable
from importlib import import_module

import numpy as np

from plumb_vio.calibration.rig import GRAVITY, Rig
from plumb_vio.inertial.odometry import ImuOdometry
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.records import Features, ImuSamples, Increments, State
from plumb_vio.settings import Settings

STAGES = ("preintegrator", "tracker", "smoother", "mesh", "loops", "dense")
_TICK_NS = 100_000_000


def needs_loop_closer(settings: Settings) -> bool:
    """A map to localize in needs it too."""
    return settings.loops.enabled or bool(settings.map.load)


def needs_dense_mapper(rig: Rig, settings: Settings) -> bool:
    return settings.dense.runs_on(rig)


def stages_of(rig: Rig, settings: Settings) -> list[str]:
    """Those that have something to do."""
    is_on = {
        "preintegrator": rig.has_imu,
        "loops": needs_loop_closer(settings),
        "dense": needs_dense_mapper(rig, settings),
    }
    return [stage for stage in STAGES if is_on.get(stage, True)]


def warm_up(rig: Rig, settings: Settings, stages: Iterable[str] = STAGES) -> None:
    stages = set(stages).intersection(stages_of(rig, settings))
    if stages & {"preintegrator", "tracker", "smoother"}:
        stamps_ns = np.arange(100) * _TICK_NS // 4
        at_rest = ImuSamples(stamps_ns, np.zeros((100, 3)), np.tile([0.0, 0.0, GRAVITY], (100, 1)))
        increments = Preintegrator(rig, settings).add(at_rest)
        for stage, run in (("preintegrator", _odometry), ("tracker", _tracker), ("smoother", _smoother)):
            if stage in stages:
                run(rig, settings, increments)
    for stage, package in (("mesh", "structure"), ("loops", "mapping"), ("dense", "mapping.dense")):
        if stage in stages:
            import_module(f"plumb_vio.{package}.warm_up").warm_up(rig, settings)


def _odometry(rig: Rig, settings: Settings, increments: Increments) -> None:
    odometry = ImuOdometry(rig)
    zero = np.zeros(3)
    odometry.advance(increments)
    for tick in range(2):
        odometry.correct(State(tick * _TICK_NS, np.eye(4), zero, zero, zero, zero, np.eye(15)))


def _tracker(rig: Rig, settings: Settings, increments: Increments) -> None:
    from plumb_vio.tracking.warm_up import warm_up

    warm_up(rig, settings, increments)


def _smoother(rig: Rig, settings: Settings, increments: Increments) -> None:
    from plumb_vio.smoothing.smoother import Smoother

    # A stated readout time makes it correct its rays from the start, as it does once it finds the lens to be off.
    tracker_settings = settings.tracker.model_copy(update={"readout_s": 1e-3})
    smoother = Smoother(rig, settings.model_copy(update={"tracker": tracker_settings}))
    smoother.add_increments(increments)
    left = np.random.default_rng(0).uniform((-1, -1, 2), (1, 1, 4), (24, 3))
    second_T_left = np.eye(4) if rig.second_T_left is None else rig.second_T_left
    weights = np.tile(1000.0 * np.eye(2), (24, 2, 1, 1))
    line_weights = np.full((12, 2), 1000.0)
    for tick in range(2, 16):
        left[:, 0] += 0.0 if rig.is_metric else 0.05  # one camera alone starts only in motion
        both = np.stack((left, left @ second_T_left[:3, :3].T + second_T_left[:3, 3]), axis=1)
        rays = both[..., :2] / both[..., 2:]
        points = np.arange(24), rays, weights
        lines = np.arange(12), np.stack((rays[:12], rays[12:]), axis=2), line_weights
        smoother.update(Features(tick * _TICK_NS, tick % 2 == 0, *points, *lines))
