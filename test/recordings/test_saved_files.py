"""Files as people save them give the clean file's result, and damaged ones only results or clear errors."""

import zipfile
from contextlib import suppress

import numpy as np
import pytest

from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import InputError
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.asl import read_imu
from plumb_vio.recordings.trajectory import read_trajectory, write_tum
from plumb_vio.recordings.writers import write_asl, write_bag
from plumb_vio.settings.loading import load_settings
from saved_forms import ANY_TEXT, TABLES, damaged
from tiny_recordings import RIG, START_NS, assert_same_rig, contents, tiny_stream, tiny_truth, write_tum_folder

RGBD = RIG.rgbd().without_imu()


@pytest.fixture
def folder(tmp_path):
    write_asl(tmp_path / "flight", RIG, tiny_stream(3), tiny_truth())
    return tmp_path / "flight"


@pytest.mark.parametrize("way", ANY_TEXT | TABLES)
def test_a_folder_saved_another_way_reads_the_same(folder, way):
    for path in [*folder.rglob("*.csv"), *(folder.rglob("*.yaml") if way in ANY_TEXT else ())]:
        path.write_bytes((ANY_TEXT | TABLES)[way](path.read_text()))
    recording = open_recording(folder)
    assert contents(recording.stream()) == contents(tiny_stream(3))
    assert_same_rig(recording.rig, RIG)
    np.testing.assert_allclose(recording.truth.world_T_body, tiny_truth().world_T_body, atol=1e-12)


@pytest.mark.parametrize("way", ANY_TEXT)
def test_a_tum_file_keeps_its_nanoseconds(tmp_path, way):
    path = tmp_path / "poses.tum"
    write_tum(path, tiny_truth())
    assert path.read_text().startswith("1403636579.763555584 ")
    path.write_bytes(ANY_TEXT[way](path.read_text()))
    np.testing.assert_array_equal(read_trajectory(path).stamps_ns, tiny_truth().stamps_ns)
    np.testing.assert_allclose(read_trajectory(path).world_T_body, tiny_truth().world_T_body, atol=1e-8)


@pytest.mark.parametrize("way", ANY_TEXT)
def test_a_tum_folder_saved_another_way_reads_the_same(tmp_path, way):
    expected = contents(open_recording(write_tum_folder(tmp_path, tiny_stream(3, RGBD))).stream())
    for path in tmp_path.glob("*.txt"):
        path.write_bytes(ANY_TEXT[way](path.read_text().replace("rgb/", "rgb\\")))
    assert contents(open_recording(tmp_path).stream()) == expected


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1.40364E+18,0,0,0,0,0,9.8", "line 2: the stamp 1.40364E.18 was rounded"),
        ("#VALUE!,0,0,0,0,0,9.8", "line 2: '#VALUE!' is no time stamp"),
        (f"{START_NS},0,n/a,0,0,0,9.8", "line 2: .*'n/a'"),
        (f"{START_NS},0,0,0", "line 2: 4 columns, not 7"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    (tmp_path / "imu.csv").write_text(f"#heading\n{row}\n{START_NS + 1},0,0,0,0,0,9.8\n")
    with pytest.raises(InputError, match=message):
        read_imu(tmp_path / "imu.csv")


def test_yaml_runs_no_code_and_cannot_explode(tmp_path):
    nested = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]\n" for k in range(40))
    texts = {
        f"cam0: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']": "constructor",
        nested + "cam0: {T_cam_imu: *a40}": "T_cam_imu",
        "[" * 5000: "not valid YAML",
        "#" * 2**21: "limit of 1 MB",
    }
    for text, message in texts.items():
        (tmp_path / "rig.yaml").write_text(text)
        with pytest.raises(InputError, match=message):
            load_calibration([tmp_path / "rig.yaml"]).rig()
    assert not (tmp_path / "made").exists()


def fuzz(paths, read, rounds):
    """Damages one file at a time. Anything but a result or an InputError fails, and some of each must come."""
    generator, refused = np.random.default_rng(7), 0
    for index in range(rounds):
        path = paths[index % len(paths)]
        sound = path.read_bytes()
        path.write_bytes(damaged(sound, generator))
        refused += 1
        with suppress(InputError):
            read()
            refused -= 1
        path.write_bytes(sound)
    assert 0 < refused < rounds


def test_fuzzed_calibrations_and_settings(tmp_path):
    def read():
        rig = load_calibration([tmp_path / "rig.yaml"]).rig()
        assert np.isfinite(rig.body_T_cameras).all() and np.isfinite(rig.cameras[-1].lens).all()

    (tmp_path / "rig.yaml").write_text(kalibr_text(RIG))
    fuzz([tmp_path / "rig.yaml"], read, 300)
    (tmp_path / "settings.yaml").write_text("tracker:\n  max_points: 150\nlines: {enabled: no}\nsmoother.delay: 0\n")
    fuzz([tmp_path / "settings.yaml"], lambda: load_settings(tmp_path / "settings.yaml"), 200)


def timeless_zip(folder):
    """The same bytes in every run, so that the seed alone decides the damage. Like EuRoC's, it has a part not read."""
    files = {str(file.relative_to(folder)): file.read_bytes() for file in sorted(folder.rglob("*")) if file.is_file()}
    files["mav0/pointcloud0/data.ply"] = np.random.default_rng(0).bytes(sum(map(len, files.values())))
    with zipfile.ZipFile(folder.with_suffix(".zip"), "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return folder.with_suffix(".zip")


@pytest.mark.parametrize("form", ["asl", "zip", "ros1", "sqlite3", "mcap"])
def test_fuzzed_recordings(folder, form):
    path = folder.with_name("flight.bag" if form == "ros1" else "bag")
    if form in ("asl", "zip"):
        path = folder if form == "asl" else timeless_zip(folder)
    else:
        write_bag(path, RIG, tiny_stream(3), tiny_truth(), form)
    files = [path] if path.is_file() else sorted(file for file in path.rglob("*") if file.is_file())
    fuzz(files, lambda: list(open_recording(path).stream()), 120)


@pytest.mark.parametrize("form", ["tum", "asl", "raw", "compressed"])
def test_fuzzed_depth(tmp_path, form):
    def read():
        for frame in open_recording(path).stream():
            assert frame.depth is None or (frame.depth.shape == frame.left.shape and (frame.depth >= 0.0).all())

    path, frames = tmp_path / "desk", tiny_stream(2, RGBD)
    if form == "tum":
        write_tum_folder(path, frames)
    elif form == "asl":
        write_asl(path, RGBD, frames)
    else:
        write_bag(path, RGBD, frames, None, "ros1", "d435i", form == "compressed")
    fuzz([path] if path.is_file() else sorted(file for file in path.rglob("*") if file.is_file()), read, 100)
