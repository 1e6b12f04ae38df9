"""Tables: the unit and order of their stamps, and long ones, which are read in blocks."""

import sys
import tracemalloc

import numpy as np
import pytest

from plumb_vio.errors import InputError
from plumb_vio.recordings import open_recording, plain_rows, tables
from plumb_vio.recordings.asl import read_imu
from plumb_vio.recordings.imu_tables import read_imu_halves
from plumb_vio.recordings.stamps import CAMERA_RATE, sorting_order
from plumb_vio.recordings.tables import read_stamp_list
from saved_forms import ANY_TEXT, TABLES
from tiny_recordings import RIG, START_NS, contents, tiny_stream, write

HEADING = "#timestamp,gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z\n"


@pytest.fixture(autouse=True)
def every_table_is_long(monkeypatch):
    monkeypatch.setattr(tables, "_LONG_TABLE_BYTES", 0)


def long_table(rows, stamp=str):
    stamps_ns = START_NS + 1_000_000 * np.arange(rows)
    numbers = np.random.default_rng(0).normal(size=(rows, 6))
    lines = [",".join((stamp(t), *map(repr, row))) for t, row in zip(stamps_ns.tolist(), numbers.tolist(), strict=True)]
    return stamps_ns, numbers, lines


def assert_reads_as(path, stamps_ns, numbers):
    samples = read_imu(path)
    np.testing.assert_array_equal(samples.stamps_ns, stamps_ns)
    np.testing.assert_array_equal(np.c_[samples.gyro, samples.accel], numbers)


@pytest.mark.parametrize("way", ANY_TEXT | TABLES)
def test_a_table_of_several_blocks_is_read_exactly_however_it_was_saved(tmp_path, way):
    stamps_ns, numbers, lines = long_table(2500, lambda t: f"{t // 10**9}.{t % 10**9:09d}")
    (tmp_path / "imu.csv").write_bytes((ANY_TEXT | TABLES)[way](HEADING + "\n".join(lines) + "\n"))
    assert_reads_as(tmp_path / "imu.csv", stamps_ns, numbers)


def test_a_long_table_is_read_without_arrow_too(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, plain_rows.__name__, None)
    stamps_ns, numbers, lines = long_table(2500)
    (tmp_path / "imu.csv").write_text(HEADING + "\n".join(lines))
    assert_reads_as(tmp_path / "imu.csv", stamps_ns, numbers)


def test_a_long_table_takes_the_quick_way_and_little_memory(tmp_path, monkeypatch):
    stamps_ns, numbers, lines = long_table(60_000)
    (tmp_path / "imu.csv").write_text(HEADING + "\n".join(lines) + "\n")
    blocks, read = [], plain_rows.read_plain_rows
    monkeypatch.setattr(plain_rows, "read_plain_rows", lambda *given: blocks.append(read(*given)) or blocks[-1])
    tracemalloc.start()
    assert_reads_as(tmp_path / "imu.csv", stamps_ns, numbers)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(len(block[0]) for block in blocks) > 58_000
    assert peak < 3 * (tmp_path / "imu.csv").stat().st_size


@pytest.mark.parametrize(
    ("row", "message"), [("1,2,3", "3 columns"), ("-5,0,0,0,0,0,0", "'-5' is no"), ("1,0,,0,0,0,0", "could")]
)
def test_a_bad_row_far_down_is_named(tmp_path, row, message):
    lines = long_table(12_000)[2]
    lines[11_000] = row
    (tmp_path / "imu.csv").write_text(HEADING + "\n".join(lines) + "\n")
    with pytest.raises(InputError, match=f"line 11002: {message}"):
        read_imu(tmp_path / "imu.csv")


def test_a_bad_first_row_of_a_narrow_table_is_not_taken_for_its_heading(tmp_path):
    (tmp_path / "gyro.csv").write_text("time,z,y,x\nn/a,1,2,3\n1.005,1,2,3\n")
    with pytest.raises(InputError, match="line 2"):
        read_imu_halves(tmp_path / "gyro.csv", tmp_path / "gyro.csv")


@pytest.mark.parametrize("unit_ns", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("start_ns", [0, 7 * 10**12, 1_700_000_000 * 10**9])
def test_the_unit_of_stamps_is_told_by_their_steps(tmp_path, unit_ns, start_ns):
    for step_ns in (4_000_000, 50_000_000, 1_000_000_000):
        stamps_ns = [start_ns + step_ns * index for index in range(30)]
        places = len(str(unit_ns)) - 1
        cells = [f"{t // unit_ns}.{t % unit_ns:0{places}d}".rstrip("0").rstrip(".") or "0" for t in stamps_ns]
        (tmp_path / "times.txt").write_text("\n".join(cells))
        assert read_stamp_list(tmp_path / "times.txt", CAMERA_RATE).stamps_ns.tolist() == stamps_ns


def test_microseconds_in_an_asl_folder_are_read_as_such_and_said(tmp_path):
    root = write(tmp_path, "mav0", tiny_stream(5, RIG.without_imu()), RIG.without_imu())
    for table in root.glob("*/data.csv"):
        heading, *rows = table.read_text().splitlines()
        table.write_text("\n".join([heading, *(row[:16] + row[19:] for row in rows)]))
    recording = open_recording(root)
    assert np.diff([frame.stamp_ns for frame in recording.stream()]).tolist() == [50_000_000] * 4
    assert "microseconds" in str(recording.faults[0])


@pytest.mark.parametrize("sensor", ["cam0", "imu0"])
@pytest.mark.parametrize("how", ["shuffled", "reversed", "halves exchanged", "two rows exchanged"])
def test_shuffled_rows_are_sorted_and_said(tmp_path, sensor, how):
    root = write(tmp_path, "mav0", tiny_stream(12))
    heading, *rows = (root / sensor / "data.csv").read_text().splitlines()
    rows = {
        "shuffled": np.random.default_rng(0).permutation(rows).tolist(),
        "reversed": rows[::-1],
        "halves exchanged": rows[6:] + rows[:6],
        "two rows exchanged": [*rows[:4], rows[5], rows[4], *rows[6:]],
    }[how]
    (root / sensor / "data.csv").write_text("\n".join([heading, *rows]))
    recording = open_recording(root)
    assert contents(recording.stream()) == contents(tiny_stream(12))
    assert [fault.code for fault in recording.faults] == ["rows_shuffled"] and sensor in recording.faults[0].message


@pytest.mark.parametrize("seed", range(5))
def test_a_clock_that_jumps_back_is_not_taken_for_shuffled_rows(seed):
    generator = np.random.default_rng(seed)
    for jump_ns in (102_000_000, 3_002_000_000, 10**12):
        stamps_ns = START_NS + 5_000_000 * np.arange(2000) + generator.integers(0, 200_000, 2000)
        stamps_ns[generator.integers(700, 1300) :] -= jump_ns
        assert sorting_order(stamps_ns) is None
