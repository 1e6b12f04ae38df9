"""Saving a map costs no earlier map and no other file."""

import pytest

from plumb_vio.errors import InputError
from plumb_vio.mapping.map_file import MAGIC
from plumb_vio.outputs.saved_map import save_map


def contents(folder):
    return {path.name: path.read_bytes().removeprefix(MAGIC) for path in folder.iterdir()}


def test_every_earlier_map_is_kept_once(tmp_path):
    kept = [save_map(tmp_path / "map.plumb", MAGIC + data) for data in (b"a", b"a", b"b", b"a", b"c")]
    assert [path and path.name for path in kept] == [
        None,
        None,
        "earlier-map.plumb",
        "earlier-map-2.plumb",
        "earlier-map.plumb",
    ]
    assert contents(tmp_path) == {"map.plumb": b"c", "earlier-map.plumb": b"a", "earlier-map-2.plumb": b"b"}


def test_a_run_replaces_its_own_earlier_state(tmp_path):
    save_map(tmp_path / "hall.plumb", MAGIC + b"a")
    save_map(tmp_path / "hall.plumb", MAGIC + b"b", keep_earlier=False)
    assert contents(tmp_path) == {"hall.plumb": b"b"}


@pytest.mark.parametrize("keep_earlier", [True, False])
def test_a_file_that_is_no_map_is_never_overwritten(tmp_path, keep_earlier):
    (tmp_path / "data.csv").write_bytes(b"1,2,3")
    with pytest.raises(InputError, match=r"data\.csv, which is not a map"):
        save_map(tmp_path / "data.csv", MAGIC, keep_earlier)
    assert contents(tmp_path) == {"data.csv": b"1,2,3"}
