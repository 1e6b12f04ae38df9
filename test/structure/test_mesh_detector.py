"""The mesh detector on scenes whose surfaces are known."""

from dataclasses import astuple, replace

import cv2
import numpy as np
import pytest

from panel_scenes import (
    CAMERA,
    FURNISHED,
    NO_DRIFT,
    RIG,
    ROOM,
    Flight,
    areas,
    cast,
    drifted,
    lap,
    layers,
    looking,
    matching,
    mean_error,
)
from plumb_vio.errors import InputError
from plumb_vio.recordings.opening import open_recording
from plumb_vio.records import Frame
from plumb_vio.settings import Settings
from plumb_vio.structure.detector import MeshDetector

WALL = np.array([[[2.0, -2, 0], [0, 0, 2.5], [0, 4, 0]]])
BEFORE_WALL = [looking([0, y, 1.2], 0.0, 0.0) for y in np.linspace(-0.5, 0.5, 12)]


def fly(flight, poses, detector=None, drift=NO_DRIFT):
    detector = detector or MeshDetector(RIG, Settings())
    for pose in poses:
        detector.add(flight.keyframe(pose, drift))
    return detector


@pytest.mark.parametrize("scene", [{}, {"with_lines": True, "noise": 0.004}, {"with_lines": True, "per_m2": 1.5}])
def test_a_room_is_meshed_in_one_flat_layer_and_its_planes_are_found(scene):
    detector = fly(Flight(FURNISHED, **scene), lap())
    mesh, planes = detector.mesh(), detector.planes()
    depth = layers(FURNISHED, mesh, lap()[::10], 200)
    assert (depth > 0).mean() > 0.85 and (depth > 1).mean() < 0.02
    assert mean_error(FURNISHED, mesh) < 0.015
    found = matching(FURNISHED, planes)
    assert found[:, :5].sum(axis=0).tolist() == [1] * 5  # four walls and the floor, once each
    assert found.any(axis=1).mean() >= 0.8
    for plane_id, plane in zip(planes.ids, planes.planes, strict=True):
        corners = mesh.vertices[mesh.triangles[mesh.plane_ids == plane_id]]
        assert np.median(np.abs(corners @ plane[:3] - plane[3])) < 1e-9
        outline = detector.outlines()[plane_id]
        np.testing.assert_allclose(outline @ plane[:3], plane[3], atol=1e-6)
        assert np.cross(outline, np.roll(outline, -1, axis=0)).sum(axis=0) @ plane[:3] > 0


def test_seeing_a_room_again_after_drift_piles_nothing_up():
    detector, random, sizes = MeshDetector(RIG, Settings()), np.random.default_rng(0), []
    for turn in range(8):  # other corners each time, and new tracks
        flight = Flight(FURNISHED, with_lines=True, seed=turn, first_id=10**6 * turn)
        fly(flight, lap(30), detector, drifted(random.normal(0, 0.015, 3)))
        sizes.append((len(detector.mesh().triangles), areas(detector.mesh()).sum(), len(detector.landmarks().lines)))
    assert (np.array(sizes[-1]) < np.array(sizes[3]) * [1.3, 1.1, 1.3]).all()
    depth = layers(FURNISHED, detector.mesh(), lap()[::10], 200)
    assert (depth > 0).mean() > 0.85 and (depth > 1).mean() < 0.02
    assert matching(ROOM, detector.planes()).sum(axis=0).max() == 1


def test_landmarks_that_are_tracked_again_and_again_are_kept_once():
    detector = MeshDetector(RIG, Settings())
    keyframe = Flight(WALL, with_lines=True).keyframe(looking([-1, 0, 1.2], 0.0, 0.0))
    for turn in range(120):
        ids = {"point_ids": keyframe.point_ids + 1000 * turn, "line_ids": keyframe.line_ids + 1000 * turn}
        detector.add(replace(keyframe, is_new_view=False, **ids))
    landmarks = detector.landmarks()
    assert len(keyframe.points) <= len(landmarks.points) <= 2 * len(keyframe.points)
    assert len(landmarks.lines) == len(keyframe.lines) == 4


def test_the_mesh_improves_as_its_landmarks_do():
    keyframe = Flight(WALL, noise=0.0, with_lines=True).keyframe(BEFORE_WALL[0])
    detector = MeshDetector(RIG, Settings(planes={"enabled": False}))
    error = np.array([0.05, 0, 0])
    assert detector.add(replace(keyframe, points=keyframe.points + error, lines=keyframe.lines + error)) is None
    assert mean_error(WALL, detector.mesh()) == pytest.approx(0.05)
    detector.add(replace(keyframe, is_new_view=False))
    assert mean_error(WALL, detector.mesh()) < 1e-9 and (detector.mesh().plane_ids == -1).all()


