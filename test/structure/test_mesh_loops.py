"""The mesh detector under made-up drift and its corrections, and in worlds whose z is not up."""

from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

from panel_scenes import (
    FURNISHED,
    NO_DRIFT,
    RIG,
    ROOM,
    Flight,
    areas,
    distances,
    drifted,
    lap,
    layers,
    looking,
    matching,
    mean_error,
)
from plumb_vio import map_format
from plumb_vio.records import Correction
from plumb_vio.settings import Settings
from plumb_vio.structure.detector import MeshDetector

WALL = ROOM[1:2]
BEFORE_WALL = [looking([1, y, 1.4], 0.0, 0.0) for y in np.linspace(-0.5, 0.5, 8)]


class Run:
    """Flies a detector through drift, and knows the correction that takes it out."""

    def __init__(self, flight, rig=RIG):
        self.flight, self.detector, self.drifts = flight, MeshDetector(rig, Settings()), {}

    def fly(self, poses, world_T_true=NO_DRIFT, **fields):
        for pose in poses:
            keyframe = replace(self.flight.keyframe(pose, world_T_true), **fields)
            self.drifts[keyframe.stamp_ns] = world_T_true
            planes = self.detector.add(keyframe)
        return planes

    def lose_tracks(self):
        self.flight.keyframe(looking([0, 0, 100], 0, 1.5))

    def correct(self, map_T_true=NO_DRIFT, **fields):
        stamps_ns, drifts = (np.array(each) for each in zip(*self.drifts.items(), strict=True))
        self.detector.correct(Correction(stamps_ns, map_T_true @ np.linalg.inv(drifts), **fields))


def saved_with(part, path):
    """A map file with this mesh, beside any places."""
    places = map_format.read(Path(__file__).parents[1] / "data" / "version_1.plumb").tables
    path.write_bytes(map_format.assemble([map_format.part(places), part]))
    return Settings(map={"load": str(path)})


@pytest.mark.parametrize("is_mapping", [True, False])
def test_a_saved_mesh_is_shown_at_once_and_changed_only_by_mapping_in_its_frame(tmp_path, is_mapping):
    board = np.array([[[2.3, -0.4, 1.0], [0, 0, 0.8], [0, 0.8, 0]]])
    monday = Run(Flight(np.concatenate([ROOM, board]), per_m2=40))
    monday.fly([*lap(), *BEFORE_WALL * 2])
    before, planes = monday.detector.mesh(), monday.detector.planes()
    tuesday = Run(Flight(ROOM, per_m2=40, first_id=10**6))
    tuesday.detector = detector = MeshDetector(RIG, saved_with(monday.detector.map_part(), tmp_path / "map.plumb"))
    elsewhere = drifted([3.0, -2.0, 0.5], (0.0, 0.0, 1.0))
    tuesday.fly(lap()[20:26], elsewhere)
    assert detector.mesh().vertices == pytest.approx(before.vertices, abs=1e-5) and detector.map_part() == b""
    assert detector.planes().areas_m2 == pytest.approx(planes.areas_m2, rel=0.05) and len(detector.outlines()) > 5
    for error_m in (0.03, 0.0):  # a later loop moves what this run saw, and not what was loaded
        tuesday.correct(drifted([error_m, 0.0, 0.0]), is_located=True, is_mapping=is_mapping)
    tuesday.fly(BEFORE_WALL * 3, elsewhere)
    assert matching(board, planes).any() and matching(board, detector.planes()).any() != is_mapping
    assert areas(detector.mesh()).sum() == pytest.approx(areas(before).sum(), rel=0.05)
    assert mean_error(np.concatenate([ROOM, board]), detector.mesh()) < 0.01
    assert set(detector.planes().ids) <= set(planes.ids), "planes keep their ids"


def assert_one_true_room(detector, covered):
    mesh, planes, landmarks = detector.mesh(), detector.planes(), detector.landmarks()
    depth = layers(FURNISHED, mesh, lap()[::10], 200)
    assert (depth > 0).mean() > covered and (depth > 1).mean() < 0.01
    assert mean_error(FURNISHED, mesh) < 0.01
    found = matching(FURNISHED, planes)
    assert found[:, :5].sum(axis=0).tolist() == [1] * 5 and found.any(axis=1).all()
    for plane_id, plane, area_m2 in zip(planes.ids, planes.planes, planes.areas_m2, strict=True):
        np.testing.assert_allclose(detector.outlines()[plane_id] @ plane[:3], plane[3], atol=1e-6)
        assert area_m2 == pytest.approx(areas(mesh)[mesh.plane_ids == plane_id].sum(), rel=0.15)
    for points in landmarks.points, landmarks.lines.reshape(-1, 3):
        assert distances(FURNISHED, points).mean() < 0.02


@pytest.mark.parametrize(("rig", "turn", "growth"), [(RIG, (0, 0, 0.1), 0.0), (RIG.without_imu(), (0.04, 0, 0), 0.1)])
def test_a_room_seen_twice_through_drift_becomes_one(rig, turn, growth):
    run = Run(Flight(FURNISHED, with_lines=True), rig)
    for laps, pose in zip(np.arange(55) / 40, lap(40) + lap(40, phase=1.0), strict=False):
        run.fly([pose], drifted(laps * np.array([0.3, 0.2, 0.15]), laps * np.array(turn), 1 + laps * growth))
    assert mean_error(FURNISHED, run.detector.mesh()) > 0.08
    run.correct()
    assert_one_true_room(run.detector, 0.8)
    assert len(run.detector.landmarks().lines) < 35


