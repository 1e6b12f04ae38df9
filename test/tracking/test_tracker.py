"""The point tracker against the simulator's truth, and the whole pipeline on spoilt images."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from image_runs import ate, run
from plumb_vio.errors import InputError
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import open_recording
from plumb_vio.records import Frame, Status
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.storage import read_scenario
from plumb_vio.simulation.world import Simulation
from plumb_vio.tracking.points import affine, klt


@pytest.fixture(scope="module")
def flight(short_flight):
    return Simulation(read_scenario(short_flight)), list(open_recording(short_flight).stream())


@pytest.fixture(scope="module")
def clean(flight):
    return run(flight[0].rig, flight[1])


@pytest.mark.parametrize("seed", range(20))
def test_patches_are_interpolated_as_scipy_does_also_across_the_border(seed):
    generator = np.random.default_rng(seed)
    image = generator.integers(0, 256, (30, 40), np.uint8)
    warp = np.concatenate((generator.uniform(-8, 45, 2), generator.normal([1, 0, 0, 1], 0.3)))

    def expected(side, shape):
        grid = np.indices((side, side))[::-1].reshape(2, -1) - (side - 1) / 2
        u, v = warp[:2, None] + shape @ grid
        return map_coordinates(image.astype(float), (v.clip(0, 28.99), u.clip(0, 38.99)), order=1)

    patch, patches = np.empty(affine.AREA, np.float32), klt.new_patches()
    affine.sample(image, warp, 0.0, 0.0, patch)
    klt.sample(image, warp[0], warp[1], patches, 2)
    np.testing.assert_allclose(patch, expected(affine.SIDE, warp[2:].reshape(2, 2)), atol=0.01)
    np.testing.assert_allclose(patches[2], expected(klt.SIDE, np.eye(2)), atol=0.01)


def errors_px(simulation, steps):
    """Rows of a track's age in frames and its error in each camera, against the point where it began."""
    births, rows = {}, []
    for index, features in enumerate(step.features for step in steps):
        cameras = simulation.rig.cameras
        pixels = [camera.pixels(features.point_rays[:, side]) for side, camera in enumerate(cameras)]
        for track, point in zip(
            features.point_ids, simulation.points_behind(features.stamp_ns, pixels[0]), strict=True
        ):
            births.setdefault(track, (index, *point))
        born = np.array([births[track] for track in features.point_ids])
        true = [simulation.pixels_of(features.stamp_ns, born[:, 1:], side) for side in range(2)]
        rows.append(np.column_stack((index - born[:, 0], *np.linalg.norm(np.subtract(true, pixels), axis=2))))
    return np.vstack(rows)


def test_tracks_last_and_do_not_drift(flight, clean):
    age, left, right = errors_px(flight[0], clean).T
    assert np.median(age) > 10
    assert np.nanmedian(left[age > 30]) < 0.3
    assert np.nanmedian(right) < 0.2
    assert np.nanmean(left[age > 0] > 3) < 0.03


def test_corners_are_spread_and_matched_in_stereo(flight, clean):
    camera = flight[0].rig.cameras[0]
    for features in (step.features for step in clean if step.features.is_keyframe):
        pixels = camera.pixels(features.point_rays[:, 0])
        assert (np.histogram2d(*pixels.T, (4, 3), ((0, camera.width), (0, camera.height)))[0] > 0).sum() >= 11
        assert np.isfinite(features.point_rays[:, 1, 0]).mean() > 0.8


def test_a_fisheye_rig_is_tracked():
    simulation = Simulation(Scenario(rig="fisheye", duration_s=2.5, seed=1))
    assert ate(run(simulation.rig, simulation.stream()), simulation.truth) < 0.01


def test_nothing_is_tracked_in_or_into_a_mask(flight, clean, tmp_path):
    simulation, stream = flight
    mask = np.full((480, 752), 255, np.uint8)
    mask[140:340, 200:560] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)

    def inside(steps):
        pixels = np.vstack([simulation.rig.cameras[0].pixels(step.features.point_rays[:, 0]) for step in steps])
        return (mask[tuple(pixels.round().astype(int).T[::-1])] == 0).sum()

    assert inside(clean) > 0
    assert inside(run(simulation.rig, stream, f"tracker.mask={tmp_path / 'mask.png'}")) == 0