def test_what_has_been_taken_away_leaves_the_mesh():
    board = np.array([[[1.3, -0.4, 0.8], [0, 0, 0.8], [0, 0.8, 0]]])
    detector = fly(Flight(np.concatenate([WALL, board]), per_m2=60), BEFORE_WALL)
    assert matching(board, detector.planes()).any()
    fly(Flight(WALL, per_m2=60, first_id=10**6), BEFORE_WALL * 2, detector)
    mesh = detector.mesh()
    assert areas(mesh)[mesh.vertices[mesh.triangles, 0].min(axis=1) < 1.8].sum() < 0.1
    assert not matching(board, detector.planes()).any()


def test_two_tables_of_one_height_stay_two_planes():
    tables = np.array([[[1.0, y, 0.75], [0.8, 0, 0], [0, 0.8, 0]] for y in (-1.5, 0.7)])
    planes = fly(Flight(tables, per_m2=60), [looking([-0.5, y, 2], 0, -0.6) for y in np.linspace(0, 0.2, 9)]).planes()
    assert sorted(planes.centres[:, 1]) == pytest.approx([-1.1, 1.1], abs=0.15)
    assert (planes.areas_m2 < 0.65).all()


def test_pieces_of_one_wall_merge_under_the_older_id():
    wall = np.array([[[2.0, -6, 0], [0, 0, 2.5], [0, 12, 0]]])
    flight = Flight(wall)
    detector = fly(flight, [looking([0, y, 1.2], 0, 0) for y in (-5, -4.9, -4.8, 5, 4.9, 4.8)])
    assert detector.planes().ids.tolist() == [0, 1]
    fly(flight, [looking([0, y, 1.2], 0, 0) for y in np.linspace(4.6, -4, 30)], detector)
    assert detector.planes().ids.tolist() == [0] and detector.planes().areas_m2[0] > 20


def test_a_poster_is_no_member_of_its_wall():
    poster = np.array([[[1.97, -0.5, 0.7], [0, 0, 1], [0, 1, 0]]])
    flight = Flight(np.concatenate([WALL, poster]), per_m2=25)
    detector = fly(flight, BEFORE_WALL)
    keyframe = flight.keyframe(BEFORE_WALL[5])
    planes = detector.add(keyframe)
    assert planes.centres[:, 0] == pytest.approx([2.0], abs=0.006)
    on_poster = (np.abs(keyframe.points[:, 1:] - [0, 1.2]) < 0.5).all(axis=1)
    is_member = np.isin(keyframe.point_ids, planes.point_members[:, 0])
    assert is_member[on_poster].mean() < 0.1 and is_member[~on_poster].mean() > 0.7


def test_a_line_is_a_member_only_if_all_of_it_lies_on_the_plane():
    flight = Flight(WALL, noise=0.0005)
    flight.lines = np.array([[[2, -0.8, 0.8], [2, 0.8, 0.8]], [[2, -0.8, 1.6], [1.9, 0.8, 1.6]]])
    keyframe = flight.keyframe(BEFORE_WALL[5])
    detector = MeshDetector(RIG, Settings())
    planes = [detector.add(keyframe) for _ in range(4)][-1]
    assert planes.line_members.tolist() == [[keyframe.line_ids[0], planes.ids[0]]]


def test_planes_follow_the_smoother_and_avoid_the_ids_that_it_holds():
    flight, detector = Flight(WALL), MeshDetector(RIG, Settings())
    detector.add(replace(flight.keyframe(BEFORE_WALL[0]), plane_ids=np.array([7]), planes=np.eye(4)[2:3]))
    assert fly(flight, BEFORE_WALL, detector).planes().ids.tolist() == [8]
    for pose in BEFORE_WALL[:4]:
        planes = detector.add(
            replace(flight.keyframe(pose), plane_ids=np.array([8]), planes=np.array([[1, 0, 0, 2.01]]))
        )
    np.testing.assert_allclose(planes.planes, [[-1, 0, 0, -2.01]])


RAMP = np.array([[[1.5, -1, 0.5], [1, 0, 1.2], [0, 2, 0]]])


