"""The dense map, mostly on exact depth images of a room made of boxes."""

import io
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.dense import merge_in_numpy, random_clouds
from plyfile import PlyData
from scipy.spatial import cKDTree

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.presets import D435I
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.mapping.dense.blocks import packed, unpacked
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.mapping.dense.octomap import bt_file
from plumb_vio.mapping.dense.surfels import dense_ply
from plumb_vio.mapping.dense.warm_up import estimates, show
from plumb_vio.recordings import open_recording
from plumb_vio.records import Correction, Frame, Status
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation

CAMERA = Camera(160, 120, (130.0, 131.0, 81.0, 58.0), "radtan", (-0.1, 0.02, 0.001, 0.0))
RIG = replace(D435I.rig().rgbd(), cameras=(CAMERA,))
TICK_NS = 200_000_000
HERE = np.eye(4)

# Two corners each. The camera starts at the origin, 0.93 m above the floor.
FLOOR_M = -0.93
ROOM = np.array([[-2.02, -1.63, FLOOR_M], [2.62, 1.83, 1.52]])
CRATE = np.array([[1.2, -0.3, FLOOR_M], [1.6, 0.3, -0.4]])
LAMP = np.array([[1.8, 0.9, 0.7], [2.1, 1.2, 0.9]])
POLE = np.array([[1.5, -0.9, FLOOR_M], [1.52, -0.88, 0.0]])


def looking(yaw=0.0, pitch=0.25, position=(0.0, 0.0, 0.0)):
    ahead = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
    return pose(exp(np.array([0.0, 0.0, yaw])) @ exp(np.array([0.0, pitch, 0.0])) @ ahead, np.array(position))


def shifted(x, y=0.0, z=0.0, yaw=0.0):
    return pose(exp(np.array([0.0, 0.0, yaw])), np.array([x, y, z]))


def photo(room_T_camera, *boxes, room=ROOM):
    rays = CAMERA.rays(np.mgrid[: CAMERA.width, : CAMERA.height].T.reshape(-1, 2))
    steps = 1.0 / (room_T_camera[:3, :3] @ np.vstack([rays.T, np.ones(len(rays))]) + 1e-12)
    depths = ((room - room_T_camera[:3, 3])[..., None] * steps).max(axis=0).min(axis=0)
    for box in boxes:
        ends = (box - room_T_camera[:3, 3])[..., None] * steps
        enters, leaves = ends.min(axis=0).max(axis=0), ends.max(axis=0).min(axis=0)
        depths = np.where((enters > 0.0) & (enters < leaves), np.minimum(depths, enters), depths)
    depth = depths.reshape(CAMERA.height, CAMERA.width).astype(np.float32)
    return Frame(0, np.full(depth.shape, 90, np.uint8), depth=depth)


