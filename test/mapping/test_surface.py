"""The fused surface, and depth from a stereo pair."""

import io
from dataclasses import replace

import numpy as np
import pytest
from plyfile import PlyData
from test_dense import CRATE, ROOM, Mapping, looking, shifted

from plumb_vio.calibration import intrinsics
from plumb_vio.geometry.rays import directions_of
from plumb_vio.geometry.rotations import steps
from plumb_vio.mapping.dense import surface
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.mapping.dense.pictures import grid_picture, surface_picture, view_picture
from plumb_vio.mapping.dense.stereo import StereoDepth
from plumb_vio.mapping.dense.surface import surface_of, surface_ply
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.mapping.dense.warm_up import estimates, show
from plumb_vio.records import Correction, Frame, Planes
from plumb_vio.settings import Settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation
from plumb_vio.structure.mesh.triangulation import edge_keys


def normals_of(mesh):
    """Twice as long as each triangle's area."""
    a, b, c = mesh.vertices[mesh.triangles].transpose(1, 0, 2)
    return np.cross(b - a, c - a)


def area_m2(mesh):
    return 0.5 * np.linalg.norm(normals_of(mesh), axis=1).sum()


def discs(positions, normals, colours):
    positions, normals = (np.broadcast_to(each, positions.shape).astype(np.float32) for each in (positions, normals))
    colours = np.broadcast_to(colours, positions.shape).astype(np.uint8)
    return Surfels(positions, np.ascontiguousarray(normals), colours, np.full(len(positions), 0.02, np.float32))[:]


def test_a_ball_across_eight_tiles_is_one_closed_surface_that_faces_out_and_plyfile_reads_it():
    turns, heights = np.arange(4000) * np.pi * (3 - 5**0.5), np.linspace(-1, 1, 4000)
    normals = np.column_stack([np.cos(turns), np.sin(turns), heights]) * np.sqrt(1 - heights[:, None] ** 2) ** [1, 1, 0]
    mesh = surface_of(
        discs(0.4 * normals, normals, np.where(heights[:, None] > 0, (250, 0, 0), (0, 0, 250))), None, 0.02
    )
    assert (np.unique(edge_keys(mesh.triangles), return_counts=True)[1] == 2).all()
    assert np.abs(np.linalg.norm(mesh.vertices, axis=1) - 0.4).max() < 0.003
    assert (normals_of(mesh) * mesh.vertices[mesh.triangles[:, 0]]).sum() / 6 == pytest.approx(4.19 * 0.4**3, rel=0.02)
    ply = PlyData.read(io.BytesIO(surface_ply(mesh)))
    top = ply["vertex"].data[ply["vertex"]["z"] > 0.05]
    assert (top["red"] == 250).all() and not top["blue"].any()
    assert np.array_equal(np.vstack(ply["face"]["vertex_indices"]), mesh.triangles)


def test_a_known_plane_makes_the_surface_flat_and_thins_it_but_for_a_picture_and_a_box():
    x, y = np.mgrid[-1:1:0.025, -1:1:0.025].reshape(2, -1)
    is_box, is_picture = (x > 0.6) & (y > 0.6), (x < -0.5) & (y < -0.5)
    z = 0.31 + 0.035 * is_box + np.random.default_rng(0).normal(0.0, 0.004, len(x))
    greys = np.where(is_picture, 128 + 100 * np.sin(40 * x), 128)[:, None]
    floor = discs(np.column_stack([x, y, z]), (0, 0, 1), greys)
    plane = Planes(0, np.array([0]), np.array([[0, 0, 1, 0.32]]), np.array([[0, 0, 0.32]]), np.array([4.0]), None, None)
    rough, flat = surface_of(floor, None, 0.02), surface_of(floor, plane, 0.02)
    assert area_m2(flat) == pytest.approx(area_m2(rough), rel=0.03)
    assert len(flat.triangles) < min(0.6 * len(rough.triangles), 0.3 * 2 * 4.0 / 0.02**2)  # of a full grid
    assert np.percentile(np.abs(flat.vertices[flat.vertices[:, 0] < 0.4, 2] - 0.31), 90) < 0.0005
    assert flat.vertices[(flat.vertices[:, :2] > 0.7).all(axis=1), 2] == pytest.approx(0.345, abs=0.008)
    assert np.ptp(flat.colours[(flat.vertices[:, :2] < -0.6).all(axis=1)]) > 140


def test_the_surface_follows_a_loop_without_a_double_wall():
    once = Mapping().see(looking()).surface()
    mapper = Mapping().see(looking()).see(looking(), world_T_room=shifted(0.0, 8.0))
    assert area_m2(mapper.surface()) > 1.9 * area_m2(once)
    mapper.correct(
        Correction(np.array([0, mapper.stamp_ns - 3 * 10**8]), np.array([shifted(0.0), shifted(0.01, -8.0)]), 1)
    )
    assert area_m2(mapper.surface()) == pytest.approx(area_m2(once), rel=0.03)
    assert np.abs(mapper.surface().vertices[:, None] - ROOM).min(axis=(1, 2)).mean() < 0.01


