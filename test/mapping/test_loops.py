"""The loop closer, on the keyframes of one rendered walk through twin rooms, spoilt in various ways."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from plumb_vio.calibration import intrinsics
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose
from plumb_vio.geometry.transforms import split_scale
from plumb_vio.mapping import corrections, culling, map_file
from plumb_vio.mapping.localization import InitialPose
from plumb_vio.mapping.localization import LocalizationStatus as Status
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.pipeline import Pipeline
from plumb_vio.records import Frame
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import from_flat
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation

SIMULATION = Simulation(Scenario("twins", duration_s=39.0))
RIG = SIMULATION.rig
FIRST_ROOM, TWIN, BACK = (0.0, 11.0), (11.0, 27.0), (32.0, 39.0)  # seconds


def moved(yaw, shift, scale=1.0):
    return pose(scale * Rotation.from_euler("z", yaw).as_matrix(), shift)


ELSEWHERE = moved(2.0, [5.0, -9.0, 1.0])


@pytest.fixture(scope="module")
def walk():
    """Frames, features and keyframes, from every third image. The odometry is right to a few millimetres."""
    pipeline, steps = Pipeline(RIG, Settings(loops={"enabled": False})), []
    for index, samples in zip(range(len(SIMULATION.frame_stamps_ns)), SIMULATION.imu_batches(), strict=False):
        steps += pipeline.add(samples) + (pipeline.add(SIMULATION.frame(index)) if index % 3 == 0 else [])
    return [(step.frame, step.features, step.keyframe) for step in steps if step.keyframe]


def seconds(keyframe):
    return (keyframe.stamp_ns - SIMULATION.frame_stamps_ns[0]) * 1e-9


def part(walk, span):
    return [taken for taken in walk if span[0] <= seconds(taken[2]) < span[1]]


def spoilt(walk, error, later_s=0, **fields):
    """As a smoother would give it whose world is wrong by the similarity `error(seconds)`."""
    out = []
    for frame, features, keyframe in walk:
        wrong, stamp_ns = error(seconds(keyframe)), keyframe.stamp_ns + round(later_s * 1e9)
        camera, scale = split_scale(wrong @ keyframe.world_T_camera)
        changes = {name: getattr(keyframe, name) @ wrong[:3, :3].T + wrong[:3, 3] for name in ("points", "lines")}
        changes["points"][np.isnan(keyframe.point_rays[:, 0])] = np.nan  # those seen earlier had another error
        changes["lines"][np.isnan(keyframe.line_rays[:, 0, 0])] = np.nan
        changes |= {"revised_stamps_ns": np.array([stamp_ns]), "revised_world_T_body": camera[None]}
        changes |= {"point_sigmas_m": scale * keyframe.point_sigmas_m, "body_T_camera": np.eye(4), **fields}
        out.append((frame, features, replace(keyframe, stamp_ns=stamp_ns, world_T_camera=camera, **changes)))
    return out


def fed(walk, rig=RIG, loops=(), **map_settings):
    closer = LoopCloser(rig, Settings(map=map_settings, loops=dict(loops)))
    for taken in walk:
        closer.add(*taken)
    return closer


def positions(walk, correction=None):
    poses = np.array([keyframe.world_T_camera for _, _, keyframe in walk])
    stamps_ns = np.array([keyframe.stamp_ns for _, _, keyframe in walk])
    return (poses if correction is None else correction.at(stamps_ns) @ poses)[:, :3, 3]


def errors_m(given, correction, right):
    return np.linalg.norm(positions(given, correction) - positions(right), axis=1)


def test_a_twin_room_closes_no_loop_although_it_is_recognized(walk):
    first, twin = part(walk, FIRST_ROOM), part(walk, TWIN)
    closer = fed(first + twin)
    earlier, later = closer.atlas.views["pose"][closer.atlas.links["views"].T, :3, 3]
    assert np.linalg.norm(earlier - later, axis=1).max() < 4.0, "the rooms are 7 m apart"
    assert errors_m(first + twin, closer.finish(), first + twin).max() < 0.02

    lost = first + spoilt(twin[15:], lambda _: np.eye(4), resets=1)  # with no odometry, nothing tells them apart
    assert errors_m(lost, fed(lost).finish(), first + twin[15:])[-1] == pytest.approx(7.0, abs=0.1)


def test_a_true_return_takes_out_the_drift_and_leaves_gravity_alone(walk):
    drifting = spoilt(walk, lambda s: moved(0.0008 * s, np.array([0.006, -0.005, 0.003]) * s))
    closer = fed(drifting)
    online, before = closer.correction(), errors_m(drifting, None, walk)
    assert online.loops >= 1 and before[-1] > 0.25
    assert errors_m(drifting, online, walk)[-1] < 0.04
    assert np.abs(online.map_T_world[:, 2, :2]).max() < 1e-3
    assert errors_m(drifting, closer.finish(), walk).mean() < 0.2 * before.mean()


def test_a_loop_bends_the_stretch_on_which_tracking_was_weak(walk):
    slipped = spoilt(walk, lambda s: moved(0.0, np.array([0.3, -0.4, 0.0]) * np.clip((s - 14.0) / 1.5, 0.0, 1.0)))
    unwarned_m = errors_m(slipped, fed(slipped, RIG.without_imu()).correction(), walk).mean()
    for row, (frame, features, keyframe) in enumerate(slipped):
        if 14.0 < seconds(keyframe) < 15.8:
            rays = keyframe.point_rays.copy()
            rays[np.flatnonzero(np.isfinite(rays[:, 0]))[8:]] = np.nan
            slipped[row] = frame, features, replace(keyframe, point_rays=rays, line_rays=np.nan * keyframe.line_rays)
    assert errors_m(slipped, fed(slipped, RIG.without_imu()).correction(), walk).mean() < 0.6 * unwarned_m


def test_one_camera_without_an_imu_has_its_scale_put_right(walk):
    path = positions(walk)
    scales = np.exp(0.25 * np.linspace(0.0, 1.0, len(walk)))
    drifted = np.cumsum(np.diff(path, axis=0, prepend=path[:1]) * scales[:, None], axis=0) + path[0]
    wrongs = {
        seconds(k): moved(0.0, d - s * p, s) for (_, _, k), d, s, p in zip(walk, drifted, scales, path, strict=True)
    }
    drifting = spoilt(walk, wrongs.get)
    correction = fed(drifting, RIG.mono().without_imu()).finish()
    assert split_scale(correction.map_T_world[-1])[1] * scales[-1] == pytest.approx(1.0, abs=0.05)
    assert errors_m(drifting, correction, walk)[-1] < 0.05 < 0.5 < errors_m(drifting, None, walk).max()


def test_the_map_uses_the_calibration_that_the_smoother_has_refined(walk):
    """The stated focal length is 4% long, and the right camera turned by 0.3 degrees."""
    cameras = tuple(replace(c, intrinsics=tuple(np.multiply(c.intrinsics, (1.04, 1.04, 1, 1)))) for c in RIG.cameras)
    turn = pose(Rotation.from_rotvec([0.0, -0.005, 0.0]).as_matrix(), np.zeros(3))
    stated = replace(RIG, cameras=cameras, body_T_cameras=(RIG.body_T_cameras[0], RIG.body_T_cameras[1] @ turn))
    found = np.zeros(intrinsics.SIZE)
    found[[intrinsics.FOCAL, intrinsics.RIGHT_ROTATION + 1]] = 0.04, 0.005

    def as_stated(rays):
        pairs = enumerate(zip(cameras, RIG.cameras, strict=True))
        both = [
            wrong.rays(true.pixels(rays[:, n].reshape(-1, 2))).reshape(rays[:, n].shape) for n, (wrong, true) in pairs
        ]
        return np.stack(both, axis=1)

    lap, errors = part(walk, (0.0, 10.0)), []
    for correction in (found, 0.0 * found):
        given = [
            (frame, replace(seen, point_rays=as_stated(seen.point_rays), line_rays=as_stated(seen.line_rays)), keyframe)
            for frame, seen, keyframe in spoilt(lap, lambda _: np.eye(4), intrinsics=correction)
        ]
        errors.append(errors_m(given, fed(given, stated).finish(), lap).max())
    assert errors[0] < min(0.01, 0.3 * errors[1])


def test_a_wrong_loop_is_dropped_with_the_landmarks_that_it_merged(walk):
    closer = fed(walk)
    links, landmarks = closer.atlas.links, closer.atlas.landmarks
    merged = np.flatnonzero(landmarks["merged_into"] != np.arange(len(landmarks)))
    wrong = np.bincount(landmarks["loop"][merged]).argmax()
    links["motion"][wrong, :3, 3] += [1.0, 0.0, 0.5]
    assert errors_m(walk, closer.finish(), walk).max() < 0.02
    assert np.flatnonzero(links["is_dropped"]).tolist() == [wrong]
    assert ((closer.atlas.originals(merged) == merged) == (landmarks["loop"][merged] == wrong)).all()


@pytest.mark.parametrize(("tilt", "is_found"), [(0.0, True), (0.2, False)])
def test_a_rig_that_was_carried_off_is_found_unless_gravity_disagrees(walk, tilt, is_found):
    first, back = part(walk, FIRST_ROOM), part(walk, BACK)
    wrong = ELSEWHERE @ pose(Rotation.from_euler("x", tilt).as_matrix(), np.zeros(3))
    taken = first + spoilt(back, lambda _: wrong, resets=1)
    error_m = errors_m(taken, fed(taken).correction(), first + back).max()
    assert error_m < 0.03 if is_found else error_m > 5.0


def test_a_far_match_counts_only_when_a_second_keyframe_confirms_it(walk):
    first, back = part(walk, FIRST_ROOM), part(walk, BACK)
    taken = spoilt(back, lambda _: ELSEWHERE, resets=1)
    for shown, is_found in ((1, False), (6, True)):
        glimpse = [
            (f if 4 <= n < 4 + shown else Frame(f.stamp_ns, 0 * f.left), *rest) for n, (f, *rest) in enumerate(taken)
        ]
        for start in (0, 1):  # every other keyframe gets a search of the whole map
            assert (fed(first[start:12] + glimpse[:12]).correction().loops > 0) == is_found


def test_a_picture_that_matches_in_one_part_of_the_image_closes_no_loop(walk):
    first, back = part(walk, (0.0, 4.0)), part(walk, BACK)
    poster = []
    for frame, *rest in spoilt(back[:12], lambda _: ELSEWHERE, resets=1):
        image = ~frame.left
        image[:, 250:500] = frame.left[:, 250:500]
        poster.append((Frame(frame.stamp_ns, image), *rest))
    assert fed(first + poster).correction().loops == 0


def test_a_wide_drift_gate_lets_the_twin_room_in(walk):
    atlas = fed(part(walk, (0.0, 20.0)), loops={"drift_gate": 100}).atlas
    earlier, later = atlas.views["odometry"][atlas.links["views"].T, :3, 3]
    assert np.linalg.norm(earlier - later, axis=1).max() > 5.0


def test_a_cut_to_another_place_is_noticed_without_a_restart(walk):
    first, back = part(walk, FIRST_ROOM), part(walk, BACK)
    cut = first + carried(first, back, blind_s=0.1)
    assert errors_m(cut, fed(cut).correction(), first + back).max() < 0.03 < 0.5 < errors_m(cut, None, first + back)[-1]


@pytest.fixture(scope="module")
def saved(walk, tmp_path_factory):
    fed(part(walk, (0.0, 4.0))).save(path := tmp_path_factory.mktemp("maps") / "map.plumb")
    return path


def test_a_second_run_is_located_at_once_and_all_of_it_ends_in_the_maps_frame(walk, saved):
    back = part(walk, BACK)
    second = spoilt(back, lambda _: ELSEWHERE)
    dark = [(Frame(frame.stamp_ns, 0 * frame.left), *rest) for frame, *rest in second[:4]]
    assert not fed(dark, load=str(saved)).is_located
    assert fed(dark + second[4:9], load=str(saved)).is_located, "within 2 s of seeing"
    closer = fed(dark + second[4:], load=str(saved))
    assert errors_m(second, closer.correction(), back).max() < 0.05
    assert errors_m(second, closer.finish(), back).max() < 0.02
    assert not closer.faults.drain()


def test_a_loaded_map_is_extended_without_moving_or_else_left_as_it_is(walk, saved, tmp_path):
    second = spoilt(part(walk, BACK), lambda _: ELSEWHERE)
    for extend in (True, False):
        (closer := fed(second, load=str(saved), extend=extend)).finish()
        closer.save(tmp_path / str(extend))
    assert (tmp_path / "False").read_bytes() == saved.read_bytes()
    before, after = (map_file.read(path).tables[b"VIEW"] for path in (saved, tmp_path / "True"))
    assert len(after) > len(before) and not after["submap"].any()
    assert np.array_equal(after["position"][: len(before)], before["position"])


def test_a_run_elsewhere_says_so_and_loses_neither_map(walk, saved, tmp_path):
    negative = [(Frame(frame.stamp_ns, ~frame.left), *rest) for frame, *rest in part(walk, BACK)]
    closer = fed(negative, load=str(saved))
    assert errors_m(negative, closer.finish(), negative).max() < 0.02 and not closer.is_located
    assert [fault.code for fault in closer.faults.drain()] == ["map_not_located"]
    closer.save(both := tmp_path / "both.plumb")
    assert fed(negative[:5], load=str(both)).is_located and fed(part(walk, BACK)[4:9], load=str(both)).is_located


def statuses(closer, walk):
    """After each keyframe."""
    return [(closer.add(*taken), closer.localization().status)[1] for taken in walk]


def repainted(walk):
    """The same tracks, with descriptors that match none of the real ones."""
    return [(Frame(frame.stamp_ns, 0 * frame.left), *rest) for frame, *rest in walk]


def pose_from_above(keyframe):
    body = keyframe.world_T_camera @ np.linalg.inv(keyframe.body_T_camera)
    return body[0, 3], body[1, 3], np.arctan2(*keyframe.world_T_camera[1::-1, 2])


@pytest.fixture(scope="module")
def both_rooms(walk, tmp_path_factory):
    fed(part(walk, (0.0, 27.0))).save(path := tmp_path_factory.mktemp("maps") / "map.plumb")
    return str(path)


def test_an_initial_pose_places_the_robot_at_once_even_in_the_dark(walk, saved):
    back = spoilt(part(walk, (1.0, 3.0)), lambda _: np.eye(4))
    dark = [(Frame(frame.stamp_ns, 0 * frame.left), *rest) for frame, *rest in spoilt(back, lambda _: ELSEWHERE)]
    closer = fed([], load=str(saved), initial_pose=pose_from_above(back[0][2]))
    assert closer.localization().status == Status.SEARCHING
    assert errors_m(dark[:1], closer.add(*dark[0]), back[:1]) < 0.05
    found = closer.localization()
    assert found.status == Status.ASSUMED and not closer.correction().is_located
    assert np.sqrt(found.covariance.diagonal()[2:5]) == pytest.approx([0.3, 0.5, 0.5], abs=1e-3)


@pytest.mark.parametrize("span", [(2.0, 5.0), (18.0, 21.0)])
def test_a_rough_initial_pose_tells_twin_rooms_apart(walk, both_rooms, span):
    right = spoilt(part(walk, span), lambda _: np.eye(4))
    second = spoilt(right, lambda _: ELSEWHERE)
    closer = fed([], load=both_rooms, initial_pose=tuple(np.add(pose_from_above(right[0][2]), (0.5, -0.4, 0.3))))
    assert statuses(closer, second)[3] == Status.LOCATED
    found = closer.localization()
    assert errors_m(second, closer.correction(), right)[-1] < min(3.0 * np.sqrt(found.covariance[3, 3]), 0.03)
    assert found.covariance[3, 3] < 0.1**2 and closer.correction().is_located


def test_an_initial_pose_overrules_the_room_that_was_recognized(walk, both_rooms):
    right = spoilt(part(walk, (18.0, 23.0)), lambda _: np.eye(4))
    for offset_m in (0.0, 7.0):
        closer = fed(right[:6], load=both_rooms)
        x, y, yaw = pose_from_above(right[5][2])
        closer.set_initial_pose(InitialPose(x + 0.8 * offset_m, y - 0.6 * offset_m, yaw))
        assert statuses(closer, right[6:])[-1] == Status.LOCATED
        assert errors_m(right, closer.finish(), right)[-1] == pytest.approx(offset_m, abs=0.05)


def test_a_wrong_initial_pose_is_given_up_when_another_place_matches(walk, saved):
    right = spoilt(part(walk, (0.0, 6.0)), lambda _: np.eye(4))
    x, y, yaw = pose_from_above(right[0][2])
    closer = fed([], load=str(saved), initial_pose=(x, y, yaw + 3.0))
    assert list(dict.fromkeys(statuses(closer, right))) == [Status.ASSUMED, Status.LOST, Status.LOCATED]
    assert errors_m(right, closer.finish(), right).max() < 0.03


def test_an_initial_pose_that_cannot_be_used_changes_nothing(walk, saved):
    closer = fed(part(walk, BACK)[4:9], load=str(saved))
    before, history = closer.localization(), closer.correction().map_T_world
    for bad, says in ((InitialPose(40.0, 0.0, 0.0), "outside the map"), (InitialPose(np.nan, 0.0, 0.0), "not finite")):
        with pytest.raises(InputError, match=says):
            closer.set_initial_pose(bad)
    assert closer.localization().status == before.status == Status.LOCATED
    assert np.array_equal(closer.correction().map_T_world, history)
    with pytest.raises(InputError, match="needs a map"):
        fed([]).set_initial_pose(InitialPose(0.0, 0.0, 0.0))
    for values, says in (
        ({"map.load": "a", "map.initial_pose": "1 2"}, "three"),
        ({"map.initial_pose": [1, 2, 3]}, "load"),
    ):
        with pytest.raises(InputError, match=says):
            from_flat(values)


def carried(before, after, blind_s=0.6):
    """As a smoother gives it that was blind for a moment, and has felt nothing of being carried."""
    last, later = before[-1][2], after[0][2]
    yaws = [np.arctan2(*keyframe.world_T_camera[1::-1, 2]) for keyframe in (last, later)]
    wrong = moved(yaws[0] - yaws[1], np.zeros(3))
    wrong[:3, 3] = (last.world_T_camera - wrong @ later.world_T_camera)[:3, 3]
    return spoilt(after, lambda _: wrong, seconds(last) - seconds(later) + blind_s)


@pytest.mark.parametrize("extend", [True, False])
def test_a_kidnap_is_told_within_three_seconds_and_the_robot_is_found_again(walk, tmp_path, extend):
    fed(part(walk, FIRST_ROOM)).save(path := tmp_path / "map.plumb")
    before, after = part(walk, (0.0, 2.0)), part(walk, (6.0, 11.0))
    closer = fed(before, load=str(path), extend=extend)
    taken = carried(before, after)
    found = statuses(closer, taken)
    assert seconds(taken[found.index(Status.LOST)][2]) - seconds(taken[0][2]) < 3.0
    assert "map_lost" in [fault.code for fault in closer.faults.drain()]
    assert found[-1] == Status.LOCATED
    assert errors_m(before + taken, closer.finish(), before + after).max() < 0.03


def test_a_room_that_looks_different_is_no_kidnap_while_the_tracks_hold(walk, tmp_path):
    fed(lap := part(walk, (0.0, 8.0))).save(path := tmp_path / "map.plumb")
    closer = fed(lap[:6], load=str(path))
    changed = repainted(lap[6:20])
    sigma_m = np.sqrt(closer.localization().covariance[3, 3])
    assert set(statuses(closer, changed)) == {Status.LOCATED}
    assert [fault.code for fault in closer.faults.drain()] == ["map_disagrees"]
    assert np.sqrt(closer.localization().covariance[3, 3]) > sigma_m + 0.02


def test_a_map_that_is_used_daily_levels_off_and_forgets_what_has_changed(walk, tmp_path):
    lap, path, sizes = part(walk, (0.0, 8.0)), tmp_path / "map.plumb", []
    changed = lap[:8] + repainted(lap[8:])
    fed(lap).save(path)
    for today in (lap, lap, *[changed] * 4):
        (closer := fed(today, load=str(path))).finish()
        closer.save(path)
        sizes.append(len(map_file.read(path).tables[b"VIEW"]))
    assert sizes[1] <= len(lap) + 3 and sizes[2] > 1.4 * len(lap), "the new look is learned beside the old"
    assert sizes[-1] <= sizes[-2] <= sizes[2] - 4, "and the old is forgotten"
    assert fed(lap[:5], load=str(path)).is_located and not fed(lap[14:18], load=str(path)).is_located


def test_what_is_seen_while_only_localizing_is_not_saved(walk, saved, tmp_path):
    closer, counts = fed(part(walk, (2.0, 4.0)), load=str(saved), extend=False), []
    for is_mapping, span in ((False, (4.0, 6.0)), (True, (6.0, 8.0)), (False, (8.0, 10.0))):
        assert closer.set_mapping(is_mapping).is_mapping == is_mapping
        statuses(closer, part(walk, span))
        closer.save(tmp_path / "map.plumb")
        counts.append(len(map_file.read(tmp_path / "map.plumb").tables[b"VIEW"]))
    assert len(map_file.read(saved).tables[b"VIEW"]) == counts[0] < counts[1] == counts[2]


@pytest.mark.parametrize("is_loaded", [False, True])
def test_circling_one_room_levels_off(walk, saved, monkeypatch, is_loaded):
    monkeypatch.setattr(culling, "MAX_REDUNDANT_VIEWS", 40)
    monkeypatch.setattr(corrections, "MAX_MOVED_ROWS", 60)
    lap, closer, sizes, laps = part(walk, (0.0, 8.0)), fed([], load=str(saved) if is_loaded else ""), [], []
    for number in range(12):
        laps += spoilt(lap, lambda s, number=number: moved(0.0, [0.002 * (8 * number + s), 0.0, 0.0]), 8 * number)
        for taken in laps[-len(lap) :]:
            closer.add(*taken)
        sizes.append((len(closer.map_bytes()), len(closer.atlas.observations), len(pickle.dumps(closer))))
    assert (np.max(sizes[8:], axis=0) < 1.1 * np.max(sizes[3:8], axis=0)).all()
    assert len(closer.atlas.views) < 0.5 * len(laps)
    assert len(closer.correction().stamps_ns) < 0.7 * len(laps)
    assert errors_m(laps, closer.finish(), 12 * lap).max() < 0.03 < 0.15 < errors_m(laps, None, 12 * lap).max()