class Mapping(DenseMapper):
    def __init__(self, rig=RIG, settings=None):
        super().__init__(rig, settings or Settings())
        self.stamp_ns = 0

    def see(self, room_T_camera, *boxes, times=2, world_T_room=HERE, room=ROOM):
        frame = photo(room_T_camera, *boxes, room=room)
        for count in range(times):
            self.stamp_ns += TICK_NS
            show(self, frame, self.stamp_ns, world_T_room @ room_T_camera, is_keyframe=count == 0)
        return self

    def look_around(self, *boxes, **options):
        for yaw in np.arange(8) * np.pi / 4:
            self.see(looking(yaw), *boxes, **options)
        return self

    def errors_m(self, room_T_map=HERE):
        """From the room's walls, floor and ceiling."""
        positions = self.surfels().positions @ room_T_map[:3, :3].T + room_T_map[:3, 3]
        return abs(positions[:, None] - ROOM).min(axis=(1, 2))

    def voxels(self, kind):
        occupancy = self.occupancy()
        return (voxel_coordinates(occupancy.blocks, getattr(occupancy, kind)) + 0.5) * occupancy.voxel_m

    def cells(self, *places):
        grid = self.occupancy().grid()
        columns, rows = ((np.array(places) - grid.origin[:2]) // grid.cell_m).astype(int).T
        return grid.cells[rows, columns].tolist()


def voxel_coordinates(blocks, layers):
    block, z, y, x = np.nonzero(unpacked(layers).reshape(-1, 8, 8, 8))
    return 8 * blocks[block] + np.column_stack([x, y, z])


def count_in(box, points, margin_m=0.0):
    return int(((points > box[0] - margin_m) & (points < box[1] + margin_m)).all(axis=1).sum())


def test_surfels_have_the_place_normal_and_colour_of_their_surface_and_plyfile_reads_them():
    mapper, frame = Mapping(), photo(looking(pitch=0.0))
    blue = replace(frame, colour=np.full((*frame.left.shape, 3), (200, 20, 10), np.uint8))
    for tick in range(2):
        show(mapper, blue, tick, looking(pitch=0.0), is_keyframe=True)
    vertices = PlyData.read(io.BytesIO(dense_ply(mapper.surfels())))["vertex"].data
    wall = vertices[vertices["z"] > FLOOR_M + 0.15]
    wall = wall[wall["y"] > ROOM[0, 1] + 0.15]
    assert len(wall) > 2000
    assert np.allclose(wall["x"], ROOM[1, 0], atol=1e-3) and np.allclose(wall["nx"], -1.0, atol=1e-3)
    assert set(wall[["red", "green", "blue"]].tolist()) == {(10, 20, 200)}
    gaps_m = cKDTree(np.column_stack([wall["y"], wall["z"]])).query(np.mgrid[-1:1:50j, -0.6:0.8:50j].T)[0]
    assert gaps_m.max() < wall["radius"].min() < 0.04, "the discs cover the wall, and are no larger than that needs"


def test_noisy_depth_in_a_rendered_room_is_within_two_centimetres_before_and_after_a_loop():
    simulation = Simulation(Scenario("loop", scene="bare", rig="d435i", stereo=False, depth=True))
    frames = [simulation.frame(index) for index in range(0, 48, 6)]
    mapper, drift, counts = DenseMapper(simulation.rig, Settings()), shifted(0.2, -0.15, 0.1, 0.04), []

    def lap(first, world_T_room):
        for tick, frame in enumerate(frames, first):
            show(mapper, frame, tick * TICK_NS, world_T_room @ simulation.world_T_camera(frame.stamp_ns), True)

    def error_m():
        counts.append(len(mapper.surfels()))
        return simulation.surfaces.distances(mapper.surfels().positions[::7]).min(axis=1).mean()

    lap(0, HERE)
    assert error_m() < 0.01
    lap(100, drift)
    assert error_m() > 0.04
    mapper.correct(Correction(np.array([0, 100 * TICK_NS]), np.array([HERE, np.linalg.inv(drift)]), loops=1))
    assert error_m() < 0.02
    assert 0.7 < counts[2] / counts[0] < 1.25


def test_a_loop_makes_one_wall_of_two_and_takes_back_the_free_space_beyond_it():
    mapper, drift = Mapping().see(looking(pitch=0.0)), shifted(-0.4)
    once, first_ns = len(mapper.surfels()), mapper.stamp_ns
    mapper.see(looking(pitch=0.0, position=(0.0, 0.02, 0.0)), world_T_room=drift)
    assert len(mapper.surfels()) > 1.7 * once
    mapper.see(looking(np.pi), world_T_room=drift)
    assert count_in(ROOM, mapper.voxels("free"), 0.05) < 0.95 * len(mapper.voxels("free"))
    mapper.correct(Correction(np.array([0, first_ns + 1]), np.array([HERE, np.linalg.inv(drift)]), loops=1))
    assert mapper.errors_m().mean() < 0.002
    assert 0.85 < np.count_nonzero(mapper.surfels().positions[:, 0] > 0.0) / once < 1.15
    assert count_in(ROOM, mapper.voxels("free"), 0.0) == len(mapper.voxels("free")) > 60_000
    mapper.see(looking(np.pi / 2), world_T_room=drift)
    assert mapper.errors_m().mean() < 0.002, "what comes after the loop is corrected too"


def test_surfels_and_free_space_follow_the_smoothers_revision_of_their_keyframe():
    mapper = Mapping().see(looking(), world_T_room=shifted(0.3, yaw=0.1))
    assert mapper.errors_m().mean() > 0.05
    keyframe = estimates(10 * TICK_NS, looking(np.pi))[1]
    revised = np.array([TICK_NS, keyframe.stamp_ns]), np.array([looking(), looking(np.pi)])
    mapper.add_keyframe(replace(keyframe, revised_stamps_ns=revised[0], revised_world_T_body=revised[1]))
    show(mapper, photo(looking(np.pi)), keyframe.stamp_ns, looking(np.pi), is_keyframe=False)
    assert mapper.errors_m().mean() < 0.002
    assert count_in(ROOM, mapper.voxels("free")) == len(mapper.voxels("free")) > 60_000


def test_the_camera_may_sit_anywhere_on_the_body():
    mapper, body_T_camera = Mapping(), pose(exp(np.array([0.3, -1.0, 2.0])), np.array([0.2, -0.1, 0.3]))
    for tick in range(3):
        state, keyframe = estimates(tick * TICK_NS, looking(0.1 * tick) @ np.linalg.inv(body_T_camera))
        keyframe = replace(keyframe, world_T_camera=looking(0.1 * tick), body_T_camera=body_T_camera)
        mapper.add(photo(looking(0.1 * tick)), state, keyframe)
    assert len(mapper.errors_m()) > 3000 and mapper.errors_m().mean() < 0.002


def test_what_is_carried_away_is_cleared_and_what_is_only_hidden_stays():
    mapper, middle = Mapping().see(looking()), (1.22, 0.0)
    hidden = np.array([[1.8, -0.2, FLOOR_M - 0.02], [2.5, 0.2, FLOOR_M + 0.02]])
    behind = count_in(hidden, mapper.surfels().positions)
    mapper.see(looking(), CRATE, times=12)
    assert count_in(hidden, mapper.surfels().positions) == behind > 20
    assert mapper.cells(middle) == [100]
    mapper.see(looking(), times=5)
    assert mapper.errors_m().max() < 0.08
    assert mapper.cells(middle) == [0]


@pytest.mark.parametrize("status", [Status.LOST, Status.COASTING])
def test_frames_without_a_seen_pose_leave_the_map_alone(status):
    mapper = Mapping().see(looking())
    before = dense_ply(mapper.surfels()), mapper.occupancy().bt()
    for tick in range(5, 12):
        state, keyframe = estimates(tick * TICK_NS, shifted(0.5) @ looking())
        mapper.add(photo(looking()), replace(state, status=status), keyframe)
    assert (dense_ply(mapper.surfels()), mapper.occupancy().bt()) == before


def test_a_restart_in_the_wrong_place_does_not_erase_the_map_before_the_loop_comes():
    mapper, lost = Mapping().see(looking()), shifted(1.2, yaw=np.pi)
    before = mapper.surfels().positions
    for tick in range(10, 16):
        state, keyframe = estimates(tick * TICK_NS, lost @ looking(np.pi))
        mapper.add(photo(looking(np.pi)), state, replace(keyframe, resets=1))
    mapper.correct(Correction(np.array([0, 10 * TICK_NS]), np.array([HERE, np.linalg.inv(lost)]), loops=1))
    assert mapper.errors_m().mean() < 0.002
    assert cKDTree(mapper.surfels().positions).query(before)[0].max() < 0.08


def test_keyframes_of_a_looped_recording_are_not_taken_for_those_with_the_same_stamps():
    mapper = Mapping().see(looking()).see(looking(1.0))
    mapper.stamp_ns = 0
    assert mapper.see(looking(3.0)).see(looking(4.0)).errors_m().mean() < 0.002


def test_memory_follows_the_space_seen_and_not_the_time():
    def held(part):
        if isinstance(part, np.ndarray):
            return part.nbytes
        parts = part if isinstance(part, list | tuple) else getattr(part, "__dict__", {}).values()
        return sum(held(each) for each in parts)

    mapper, generator, sizes = Mapping(), np.random.default_rng(0), []
    for _ in range(8):
        mapper.look_around(times=3, world_T_room=shifted(*generator.normal(0.0, 0.003, 4)))
        sizes.append((len(mapper.surfels()), held([mapper._clouds, mapper._free])))
    assert (np.divide(sizes[-1], sizes[2]) < 1.1).all()
    assert len(mapper.look_around(world_T_room=shifted(20.0)).surfels()) > 1.7 * sizes[-1][0]
    few = mapper.surfels(1000).positions
    assert 500 < len(few) <= 1000 and 0.4 < np.mean(few[:, 0] > 10.0) < 0.6


@pytest.mark.parametrize("has_imu", [True, False])
def test_the_grid_has_free_floor_and_obstacles_of_the_robots_height_wherever_the_origin_is(has_imu):
    world_T_room = shifted(0.0, z=3.0) if has_imu else pose(exp(np.array([0.0, -0.2, 0.0])), np.zeros(3))
    mapper = Mapping(replace(RIG, has_imu=has_imu)).look_around(CRATE, POLE, LAMP, world_T_room=world_T_room)
    mapper.see(looking(0.5, -0.2), CRATE, POLE, LAMP, world_T_room=world_T_room)
    grid = mapper.occupancy().grid()

    def most(low, high):
        points = np.mgrid[tuple(slice(a, b, 12j) for a, b in zip(low, high, strict=True))].reshape(3, -1).T
        return max(mapper.cells(*(points @ world_T_room[:3, :3].T)[:, :2]))

    assert count_in(LAMP, (mapper.voxels("occupied") - world_T_room[:3, 3]) @ world_T_room[:3, :3], 0.05) > 20
    assert [most(*CRATE), most(*POLE), most((1.8, 0.9, FLOOR_M), (2.0, 1.2, FLOOR_M))] == [100, 100, 0]
    clear = np.mgrid[-1.2:0.9:40j, -1.4:1.6:40j].reshape(2, -1).T
    assert set(mapper.cells(*clear[np.hypot(*clear.T) > 0.1])) == {0}
    assert set(grid.cells[0]) == {-1} and grid.cells.dtype == np.int8
    assert grid.origin[2] == pytest.approx(world_T_room[2, 3] + FLOOR_M, abs=0.03)


def test_the_floor_stays_free_where_its_height_drifts():
    mapper, hall = Mapping(), np.array([[-2.0, -1.2, FLOOR_M], [20.0, 1.2, 1.5]])
    for x in range(12):
        mapper.see(looking(position=(x, 0.0, 0.0)), room=hall, world_T_room=shifted(0.0, z=0.03 * x))
    assert set(mapper.cells(*np.mgrid[2:14:200j, -0.8:0.8:20j].reshape(2, -1).T)) == {0}
    assert 100 in mapper.cells((12.0, 1.18), (12.0, 1.22))


def test_space_over_furniture_that_a_low_camera_cannot_look_down_on_is_not_free():
    mapper = Mapping().see(looking(pitch=0.0, position=(0.0, 0.0, -0.6)), CRATE)
    assert mapper.cells((0.9, 0.0), (1.22, 0.0), (1.45, 0.0), (2.3, 0.0)) == [0, 100, -1, -1]


def test_a_step_down_is_an_obstacle():
    platform, hall = np.array([[-3.0, -3.0, -2.0], [3.0, 0.9, FLOOR_M]]), ROOM - [[0.0, 0.0, 0.2], [0.0, 0.0, 0.0]]
    hall[1, 1] = 1.5
    mapper = Mapping().look_around(platform, room=hall).see(looking(0.0, 0.6, (0.0, 1.0, 0.0)), platform, room=hall)
    assert mapper.cells((1.5, 0.5), (1.5, 1.2)) == [0, 100]


def test_a_table_is_not_taken_for_a_floor_that_is_out_of_sight():
    table = np.array([[1.0, -0.8, -0.35], [2.2, 0.8, -0.3]])
    deep = np.array([[-2.0, -1.6, -5.0], [3.6, 1.8, 1.5]])
    assert (
        Mapping().see(looking(0.0, 0.2), table, room=deep).see(looking(2.0), room=deep).occupancy().floor_point[2]
        < -1.0
    )


def test_depth_with_holes_and_values_that_are_no_depths_gives_the_same_map():
    mapper, frame, generator = Mapping(), photo(looking()), np.random.default_rng(0)
    for tick in range(3):
        junk = generator.choice(np.float32([0.0, np.nan, np.inf, -1.0]), frame.depth.shape)
        depth = np.where(generator.random(junk.shape) < 0.3, junk, frame.depth)
        show(mapper, replace(frame, depth=depth), tick * TICK_NS, looking(), is_keyframe=True)
    whole = Mapping().see(looking())
    assert mapper.errors_m().mean() < 0.003 and len(mapper.surfels()) > 0.9 * len(whole.surfels())
    assert len(mapper.voxels("free")) > 0.9 * len(whole.voxels("free"))
    assert not mapper.faults.drain()


def test_an_empty_map_has_valid_outputs_and_says_why_it_is_empty():
    mapper, frame = Mapping(replace(RIG, has_imu=False)), photo(looking())
    mapper.correct(Correction())
    assert set(mapper.occupancy().grid().cells.ravel()) == {-1}
    assert mapper.occupancy().bt().endswith(b"size 0\nres 0.05\ndata\n")
    assert PlyData.read(io.BytesIO(dense_ply(mapper.surfels(10))))["vertex"].count == 0
    for second in range(6):
        show(mapper, replace(frame, depth=1000.0 * frame.depth), second * 10**9, looking(), is_keyframe=True)
    assert [fault.code for fault in mapper.faults.drain()] == ["dense_empty"]


def test_large_voxels_still_have_free_space_and_walls():
    mapper = Mapping(settings=load_settings(None, ["dense.voxel_m=0.5"])).look_around()
    assert mapper.cells((1.2, 0.2), (-1.2, -0.7), (2.62, 0.2), (4.2, 0.2)) == [0, 0, 100, -1]


def test_a_band_of_heights_that_is_upside_down_is_refused():
    with pytest.raises(InputError, match=r"dense\.max_height_m.*above dense\.min_height_m"):
        load_settings(None, ["dense.min_height_m=2"])


@pytest.mark.parametrize("threads", [1, 3])
def test_the_merge_agrees_with_numpy(threads):
    clouds = random_clouds(7, 101)
    for ours, theirs in zip(
        *(vars(s).values() for s in (clouds.merged(threads=threads), merge_in_numpy(clouds))), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_octomaps_own_library_reads_every_voxel_and_writes_the_same_bytes(tmp_path):
    octomap, generator = pytest.importorskip("pyoctomap"), np.random.default_rng(0)
    alike = np.mgrid[-2:0, 4:6, 0:2].reshape(3, -1).T  # pruned to one node
    blocks = np.vstack([alike, [[0, 0, 0], [-1, -1, -1], [4095, -4096, 7], [3, 2, -90], [4096, 0, 0]]])
    states = generator.integers(0, 3, (len(blocks), 8, 8, 8))
    states[:8], states[8, :4, :4], states[9, 2:4, 2:6], states[11] = 1, 2, 1, 0
    free, occupied = (packed(states.reshape(-1, 512) == state) for state in (1, 2))
    (tmp_path / "ours.bt").write_bytes(bt_file(blocks, free, occupied, 0.05))
    theirs = octomap.OcTree(0.05)
    for layers, is_occupied in ((free, False), (occupied, True)):
        for voxel in voxel_coordinates(blocks[:-1], layers[:-1]):  # the last is beyond an OctoMap's reach
            theirs.updateNode((voxel + 0.5) * 0.05, is_occupied)
    theirs.writeBinary(str(tmp_path / "theirs.bt"))
    read = octomap.OcTree(1.0)
    assert read.readBinary(str(tmp_path / "ours.bt"))
    assert (read.getResolution(), read.size()) == (0.05, theirs.size())
    ours, wanted = ((tmp_path / name).read_bytes().split(b"\ndata\n", 1)[1] for name in ("ours.bt", "theirs.bt"))
    assert ours == wanted


def test_real_depth_of_a_desk_gives_its_top_at_the_height_of_a_desk(real):
    recording = open_recording(real("tum_fr1_rpy"), duration_s=1.5)
    mapper, truth = DenseMapper(replace(recording.rig, has_imu=True), Settings()), recording.truth
    for count, frame in enumerate(recording.stream()):
        world_T_camera = truth.world_T_body[abs(truth.stamps_ns - frame.stamp_ns).argmin()]
        show(mapper, frame, frame.stamp_ns, world_T_camera, count % 6 == 0)
    surfels = mapper.surfels()
    level = surfels.positions[surfels.normals[:, 2] > 0.95, 2]
    top = level[(level > 0.65) & (level < 0.9)]
    assert len(top) > 1000 and 0.72 < np.median(top) < 0.8
    assert np.mean(abs(top - np.median(top)) < 0.025) > 0.6, "the rest is what lies on it"
    assert surfels.colours.std(axis=0).min() > 40