def test_a_viewer_gets_only_the_tiles_that_changed_and_a_bounded_number_of_triangles(monkeypatch):
    mapper = Mapping().look_around(CRATE)
    shown = mapper.surface_changes()
    assert mapper.surface_changes() == {} and len(shown) > 30
    changes = mapper.see(looking(), times=6).surface_changes()
    assert 0 < len(changes) < 0.3 * len(shown)
    monkeypatch.setattr(surface, "MAX_VIEWER_TRIANGLES", 20_000)
    shown = {
        number: mesh for number, mesh in (shown | changes | mapper.surface_changes()).items() if len(mesh.triangles)
    }
    assert shown.keys() == mapper.surface_tiles().keys() and sum(len(m.triangles) for m in shown.values()) < 25_000
    assert sum(map(area_m2, shown.values())) == pytest.approx(area_m2(mapper.surface()), rel=0.15)


def test_the_pictures_show_the_surface_and_the_grid():
    mapper = Mapping().see(looking(), CRATE)
    assert (surface_picture(mapper.surface()) == 90).all(axis=2).mean() > 0.2
    assert (view_picture(mapper.surface(), np.array([looking(3.0), looking()])) == 90).all(axis=2).mean() > 0.4
    assert {0, 205, 254} <= set(np.unique(grid_picture(mapper.occupancy().grid())))
    assert len(Mapping().surface().triangles) == 0 and grid_picture(Mapping().occupancy().grid()).any()


@pytest.mark.parametrize("rig", ["euroc", "fisheye"])
def test_a_stereo_pair_gives_depths_that_are_as_good_as_their_variances_say(rig):
    simulation = Simulation(Scenario("walk", rig=rig, duration_s=1.0))
    stereo, frame = StereoDepth(simulation.rig), simulation.frame(0)
    depths, inverse_sigmas = stereo.depth(frame.left, frame.right)
    rows, columns = (each[::97] for each in np.nonzero((depths > 0) & (depths < 5)))
    world_T_left = simulation.world_T_camera(frame.stamp_ns)
    pose, z = world_T_left @ stereo.left_T_rectified, depths[rows, columns]
    points = directions_of(stereo.camera.rays(np.column_stack([columns, rows]))) * z[:, None]
    errors_m = simulation.surfaces.distances(points @ pose[:3, :3].T + pose[:3, 3]).min(axis=1)
    assert (depths > 0).mean() > 0.4 and np.median(errors_m) < 0.025
    assert (errors_m < 3.0 * inverse_sigmas[rows, columns] * z * z).mean() > 0.95
    grey = np.random.default_rng(0).normal(120, 2, (2, *frame.left.shape)).astype(np.uint8)
    assert (stereo.depth(*grey)[0] > 0).mean() < 0.01, "a blank wall has no depth"
    assert (stereo.depth(frame.right, frame.left)[0] > 0).mean() < 0.1, "nor has a pair that does not match"


def test_a_stereo_pair_gives_a_dense_map_with_its_refined_calibration_and_one_camera_cannot():
    simulation, settings = Simulation(Scenario("walk", duration_s=1.0)), Settings(dense={"stereo": True})
    left, right = simulation.rig.body_T_cameras
    found = np.zeros(intrinsics.SIZE)
    found[intrinsics.RIGHT_ROTATION + 1] = 0.005  # by which the stated calibration is wrong: two pixels of disparity
    stated = replace(simulation.rig, body_T_cameras=(left, right @ steps(np.array([[0, -0.005, 0, 0, 0, 0]]))[0]))
    mapper = DenseMapper(stated, settings)
    for frame in map(simulation.frame, (0, 4, 8)):
        state, keyframe = estimates(frame.stamp_ns, simulation.world_T_camera(frame.stamp_ns))
        mapper.add(frame, state, replace(keyframe, intrinsics=found))
    mesh = mapper.surface()
    near = mesh.vertices[np.linalg.norm(mesh.vertices - simulation.world_T_camera(frame.stamp_ns)[:3, 3], axis=1) < 5]
    assert (
        area_m2(mesh) > 10.0 and np.median(simulation.surfaces.distances(near[::20].astype(float)).min(axis=1)) < 0.02
    )
    assert {0, 100} <= set(np.unique(mapper.occupancy().grid().cells))
    mapper = DenseMapper(simulation.rig.mono(), settings)
    for stamp_ns in (0, 4 * 10**9):
        show(mapper, Frame(0, frame.left), stamp_ns, np.eye(4), is_keyframe=True)
    assert "neither depth images nor a stereo pair" in mapper.faults.drain()[0].message
