"""The output folder holds one run at a time, and nothing that a user saved there is lost."""

import csv
import errno
import json
import tempfile
from dataclasses import replace

import numpy as np
import pytest

from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.cli import main
from plumb_vio.errors import InputError, NoPoseError
from plumb_vio.mapping.map_file import MAGIC
from plumb_vio.outputs import folder
from plumb_vio.outputs.collecting import collecting
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import write_tum
from plumb_vio.records import Status
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import from_flat
from tiny_recordings import RIG, assert_same_rig, tiny_stream, write
from tiny_results import RECORDING, SURFELS, TRUTH, fill, state


def run_into(out, saved_map=b"", dense=False, rig=RIG, recording=None, settings=None):
    with collecting(out, rig, settings or Settings(), recording) as collector:
        fill(collector)
        if dense:
            collector.add_dense(SURFELS, b"tree")
        if saved_map:
            collector.add_saved_map(MAGIC + saved_map)


def files(out):
    return {path.name: path.read_bytes() for path in out.iterdir() if path.is_file()}


def test_each_run_keeps_the_maps_of_those_before_it_and_removes_their_other_files(tmp_path):
    run_into(tmp_path, b"first", dense=True)
    run_into(tmp_path, b"second")
    run_into(tmp_path)
    maps = {name: data for name, data in files(tmp_path).items() if name.endswith(".plumb")}
    assert maps == {"earlier-map.plumb": MAGIC + b"first", "earlier-map-2.plumb": MAGIC + b"second"}
    assert not {"dense.ply", "occupancy.bt"} & files(tmp_path).keys()


@pytest.mark.parametrize(
    ("extend", "given", "left"), [(True, b"new", b"new"), (False, b"new", b"old"), (True, b"", b"old")]
)
def test_the_loaded_map_is_replaced_only_by_its_extension(tmp_path, extend, given, left):
    (tmp_path / "map.plumb").write_bytes(MAGIC + b"old")
    settings = from_flat({"map.load": f"{tmp_path}/../{tmp_path.name}/map.plumb", "map.extend": extend})
    run_into(tmp_path, given, settings=settings)
    assert (tmp_path / "map.plumb").read_bytes() == MAGIC + left
    assert MAGIC + b"old" in files(tmp_path).values()


@pytest.mark.parametrize("after_a_run", [False, True])
def test_a_foreign_file_that_the_run_does_not_write_stays(tmp_path, after_a_run):
    if after_a_run:
        run_into(tmp_path, dense=True)
    (tmp_path / "dense.ply").write_text("ply\nformat ascii 1.0\ncomment a laser scan\n")
    (tmp_path / "surface.ply").mkdir()
    run_into(tmp_path)
    assert "a laser scan" in (tmp_path / "dense.ply").read_text() and (tmp_path / "surface.ply").is_dir()


@pytest.mark.parametrize(
    "name", ["trajectory.tum", "mesh.ply", "summary.json", "report.html", "map.plumb", "dense.ply"]
)
@pytest.mark.parametrize("is_folder", [False, True])
def test_a_foreign_file_that_is_in_the_way_stops_the_run_before_it_starts(tmp_path, name, is_folder):
    mine = tmp_path / name / "mine" if is_folder else tmp_path / name
    mine.parent.mkdir(exist_ok=True)
    mine.write_text("mine")
    with pytest.raises(InputError, match=name), collecting(tmp_path, RIG.rgbd(), Settings()):
        pytest.fail("the run started")
    assert mine.read_text() == "mine"


def test_a_file_that_appears_during_the_run_is_set_aside(tmp_path):
    with collecting(tmp_path, RIG, Settings()) as collector:
        fill(collector)
        (tmp_path / "mesh.ply").write_text("mine")
    assert (tmp_path / "earlier-mesh.ply").read_text() == "mine"


@pytest.mark.parametrize("source", ["calibration.yaml", "."])
def test_the_calibration_that_was_given_is_not_overwritten(tmp_path, source):
    run_into(tmp_path)
    given = (tmp_path / "calibration.yaml").read_bytes()
    refined = replace(RIG, time_shift_s=0.01)
    run_into(tmp_path, rig=refined, recording=replace(RECORDING, calibrations=(str(tmp_path / source),)))
    assert (tmp_path / "calibration.yaml").read_bytes() == given
    assert_same_rig(load_calibration([tmp_path / "refined-calibration.yaml"]).rig(), refined)


@pytest.mark.parametrize("form", ["mcap", "asl"])
def test_a_run_into_its_own_recording_does_not_change_later_runs(tmp_path, form):
    path = write(tmp_path, form, tiny_stream(3))
    own = files(path)
    for _ in range(2):
        mono = open_recording(path, cameras="mono")
        run_into(path, rig=replace(mono.rig, time_shift_s=0.01), recording=mono)
    assert_same_rig(open_recording(path).rig, RIG)
    assert own.items() <= files(path).items()


