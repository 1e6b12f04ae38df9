"""map.plumb: what must open for ever, and what must not open at all."""

import os
import struct
import zlib
from pathlib import Path

import cv2
import numpy as np
import pytest

from plumb_vio.calibration.presets import EUROC
from plumb_vio.errors import InputError
from plumb_vio.mapping import map_file
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.mapping.places import query
from plumb_vio.mapping.places.recognition import PlaceRecognizer
from plumb_vio.records import Frame
from plumb_vio.settings import Settings
from plumb_vio.tracking.tracker import Tracker

# Two seconds of the simulator's walk, and a later image of it. Never make these again: they stand for users' maps.
VERSION_1 = Path(__file__).parents[1] / "data" / "version_1.plumb"
IMAGE, TAKEN_AT = VERSION_1.with_suffix(".jpg"), [1.085, 1.195, -0.134]
DATA, RIG = VERSION_1.read_bytes(), EUROC.rig()


def chunks_of(data):
    """As docs/maps.md describes the file."""
    chunks, start = {}, 12
    while start < len(data):
        tag, size = struct.unpack_from("<4sQ", data, start)
        chunks[tag], start = data[start + 12 : start + 12 + size], start + 16 + size
    return chunks


def file_of(chunks):
    bodies = (
        struct.pack("<4sQ", tag, len(content)) + content for tag, content in chunks.items() if content is not None
    )
    return DATA[:12] + b"".join(body + struct.pack("<I", zlib.crc32(body)) for body in bodies)


def changed(tag, at, new):
    chunks = chunks_of(DATA)
    return file_of(chunks | {tag: chunks[tag][:at] + new + chunks[tag][at + len(new) :]})


@pytest.fixture
def read(tmp_path):
    def of_bytes(data, rig=RIG):
        (tmp_path / "map.plumb").write_bytes(data)
        return map_file.read(tmp_path / "map.plumb", rig)

    return of_bytes


def test_a_map_of_version_1_locates_an_image_by_corners_and_lines():
    atlas, image = map_file.atlas_of(map_file.read(VERSION_1, RIG)), cv2.imread(str(IMAGE), cv2.IMREAD_GRAYSCALE)
    features = Tracker(RIG.mono(), Settings()).track(Frame(0, image))
    tracked = query.of_tracks(RIG.mono(), levels := query.pyramid(image), features)
    full = tracked + query.of_other_corners(RIG.cameras[0], levels, tracked, None)
    location = next(PlaceRecognizer(atlas, len(atlas.views), np.zeros(0, np.int64)).recognize(full))
    assert location.pose[:3, 3] == pytest.approx(TAKEN_AT, abs=0.02)
    lines = full.is_line[location.features]
    assert lines.sum() >= 8 and (~lines).sum() >= 30


def test_a_map_is_saved_again_as_it_was_loaded(read):
    before = read(DATA)
    after = read(map_file.encode(map_file.atlas_of(before)))
    for tag, table in before.tables.items():
        for name in table.dtype.names:
            assert np.array_equal(after.tables[tag][name], table[name]) or name == "quaternion"
    assert after.tables[b"VIEW"]["quaternion"] == pytest.approx(before.tables[b"VIEW"]["quaternion"], abs=1e-12)


def test_a_chunk_that_a_later_release_added_is_passed_over(read):
    assert len(read(file_of({b"note": b"kitchen", **chunks_of(DATA)})).tables[b"VIEW"]) == 6


def test_a_map_cut_off_anywhere_says_so(read):
    for size in (*range(40), *range(40, len(DATA), 997), *range(len(DATA) - 20, len(DATA))):
        with pytest.raises(InputError, match="cut off"):
            read(DATA[:size])


def test_no_changed_bit_goes_unnoticed(read):
    for bit in (*range(8 * 48), *np.random.default_rng(0).integers(8 * len(DATA), size=200)):
        data = bytearray(DATA)
        data[bit // 8] ^= 1 << bit % 8
        with pytest.raises(InputError):
            read(data)


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (IMAGE.read_bytes(), "not a map of Plumb VIO"),
        (DATA[:8] + struct.pack("<I", 3) + b"anything", "version 3.*Install a newer"),
        (DATA.replace(b"\r\n", b"\n"), "as if it were text"),
        (DATA + DATA, "more follows its end"),
        (file_of(chunks_of(DATA) | {b"SEEN": None}), "table is missing"),
        (file_of(chunks_of(DATA) | {b"LOOK": b"short"}), "LOOK is malformed"),
        (file_of(chunks_of(DATA) | {b"LOOK": b""}), "differ in length"),
        (changed(b"VIEW", 0, struct.pack("<d", np.nan)), "not finite"),
        (changed(b"VIEW", 24, bytes(32)), "rotation"),
        (changed(b"MARK", 2, struct.pack("<I", 6)), "does not hold"),
        (changed(b"SEEN", 0, struct.pack("<I", 2**32 - 1)), "does not hold"),
        (changed(b"INFO", 0, b"\0"), "no true scale"),
        (LoopCloser(RIG, Settings()).map_bytes(), "nothing in it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_used_is_refused_with_the_reason(read, data, says):
    with pytest.raises(InputError, match=f"map.plumb .*{says}"):
        read(data)


def test_a_failure_while_saving_leaves_the_earlier_map_whole(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "map.plumb").write_bytes(DATA)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match="No space left"):
        LoopCloser(RIG, Settings()).save(path)
    assert path.read_bytes() == DATA and list(tmp_path.iterdir()) == [path]