def test_a_slanted_plane_is_found_in_a_grown_region():
    assert matching(RAMP, fly(Flight(RAMP, per_m2=30), BEFORE_WALL).planes()).tolist() == [[True]]


def test_labels_vouch_for_a_slanted_plane_with_few_landmarks():
    pixels = np.stack(np.meshgrid(np.arange(0, 752, 4), np.arange(0, 480, 4)), axis=2).reshape(-1, 2) + 1.5
    directions = np.column_stack([CAMERA.rays(pixels), np.ones(len(pixels))])
    flight, with_labels, without = Flight(RAMP, per_m2=5), MeshDetector(RIG, Settings()), MeshDetector(RIG, Settings())
    for pose in BEFORE_WALL:
        keyframe = flight.keyframe(pose)
        labels = 300 * np.isfinite(cast(RAMP, pose[:3, 3], directions @ pose[:3, :3].T)).reshape(120, 188)
        with_labels.add(keyframe, labels.astype(np.uint16))
        without.add(keyframe, np.zeros_like(labels))
    assert matching(RAMP, with_labels.planes()).tolist() == [[True]] and len(without.planes().ids) == 0


@pytest.mark.parametrize("label", [np.uint8(7), np.uint16(300), np.array([0, 9, 200], np.uint8)])
def test_labels_come_with_the_frames_of_a_recording(tmp_path, label):
    for sensor, rows in (("cam0", "{},image.png"), ("imu0", "{},0,0,0,0,0,9.81")):
        (tmp_path / sensor / "data").mkdir(parents=True)
        stamps_ns = 10**18 + 50_000_000 * np.arange(3)
        (tmp_path / sensor / "data.csv").write_text("".join(rows.format(stamp) + "\n" for stamp in stamps_ns))
    cv2.imwrite(str(tmp_path / "cam0/data/image.png"), np.zeros((480, 752), np.uint8))
    (tmp_path / "plane_labels/data").mkdir(parents=True)
    image = np.zeros((12, 20, *label.shape), label.dtype)
    image[:, 10:] = label
    path = tmp_path / f"plane_labels/data/{stamps_ns[1]}.png"
    cv2.imwrite(str(path), image)
    recording = open_recording(tmp_path, ["euroc"])
    first, second, third = (message.labels for message in recording.stream() if isinstance(message, Frame))
    assert first is None and third is None
    assert second.shape == (12, 20) and (second[:, :10] == 0).all() and (second[:, 10:] >= label.max()).all()
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(InputError, match="plane_labels"):
        list(recording.stream())


def test_a_round_cave_has_no_planes():
    flight = Flight(100 * ROOM - [[0, 0, 100], [0, 0, 0], [0, 0, 0]], per_m2=0)
    points = flight.random.normal(size=(1500, 3))
    flight.points = 2.5 * points / np.linalg.norm(points, axis=1, keepdims=True) + [0, 0, 1.4]
    detector = MeshDetector(RIG, Settings())
    assert np.mean([len(detector.add(flight.keyframe(pose)).ids) for pose in lap()]) < 0.5
    assert areas(detector.mesh()).sum() > 25


def test_the_same_keyframes_give_the_same_result():
    first, second = (fly(Flight(FURNISHED, with_lines=True), lap()[:15]) for _ in range(2))
    np.testing.assert_equal(astuple(first.mesh()), astuple(second.mesh()))
    np.testing.assert_equal(astuple(first.planes()), astuple(second.planes()))


@pytest.mark.parametrize("seed", range(3))
def test_any_heap_of_landmarks_gives_a_valid_mesh(seed):
    random, flight = np.random.default_rng(seed), Flight(FURNISHED, with_lines=True)
    detector = MeshDetector(RIG, Settings())
    assert len(detector.mesh().triangles) == len(detector.planes().ids) == len(detector.landmarks().points) == 0
    for pose in lap(25):
        keyframe = flight.keyframe(pose)
        for values in (keyframe.points, keyframe.lines, keyframe.point_sigmas_m, keyframe.line_sigmas_m):
            spoiled = random.random(len(values)) < random.choice([0.0, 0.1, 1.0], p=[0.5, 0.4, 0.1])
            values[spoiled] *= random.choice([np.nan, 0.0, 1.3, 1e6])
        detector.add(keyframe)
        mesh = detector.mesh()
        assert np.isfinite(mesh.vertices).all() and len(np.unique(mesh.triangles)) == len(mesh.vertices)
    assert len(mesh.triangles) > 200
