"""Mistakes in the set-up, as the nodes and a live `check` say them."""

import json
import subprocess

import numpy as np
import pytest

from provoked import Clip
from ros_graph import DEADLINE_S, PLUMB, Process, outsider, own_domain

# isort: split
from nav_msgs.msg import Odometry

from plumb_vio.recordings.writers import write_asl

CODES = ["[accel_units]", "[extrinsics]"]


@pytest.fixture(scope="module")
def spoilt(short_flight, tmp_path_factory):
    """An accelerometer in g, on a camera whose transform is inverted."""
    clip, folder = Clip.read(short_flight, cameras="mono"), tmp_path_factory.mktemp("spoilt") / "recording"
    clip = clip.with_imu(accel=clip.imu.accel / 9.81).with_mounts(np.linalg.inv)
    write_asl(folder, clip.rig, clip.stream())
    return folder


def test_the_nodes_say_the_causes_everywhere_and_publish_no_pose(spoilt, tmp_path):
    command = [*PLUMB, "replay", spoilt, "--out", tmp_path / "out"]
    with outsider() as user, Process(command, tmp_path / "log") as replay:
        user.listen(Odometry, "/plumb/odometry")
        user.wait(lambda: replay.has_ended)
        user.drain()
        assert set(CODES) <= set(user.values("feature_tracker"))
        assert user.values("smoother")["state"] in ("waiting for the sensors", "starting")
        assert replay.popen.returncode == 1 and not user.heard["/plumb/odometry"]
        assert any(code in replay.output.splitlines()[-1] for code in CODES)
        assert all(code in replay.output for code in CODES)
    warnings = json.loads((tmp_path / "out" / "summary.json").read_text())["warnings"]
    assert {f"[{warning['code']}]" for warning in warnings} == set(CODES)


def test_check_finds_them_on_live_topics(spoilt, tmp_path):
    with own_domain(), Process([*PLUMB, "play", spoilt, "--loop"], tmp_path / "log"):
        command = [*PLUMB, "check", "--duration", "60"]  # it stops when it has seen enough
        check = subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE_S)
    assert check.returncode == 2 and all(code in check.stdout for code in CODES), check.stdout + check.stderr
    assert "200.0 Hz" in check.stdout