def test_being_located_again_and_again_keeps_no_more_than_never_being_lost():
    lost, steady = (Run(Flight(FURNISHED, with_lines=True)) for _ in range(2))
    for visit in range(4):
        for run, drift in (lost, drifted([20.0 * visit, 3.0, 1.0], [0, 0, 2.0 * visit])), (steady, NO_DRIFT):
            run.lose_tracks()
            run.fly(lap(24, phase=visit), drift)
            run.correct()
    assert_one_true_room(lost.detector, 0.9)
    for part in lambda d: d.mesh().triangles, lambda d: d.landmarks().points, lambda d: d.landmarks().lines:
        assert len(part(lost.detector)) < 1.15 * len(part(steady.detector))


def test_views_wait_after_a_reset_so_that_a_wrong_place_refutes_nothing():
    run = Run(Flight(WALL))
    run.fly(BEFORE_WALL)
    area_m2 = areas(run.detector.mesh()).sum()
    run.lose_tracks()
    run.fly([looking([1, 0, 1.4], 0.0, 0.0)] * 4, drifted([0.5, 0, 0]), resets=1)
    assert areas(run.detector.mesh()).sum() == area_m2 and mean_error(WALL, run.detector.mesh()) < 0.005
    run.fly(BEFORE_WALL, drifted([0.5, 0, 0]), resets=1)
    assert mean_error(WALL, run.detector.mesh()) > 0.3


def test_being_located_in_a_map_moves_the_results_and_nothing_for_the_smoother():
    located, plain = (Run(Flight(FURNISHED, with_lines=True)) for _ in range(2))
    map_T_world = drifted([5, -7, 1], [0.3, 0, 2.5], 2.0)
    located.detector.correct(Correction())
    for pose in lap()[:12]:
        np.testing.assert_equal(astuple(located.fly([pose])), astuple(plain.fly([pose])))
        located.correct(map_T_world)
    there, here = located.detector, plain.detector
    for part in lambda d: d.mesh().vertices, lambda d: d.planes().centres, lambda d: d.landmarks().lines:
        np.testing.assert_allclose(part(there), part(here) @ map_T_world[:3, :3].T + map_T_world[:3, 3], atol=1e-9)
    np.testing.assert_allclose(there.planes().areas_m2, 4 * here.planes().areas_m2)


def test_small_corrections_add_up():
    run = Run(Flight(WALL, noise=0.0))
    run.fly(BEFORE_WALL)
    run.lose_tracks()
    run.fly([looking([0, 0, 100], 0, 1.5)])
    stamps_ns = np.array([0, run.flight.stamp_ns])
    for step in range(1, 51):
        run.detector.correct(Correction(stamps_ns, np.array([drifted([0.001 * step, 0, 0]), NO_DRIFT])))
    np.testing.assert_allclose(run.detector.mesh().vertices[:, 0], 3.05, atol=0.005)
    np.testing.assert_allclose(run.detector.planes().planes, [[-1, 0, 0, -3.05]], atol=0.005)


def test_a_correction_that_is_ahead_of_the_keyframes_waits_for_them():
    run, away = Run(Flight(WALL, noise=0.0)), drifted([4, 1, 0], [0, 0, 1])
    run.fly(BEFORE_WALL)
    run.lose_tracks()
    run.detector.correct(Correction(np.array([0, run.flight.stamp_ns]), np.array([NO_DRIFT, np.linalg.inv(away)])))
    assert mean_error(WALL, run.detector.mesh()) < 1e-6
    run.fly(BEFORE_WALL, away)
    assert mean_error(WALL, run.detector.mesh()) < 1e-6 and len(run.detector.planes().ids) == 1


@pytest.mark.parametrize("drift_m", [0.06, 0.5])
def test_a_loop_moves_the_mesh_and_changes_nothing_for_the_smoother(drift_m):
    closed, plain, drift = Run(Flight(WALL, noise=0.0005)), Run(Flight(WALL, noise=0.0005)), drifted([drift_m, 0, 0])
    offered = []
    for run in closed, plain:
        held = {"plane_ids": run.fly(BEFORE_WALL).ids, "planes": np.array([[-1.0, 0, 0, -3]])}
        run.fly(BEFORE_WALL, **held)
        run.lose_tracks()
        run.fly([looking([0, 0, 100], 0, 1.5)], drift, **held)
        if run is closed:
            run.correct()
        offered.append(astuple(run.fly(BEFORE_WALL, drift, **held)))
    np.testing.assert_equal(*offered)
    np.testing.assert_allclose(closed.detector.planes().planes, [[-1, 0, 0, -3]], atol=0.003)
    assert mean_error(WALL, closed.detector.mesh()) < 0.003


@pytest.mark.parametrize("turn", [(0.04, 0.03, 0), (0.6, -0.5, 0.3)])
def test_without_an_imu_a_tilted_room_keeps_its_tilt(turn):
    run = Run(Flight(FURNISHED, per_m2=6, with_lines=True), RIG.without_imu())
    run.fly(lap(40), drifted([0, 0, 0], turn))
    run.correct()
    assert_one_true_room(run.detector, 0.9)
    planes = run.detector.planes()
    assert np.sort(np.abs(planes.planes[planes.areas_m2 > 3, :3]))[:, 1].max() < np.radians(0.3)
