"""Mistakes with depth, made on real and on rendered images."""

import re
from dataclasses import replace

import cv2
import numpy as np
import pytest

from image_runs import track
from plumb_vio.checkup import Checkup
from plumb_vio.cli import main
from plumb_vio.pipeline import Pipeline
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation
from provoked import Clip

QUICK = load_settings(None, ["lines.enabled=false", "planes.enabled=false", "dense.enabled=false"])


@pytest.fixture(scope="module")
def walk():
    """Every third image."""
    world = Simulation(Scenario("walk", rig="vga", stereo=False, depth=True, duration_s=3.5))
    return Clip.of(world.rig, [*world.imu_batches(), *map(world.frame, range(0, 105, 3))])


@pytest.fixture(scope="module", params=["real", "rendered"])
def clip(request):
    """Without an IMU. The real images turn fast, and their depth is up to 20 ms older or newer."""
    if request.param == "real":
        return Clip.read(request.getfixturevalue("real")("tum_fr1_rpy"), duration_s=2.7)
    walk = request.getfixturevalue("walk")
    return Clip.of(walk.rig.without_imu(), walk.frames)


def examine(clip):
    checkup = Checkup(clip.rig, QUICK)
    for message in clip.stream():
        checkup.add(message)
    return checkup.finish()


def with_depth(clip, change):
    return clip.with_frames(lambda _, frame: {} if frame.depth is None else {"depth": change(frame.depth)})


def warped(depth, zoom, shift_px):
    height, width = depth.shape
    warp = np.array([[zoom, 0.0, (1 - zoom) * width / 2 + shift_px], [0.0, zoom, (1 - zoom) * height / 2]])
    return cv2.warpAffine(depth, warp, (width, height), flags=cv2.INTER_NEAREST)


HOLES = np.random.default_rng(0).random((480, 640)) < 0.3
MISTAKES = {
    "30% holes": ([], lambda depth: depth * ~HOLES),
    "shifted": (["depth_unaligned"], lambda depth: warped(depth, 1.0, 35.0)),
    "of a wider camera": (["depth_unaligned"], lambda depth: warped(depth, 0.69, 8.0)),
    "empty": (["depth_empty"], np.zeros_like),
    "frozen": (["depth_empty"], lambda depth: np.where(HOLES, 1.5, 1.51).astype(np.float32)),
}
WRONG_UNITS = {
    "floats in millimetres": lambda depth: 1000 * depth,
    "integers in metres": lambda depth: np.rint(depth) / 1000,
    "saturated": lambda depth: np.minimum(1000 * depth, 65.535),
    "overflowed": lambda depth: 1000 * depth % 65.536,
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_with_depth_is_named_alone(clip, name):
    codes, change = MISTAKES[name]
    assert [fault.code for fault in examine(with_depth(clip, change))] == codes


@pytest.mark.parametrize(("zoom", "shift_px"), [(1.0, 35.0), (0.69, 8.0)])
def test_unaligned_depth_is_corrected_for_the_odometry(clip, zoom, shift_px):
    def last_keyframe(each):
        return [features for features in track(each, "lines.enabled=false") if features.is_keyframe][-1]

    clean = last_keyframe(clip)
    mended = last_keyframe(with_depth(clip, lambda depth: warped(depth, zoom, shift_px)))
    assert clean.depth_warp is None
    assert mended.depth_warp[0] == pytest.approx(1 / zoom, rel=0.025)
    np.testing.assert_allclose(640 * mended.depth_warp[1:], [-shift_px / zoom, 0], atol=6)
    errors = np.linalg.norm(mended.point_rays[:, 1] - clean.point_rays[:, 1], axis=1) / 2  # of inverse depths
    assert np.nanpercentile(errors, 80) < 0.012


@pytest.mark.parametrize("factor", [0.2, 1.0, 5.0])
def test_an_imu_shows_a_unit_that_is_off_by_less(walk, factor):
    faults = examine(with_depth(walk, lambda depth: factor * depth))
    assert [fault.code for fault in faults] == ["depth_units"] * (factor != 1.0)
    for fault in faults:
        assert float(re.search(r"(\S+) times", fault.message)[1]) == pytest.approx(factor, rel=0.15)


@pytest.mark.parametrize("name", WRONG_UNITS)
def test_a_wrong_unit_is_named_before_any_pose(clip, name):
    pipeline = Pipeline(clip.rig, QUICK)
    frames = with_depth(replace(clip, frames=clip.frames[:5]), WRONG_UNITS[name]).frames
    assert not any(step.state for frame in frames for step in pipeline.add(frame))
    assert [fault.code for fault in pipeline.drain_faults()] == ["depth_units"]


def test_beside_a_pair_a_wrong_unit_is_named_and_the_odometry_goes_on(short_flight):
    pair = Clip.read(short_flight, duration_s=1.2)
    pair = pair.with_frames(lambda _, frame: {"depth": np.full(frame.left.shape, 2000.0, np.float32)})
    pipeline = Pipeline(replace(pair.rig, has_depth=True), QUICK)
    steps = [step for message in pair.stream() for step in pipeline.add(message)]
    assert [fault.code for fault in pipeline.drain_faults()] == ["depth_units"]
    assert steps[-1].state and all(step.features.is_trusted for step in steps)


def test_check_passes_real_depth_and_says_what_it_saw(real, capsys):
    assert main(["check", str(real("tum_fr1_rpy")), "--start", "4", "--duration", "2.5"]) == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("rgbd", "IMU:      none", "Depth:    with 100%", "No fault found"))
    assert "gyro" not in said
