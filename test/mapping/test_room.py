"""The room in a saved map: its dense map on later days, its files, and the format that holds it."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from plyfile import PlyData
from test_dense import CRATE, FLOOR_M, RIG, ROOM, Mapping, count_in, looking, shifted

from plumb_vio import map_format
from plumb_vio.cli import main
from plumb_vio.errors import InputError
from plumb_vio.mapping.room import read_room
from plumb_vio.records import Correction
from plumb_vio.settings import Settings

DATA = Path(__file__).parents[1] / "data"
# Two seconds of the simulator's walk, with depth. Never make it again: it stands for users' maps.
VERSION_2 = DATA / "version_2.plumb"
ELSEWHERE = shifted(4.0, -3.0, 0.5, yaw=1.0)
LOCATED = Correction(np.zeros(1, np.int64), np.linalg.inv(ELSEWHERE)[None], 1, is_located=True)
BOX = CRATE - (2.8, 0.0, 0.0)
ON_CRATE, ON_BOX, ON_FLOOR = (1.22, 0.0), (-1.22, 0.0), (0.8, 0.8)


def save(mapper, path):
    places = map_format.part(map_format.read(DATA / "version_1.plumb").tables)
    path.write_bytes(map_format.assemble([places, mapper.map_part()]))
    return path


def loading(path, **dense):
    return Mapping(RIG, Settings(map={"load": str(path)}, dense=dense))


@pytest.fixture(scope="module")
def monday(tmp_path_factory):
    mapper = Mapping().look_around(CRATE)
    return mapper, save(mapper, tmp_path_factory.mktemp("maps") / "map.plumb")


def test_the_saved_grid_is_there_at_once_and_a_robot_that_is_not_located_leaves_it_alone(monday):
    mapper = loading(monday[1])
    for _ in range(2):
        assert (mapper.occupancy().grid().cells != monday[0].occupancy().grid().cells).mean() < 0.001
        assert len(mapper.surfels()) == len(monday[0].surfels()) and mapper.map_part() == b""
        mapper.see(looking(), world_T_room=ELSEWHERE)
    mapper.finish()
    assert mapper.errors_m(np.linalg.inv(ELSEWHERE)).max() < 0.05, "a run's files are in the frame of its poses"
    assert mapper.map_part() == b""


def test_the_next_day_clears_what_has_gone_adds_what_has_come_and_makes_no_double_walls(monday):
    mapper = loading(monday[1]).see(looking(np.pi / 2), world_T_room=ELSEWHERE)
    mapper.correct(LOCATED)
    assert mapper.cells(ON_CRATE, ON_BOX, ON_FLOOR) == [100, 0, 0]
    assert len(mapper.surfels()) < 1.03 * len(monday[0].surfels())
    mapper.look_around(BOX, world_T_room=ELSEWHERE, times=5)
    assert mapper.cells(ON_CRATE, ON_BOX, ON_FLOOR) == [0, 100, 0]


@pytest.mark.parametrize("state", [{"is_mapping": False}, {"is_located": False}])
def test_the_saved_room_is_not_changed_while_only_localizing_or_when_lost(monday, state):
    mapper = loading(monday[1])
    mapper.correct(LOCATED)
    mapper.correct(replace(LOCATED, **state))
    assert mapper.look_around(BOX, world_T_room=ELSEWHERE, times=5).cells(ON_CRATE, ON_BOX) == [100, 0]


def test_a_room_that_is_seen_daily_levels_off(monday, tmp_path):
    path, sizes = monday[1], []
    for day in range(4):
        mapper = loading(path)
        mapper.correct(LOCATED)
        for yaw in np.arange(8) * np.pi / 4 + 0.2 * day:
            mapper.see(looking(yaw), CRATE, world_T_room=ELSEWHERE @ shifted(0.01 * (-1) ** day))
        sizes.append((path := save(mapper, tmp_path / "map.plumb")).stat().st_size)
    assert sizes[-1] < 1.03 * sizes[-2] and sizes[-1] < 1.3 * sizes[0]


@pytest.mark.parametrize("voxel_m", [0.03, 0.1])
def test_a_map_can_be_loaded_with_another_size_of_voxel(monday, voxel_m):
    mapper = loading(monday[1], voxel_m=voxel_m)
    free = mapper.voxels("free")
    assert len(free) * voxel_m**3 == pytest.approx(len(monday[0].voxels("free")) * 0.05**3, rel=0.06)
    assert count_in(ROOM, free, 0.06) == len(free)


def test_export_writes_the_grid_as_nav2_reads_it_and_overwrites_nothing(monday, tmp_path, capsys):
    command = ["export", str(monday[1]), "--out", str(tmp_path)]
    assert main(command) == 0 and main(command) == 0
    about = yaml.safe_load((tmp_path / "occupancy.yaml").read_text())
    image = cv2.imread(str(tmp_path / about["image"]), cv2.IMREAD_UNCHANGED)
    columns, rows = (
        (np.array([ON_CRATE, ON_FLOOR, (0.0, 1.83), (0.0, -1.9)]) - about["origin"][:2]) // about["resolution"]
    ).T
    shades = image[len(image) - 1 - rows.astype(int), columns.astype(int)]
    assert shades.tolist() == [0, 254, 0, 205]
    assert 1 - 254 / 255 < about["free_thresh"] < 1 - 205 / 255 < about["occupied_thresh"]
    assert PlyData.read(tmp_path / "surface.ply")["vertex"]["z"].min() == pytest.approx(FLOOR_M, abs=0.03)
    (tmp_path / "occupancy.pgm").write_bytes(b"edited")
    assert main(command) == 2 and "would overwrite" in capsys.readouterr().err
    assert (tmp_path / "occupancy.pgm").read_bytes() == b"edited"


def test_export_says_that_a_map_of_version_1_has_no_grid(tmp_path, capsys):
    assert main(["export", str(DATA / "version_1.plumb"), "--out", str(tmp_path)]) == 0
    assert "no occupancy grid" in capsys.readouterr().out and [p.name for p in tmp_path.iterdir()] == ["landmarks.ply"]


def test_a_map_of_version_2_opens_whole():
    room = read_room(VERSION_2)
    assert (len(room.surfels), len(room.mesh.triangles), len(room.planes.ids), len(room.landmarks.points)) == (
        15808,
        390,
        2,
        301,
    )
    wall = np.array([-0.9912, -0.1324, -0.0015, -4.3141])
    assert room.planes.planes[room.planes.areas_m2.argmax()] == pytest.approx(wall, abs=1e-3)
    heights_m = room.surfels.positions @ wall[:3] - wall[3]
    assert (np.abs(heights_m) < 0.03).mean() > 0.15, "the dense map and the planes are in one frame"
    cells = room.occupancy.grid().cells
    assert ((cells == 0).sum(), (cells == 100).sum()) == pytest.approx((2853, 1480), rel=0.05)


def test_parts_that_a_run_does_not_give_are_carried_over():
    before = map_format.read(VERSION_2)
    places = map_format.part({tag: before.tables[tag] for tag in (*map_format.PLACES, b"USES")})
    assert map_format.assemble([places, b""], before) == before.data


@pytest.mark.parametrize(
    ("tag", "field", "value", "says"),
    [
        (b"SURF", "position", np.inf, "not finite"),
        (b"SURF", "radius_m", 500.0, "surfel is impossible"),
        (b"SURF", "normal", 0.0, "surfel is impossible"),
        (b"GRID", "voxel_m", 0.0, "voxels are impossible"),
        (b"FREE", "block", -(2**31), "voxels are impossible"),
        (b"FACE", "vertices", 10**6, "does not hold"),
        (b"FACE", "plane", 999, "does not hold"),
        (b"PLAN", "plane", 0.0, "plane or vertex is impossible"),
        (b"FREE", None, None, "table is missing"),
    ],
)
def test_a_damaged_room_is_refused(tmp_path, tag, field, value, says):
    tables = {name: rows.copy() for name, rows in map_format.read(VERSION_2).tables.items()}
    if field:
        tables[tag][field][0] = value
    else:
        del tables[tag]
    (tmp_path / "map.plumb").write_bytes(map_format.assemble([map_format.part(tables)]))
    with pytest.raises(InputError, match=says):
        read_room(tmp_path / "map.plumb")