@pytest.mark.parametrize(("content", "message"), [(None, "No such file"), (b"", "not an image"), ("small", "8x8")])
def test_a_bad_mask_is_refused_by_name(flight, tmp_path, content, message):
    if content is not None:
        small = cv2.imencode(".png", np.zeros((8, 8), np.uint8))[1].tobytes()
        (tmp_path / "mask.png").write_bytes(small if content == "small" else content)
    with pytest.raises(InputError, match=f"mask.png.*{message}"):
        run(flight[0].rig, [], f"tracker.mask={tmp_path / 'mask.png'}")


POSTER = cv2.resize(np.random.default_rng(0).integers(0, 256, (30, 14), np.uint8), (226, 480))


def covered(image, column, width=226):
    image, column = image.copy(), round(column)
    image[:, column : column + width] = POSTER[:, :width]
    return image


def frozen():
    held = {}
    return lambda t, image, side: held.setdefault(side, image) if 2 <= t < 3 else image


SPOILERS = {
    "blank": lambda t, image, side: image * 0 if 2 <= t < 3 else image,
    "blurred": lambda t, image, side: cv2.blur(image, (41, 41)) if 2 <= t < 3 else image,
    "frozen": frozen(),
    "brightness": lambda t, image, side: cv2.convertScaleAbs(image, alpha=1 if t < 2 else 3 if t < 3 else 0.3),
    "a patch slides over": lambda t, image, side: covered(image, 40 + 90 * t - 30 * side),
    "the robot is in view": lambda t, image, side: covered(image, 120 - 100 * side, 150),
    "right images are dropped": lambda t, image, side: None if side and round(20 * t) % 6 == 0 else image,
}


@pytest.mark.parametrize("name", SPOILERS)
def test_the_odometry_carries_on(flight, clean, name):
    simulation, stream = flight
    steps = run(simulation.rig, stream, spoil=SPOILERS[name])
    assert sum(step.state is None for step in steps) <= 20
    assert all(step.state.status != Status.LOST for step in steps if step.state)
    assert ate(steps, simulation.truth) < 1.5 * ate(clean, simulation.truth) + 0.02


def doubled(frames):
    return [f if index % 2 == 0 else replace(frames[index - 1], stamp_ns=f.stamp_ns) for index, f in enumerate(frames)]


DISORDERS = {
    "every other picture is a repeat": lambda frames: [[frame] for frame in doubled(frames)],
    "sent twice": lambda frames: [[frame] * (2 if index % 10 == 4 else 1) for index, frame in enumerate(frames)],
    "late": lambda frames: [[f, frames[i - 2]] if i % 10 == 4 else [f] for i, f in enumerate(frames)],
    "years ahead": lambda frames: [[replace(f, stamp_ns=2 * 10**18) if i == 40 else f] for i, f in enumerate(frames)],
}


@pytest.mark.parametrize("name", DISORDERS)
def test_repeated_and_disordered_images_are_left_out_and_named(flight, clean, name):
    simulation, stream = flight
    groups = iter(DISORDERS[name]([item for item in stream if isinstance(item, Frame)]))
    pipeline = Pipeline(simulation.rig, load_settings(None, []))
    items = (each for item in stream for each in (next(groups) if isinstance(item, Frame) else [item]))
    steps = [step for item in items for step in pipeline.add(item)] + pipeline.finish()
    states = [step.state for step in steps if step.state]
    assert {fault.code for fault in pipeline.drain_faults()} == {"images_repeated"}
    assert len(states) >= 80
    assert (np.diff([state.stamp_ns for state in states]) > 0).all()
    assert {state.status for state in states} == {Status.TRACKING}
    assert ate(steps, simulation.truth) < 1.5 * ate(clean, simulation.truth) + 0.005


@pytest.mark.parametrize("stereo", [True, False], ids=["stereo", "mono"])
def test_someone_walking_past_does_not_move_a_rig_at_rest(stereo):
    simulation = Simulation(Scenario(motion="rest", duration_s=12))
    first = simulation.frame(0)

    def stream():
        for samples, stamp_ns in zip(simulation.imu_batches(), simulation.frame_stamps_ns, strict=False):
            yield from (samples, replace(first, stamp_ns=int(stamp_ns)))

    def walker(t, image, side):
        return covered(image, 280 - 240 * np.cos(t - 1) - 30 * side) if t > 1 else image

    steps = run(simulation.rig if stereo else simulation.rig.mono(), stream(), spoil=walker)
    assert np.linalg.norm([step.state.world_T_body[:3, 3] for step in steps[20:]], axis=1).max() < 0.05
