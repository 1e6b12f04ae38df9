"""However `live` and its nodes end, the map and the run's files are kept, and a node that cannot start says why."""

import json
import os
import signal

import pytest

from feeding import Feeder
from ros_graph import DEADLINE_S, PLUMB, Process, d435i_walk, is_alive, outsider, own_domain

# isort: split
from std_srvs.srv import Trigger

from plumb_vio.errors import InputError
from plumb_vio.mapping import map_file
from plumb_vio.nodes.launch.graph import NODES
from plumb_vio.nodes.launch.restarts import MOST_DEATHS, NodeError, Restarts
from plumb_vio.nodes.launch.run_folder import RunFolder, new_run_folder
from plumb_vio.nodes.playback.driver import StandIn
from plumb_vio.recordings import open_recording


def view_count(path):
    return len(map_file.atlas_of(map_file.read(path)).views)


def tracking_rig(user):
    rig = Feeder(user, open_recording(d435i_walk()))
    rig.driver = StandIn(user.node, rig.recording.rig)
    rig.feed_until_tracking()
    return rig


def test_a_killed_loop_closer_goes_on_from_its_last_save_and_two_interrupts_lose_nothing(tmp_path):
    out = tmp_path / "out"
    path = out / "map.plumb"
    command = [*PLUMB, "live", "--out", out, "--set=map.save_every_s=1"]
    with outsider() as user, Process(command, tmp_path / "log") as live:
        rig = tracking_rig(user)
        user.wait(lambda: (path.exists() and view_count(path) > 12) or rig.feed(15))  # unasked
        answer = user.call(Trigger, "save_map")
        assert answer.success and str(path) in answer.message
        saved = view_count(path)
        user.drain()
        os.kill(live.pid_of("loop_closer"), signal.SIGKILL)
        user.wait(lambda: "[node_restarted]" in user.values("loop_closer"))
        rig.feed_until(lambda: float(user.values("loop_closer").get("output_hz", 0)) > 0.0)
        rig.feed(20)
        children = live.children()
        live.popen.send_signal(signal.SIGINT)
        user.wait(lambda: not all(map(is_alive, children)))
        assert live.interrupt() == 0
    assert len(children) == len(NODES) and not any(map(is_alive, children))
    assert view_count(path) > saved
    assert "Traceback" not in live.output and "earlier" not in live.output
    summary = json.loads((out / "summary.json").read_text())
    assert summary["poses"] > 30 and summary["points"] > 0 and summary["triangles"] > 50
    assert "node_restarted" in [warning["code"] for warning in summary["warnings"]]
    assert all((out / name).stat().st_size > 1000 for name in ("dense.ply", "occupancy.bt"))
    assert not [each.name for each in out.iterdir() if each.name.startswith((".", "earlier"))]


def test_a_closed_terminal_saves_the_map_beside_the_earlier_one(tmp_path):
    command = [*PLUMB, "live", "--composed", "--set=dense.enabled=false"]
    with outsider() as user:
        path = tmp_path.joinpath(os.environ["ROS_HOME"], "plumb_vio", "plumb", "map.plumb")
        path.parent.mkdir(parents=True)
        path.write_bytes(earlier := map_file.MAGIC + b"of yesterday")
        with Process(command, tmp_path / "log") as live:
            rig = tracking_rig(user)
            rig.feed_until(lambda: float(user.values("loop_closer").get("output_hz", 0)) > 0.0)
            assert len(live.children()) == 1 and len(user.statuses) == len(NODES) - 1
            for _ in range(2):  # as a terminal sends it
                live.popen.send_signal(signal.SIGHUP)
            assert live.popen.wait(DEADLINE_S) == 0
        assert view_count(path) > 0 and path.with_name("earlier-map.plumb").read_bytes() == earlier


def test_a_node_that_dies_of_a_library_at_its_start_ends_all_with_the_cause(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nif '--child' in sys.orig_argv:\n    sys.modules['numba'] = None\n"
    )
    environment = {"PYTHONPATH": f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}"}
    with own_domain(), Process([*PLUMB, "live", "--composed"], tmp_path / "log", env=os.environ | environment) as live:
        assert live.popen.wait(DEADLINE_S) == 1
    last = live.output.splitlines()[-1]
    assert "could not start" in last and "numba" in last and "docs/robot.md" in last
    assert "started again" not in live.output


def test_only_a_node_that_has_been_up_is_started_again_and_not_for_ever(tmp_path):
    run = RunFolder(tmp_path)
    restarts = Restarts(run)
    with pytest.raises(NodeError, match="smoother could not start: it was ended by SIGILL"):
        restarts.allow(["smoother"], -signal.SIGILL)
    run.mark_up("smoother")
    assert run.is_running("smoother")
    run.mark_ended("smoother")
    assert not run.is_running("smoother")
    for _ in range(MOST_DEATHS - 1):
        restarts.allow(["smoother"], 1)
    with pytest.raises(NodeError, match="within a minute"):
        restarts.allow(["smoother"], 1)
    with pytest.raises(InputError, match="refused its input"):
        restarts.allow(["smoother"], 2)


def test_results_do_not_pass_through_tmpdir_and_the_nodes_run_without_one(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "unusable"))
    monkeypatch.setenv("ROS_HOME", str(tmp_path / "home"))
    with new_run_folder(tmp_path / "out") as recorded, new_run_folder(None) as unrecorded:
        assert recorded.startswith(str(tmp_path / "out")) and unrecorded.startswith(str(tmp_path / "home"))