def test_a_refined_calibration_in_a_bag_is_used_only_when_asked_for(tmp_path, capsys):
    bag = write(tmp_path, "mcap", tiny_stream(3))
    (bag / "calibration.yaml").unlink()
    run_into(bag, rig=RIG.mono())
    assert open_recording(bag).rig.is_stereo
    assert not open_recording(bag, [bag / "calibration.yaml"]).rig.is_stereo
    (bag / "imu.yaml").write_text("imu0:" + kalibr_text(RIG).partition("imu0:")[2])
    run_into(tmp_path / "out", recording=open_recording(bag))
    sources = json.loads((tmp_path / "out" / "summary.json").read_text())["calibration_sources"]
    assert sources["cameras"] == "the driver's CameraInfo" and sources["imu_noise"] == str(bag / "imu.yaml")
    assert "lenses: the driver" in (tmp_path / "out" / "report.html").read_text()
    main(["check", str(bag)])
    said = capsys.readouterr().out
    assert "camera-IMU transform: the driver's /tf_static" in said and "which an earlier run wrote" in said


def test_the_files_of_the_first_release_are_known_for_ours(tmp_path):
    run_into(tmp_path, dense=True, rig=RIG.mono())
    summary = json.loads((tmp_path / "summary.json").read_text())
    del summary["files"], summary["earlier_files"]
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    (tmp_path / "calibration.yaml").write_text(kalibr_text(RIG.mono()))
    run_into(tmp_path)
    assert "dense.ply" not in files(tmp_path)
    assert load_calibration([tmp_path / "calibration.yaml"]).rig().is_stereo


@pytest.mark.parametrize("ending", [KeyboardInterrupt, InputError, NoPoseError])
def test_a_run_without_a_pose_leaves_the_earlier_one_whole(tmp_path, capsys, ending):
    out = tmp_path / "out"
    run_into(out, b"first")
    before = files(out)
    with pytest.raises(ending), collecting(out, RIG.mono().without_imu(), Settings()) as collector:
        collector.add_saved_map(MAGIC)
        if ending is not NoPoseError:
            raise ending
    assert {name: data for name, data in files(out).items() if not name.startswith("failed-")} == before
    write_tum(tmp_path / "truth.tum", TRUTH)
    assert main(["evaluate", str(out), str(tmp_path / "truth.tum")]) == 0
    said = capsys.readouterr()
    assert "up to scale" not in said.out and ("gave no pose" in said.err) == (ending is NoPoseError)
    run_into(out, b"first")
    assert files(out).keys() == before.keys()


def test_a_full_disk_leaves_the_earlier_run_whole(tmp_path, monkeypatch):
    def write_until_full(path, content):
        if path.name == "mesh.ply":
            raise OSError(errno.ENOSPC, "No space left on device")
        path.write_bytes(content)

    run_into(tmp_path, b"first", dense=True)
    before = files(tmp_path)
    monkeypatch.setattr(folder, "write_durably", write_until_full)
    with pytest.raises(InputError, match="No space left"):
        run_into(tmp_path, b"second", rig=RIG.mono())
    assert files(tmp_path) == before and len(list(tmp_path.iterdir())) == len(before)


def test_no_temporary_folder_is_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    run_into(tmp_path / "out", b"first")
    assert files(tmp_path / "out")["map.plumb"] == MAGIC + b"first"


def test_poses_that_were_not_estimated_are_marked_and_counted_apart(tmp_path, capsys):
    statuses = [Status.TRACKING, Status.COASTING, Status.LOST, Status.LOST]
    with collecting(tmp_path, RIG, Settings()) as collector:
        for index, status in enumerate(statuses):
            known = replace(state(index), velocity=np.array([1.0, 2, 3]), gyro_bias=np.array([0.1, 0.2, 0.3]))
            collector.add_state(replace(known, status=status, covariance=np.diag(np.arange(15.0) ** 2)))
    with (tmp_path / "states.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["tracking", "coasting", "lost", "lost"]
    assert [int(row["stamp_ns"]) for row in rows] == TRUTH.stamps_ns[:4].tolist()
    poses = [[float(row[key]) for key in ("x", "y", "z", "qx", "qy", "qz", "qw")] for row in rows]
    np.testing.assert_array_equal(poses, np.loadtxt(tmp_path / "odometry.tum")[:, 1:])
    assert [float(rows[0][key]) for key in ("vy", "gyro_bias_z", "sigma_x", "sigma_z", "sigma_rz")] == [2, 0.3, 3, 5, 2]
    assert json.loads((tmp_path / "summary.json").read_text())["poses_not_estimated"] == 2
    assert "2 of them were not estimated" in capsys.readouterr().out
