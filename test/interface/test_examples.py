"""The examples run as the docs say."""

import re
import runpy
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest

from plumb_vio.recordings import open_recording
from plumb_vio.recordings.writers import write_asl

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture(scope="module")
def clip(short_flight, tmp_path_factory):
    recording = open_recording(short_flight, duration_s=1.5)
    folder = tmp_path_factory.mktemp("examples") / "clip"
    write_asl(folder, recording.rig, recording.stream(), recording.truth)
    return folder


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setenv("MPLBACKEND", "agg")
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_a_dataset_with_plots(example, clip, tmp_path):
    assert "ate_m" in example("dataset_with_plots.py", clip, tmp_path / "plot.png")
    assert cv2.imread(str(tmp_path / "plot.png")).std() > 5


def test_a_camera_loop(example, clip, tmp_path):
    assert example("camera_loop.py", clip, tmp_path).count("tracking") >= 10
    assert len(np.loadtxt(tmp_path / "trajectory.tum")) >= 10


def test_position_fixes(example, clip, caplog):
    assert float(re.search(r"is (\S+) m from", example("position_fixes.py", clip))[1]) < 0.05
    assert not caplog.records
