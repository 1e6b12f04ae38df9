"""Jumps of the clock, and how often they are counted."""

import json

import numpy as np
import pytest

from plumb_vio.calibration.presets import EUROC
from plumb_vio.errors import NoPoseError
from plumb_vio.inertial.clock import is_jump, is_jump_back
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.outputs.collecting import collecting
from plumb_vio.records import ImuSamples
from plumb_vio.settings import Settings


@pytest.mark.parametrize(
    ("step_s", "jumps", "voids_the_maps"),
    [(0.005, False, False), (-0.1, False, False), (1.0, False, False), (45.0, True, False), (-2.0, True, True)],
)
def test_only_a_jump_back_voids_the_maps(step_s, jumps, voids_the_maps):
    before_ns = 10**18
    after_ns = before_ns + round(step_s * 1e9)
    assert (is_jump(before_ns, after_ns), is_jump_back(before_ns, after_ns)) == (jumps, voids_the_maps)


def test_restarts_in_quick_succession_are_said_once_and_all_counted(tmp_path, capsys):
    stamps_ns = np.concatenate([start_s * 10**9 + np.arange(10) * 5_000_000 for start_s in (1, 3, 5, 7)])
    preintegrator = Preintegrator(EUROC.rig(), Settings())
    preintegrator.add(ImuSamples(stamps_ns, np.zeros((40, 3)), np.ones((40, 3))))
    with pytest.raises(NoPoseError), collecting(tmp_path, EUROC.rig(), Settings()) as collector:
        collector.add_faults(preintegrator.faults.drain())
    (warning,) = json.loads((tmp_path / "summary.json").read_text())["warnings"]
    assert (warning["code"], warning["count"]) == ("time_jump", 3)
    assert capsys.readouterr().err.count("[time_jump]") == 1
