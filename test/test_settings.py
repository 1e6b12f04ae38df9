"""One tree of settings behind files, `--set`, ROS parameters and the reference page."""

from pathlib import Path

import pytest

from plumb_vio.errors import InputError
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import entries, flatten, from_flat, load_settings
from plumb_vio.settings.reference import reference_page


@pytest.mark.parametrize(
    "text",
    [
        "tracker:\n  max_points: 150\nsmoother:\n  delay: 7\nlines:\n",
        "tracker.max_points: 150\nsmoother.delay: 7\n",
        "/**:\n  ros__parameters:\n    use_sim_time: true\n    tracker: {max_points: 150}\n    smoother.delay: 7\n",
    ],
)
def test_set_wins_over_the_file_and_the_file_over_the_defaults(tmp_path, text):
    (tmp_path / "settings.yaml").write_text(text)
    settings = load_settings(tmp_path / "settings.yaml", ["smoother.delay=0", "lines.enabled = false"])
    changed = flatten(settings).items() - flatten(Settings()).items()
    assert changed == {("tracker.max_points", 150), ("smoother.delay", 0), ("lines.enabled", False)}
    assert from_flat(flatten(settings)) == settings


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("line.enabld=false", r"Did you mean lines\.enabled\?"),
        ("delay=0", r"Did you mean smoother\.delay\?"),
        ("smoother.delay=-1", r"smoother\.delay is -1.*greater than or equal to 0"),
        ("smoother.delay=off", r"smoother\.delay is False"),
        ("lines.enabled=maybe", r"lines\.enabled is 'maybe'"),
        ("smoother.delay", "KEY=VALUE"),
    ],
)
def test_a_wrong_setting_is_named(override, message):
    with pytest.raises(InputError, match=message):
        load_settings(None, [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [("smother:\n  delay: 0\n", r"Did you mean smoother\.delay"), ("lines: {}\nlines: {}\n", "line 2.*twice")],
)
def test_a_wrong_file_is_named(tmp_path, text, message):
    (tmp_path / "settings.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_settings(tmp_path / "settings.yaml")


def test_every_setting_is_described_and_the_reference_is_current():
    assert [entry.key for entry in entries() if not entry.description] == []
    page = Path(__file__).parents[1] / "docs" / "settings.md"
    assert page.read_text(encoding="utf-8") == reference_page(), "Run `make docs`."
