"""The files of a run, read back with other people's readers."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from evo.core.metrics import PoseRelation
from evo.main_ape import ape
from evo.tools.file_interface import read_tum_trajectory_file
from plyfile import PlyData
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.sources import load_calibration
from plumb_vio.cli import main
from plumb_vio.errors import Fault, NoPoseError
from plumb_vio.geometry.rotations import pose
from plumb_vio.outputs.collecting import collecting
from plumb_vio.recordings.trajectory import Trajectory, write_tum
from plumb_vio.records import Correction
from plumb_vio.settings import Settings
from plumb_vio.structure.shapes import plane_colours
from tiny_recordings import RIG, START_NS, assert_same_rig, tiny_stream, tiny_truth, write
from tiny_results import CORNERS, LANDMARKS, MESH, RECORDING, SURFELS, TRUTH, fill, keyframe, state


def test_the_trajectory_follows_revised_keyframes_and_the_odometry_does_not(tmp_path):
    turn, lift = pose(TRUTH.world_T_body[0, :3, :3], [1.0, 0, 0]), pose(np.eye(3), [0, 0, 1.0])
    with collecting(tmp_path, RIG, Settings()) as collector:
        collector.add_keyframe(keyframe({3: lift}))  # revised again below
        fill(collector)
        collector.add_keyframe(keyframe({3: turn, 7: lift}))
    moves = np.array([np.eye(4), *[turn] * 4, *[lift] * 3])
    for name, expected in ("odometry", TRUTH.world_T_body[2:]), ("trajectory", moves @ TRUTH.world_T_body[2:]):
        read = read_tum_trajectory_file(tmp_path / f"{name}.tum")
        np.testing.assert_allclose(read.poses_se3, expected, atol=1e-8)
        np.testing.assert_allclose(read.timestamps, TRUTH.stamps_ns[2:] / 1e9, rtol=0, atol=1e-6)


def test_a_looped_recording_keeps_the_revisions_of_each_lap(tmp_path):
    lifts = [pose(np.eye(3), [0, 0, height]) for height in (1.0, 2.0)]
    with collecting(tmp_path, RIG, Settings()) as collector:
        for lift in lifts:
            fill(collector)
            collector.add_keyframe(keyframe({2: lift}))
    expected = np.concatenate([lift @ TRUTH.world_T_body[2:] for lift in lifts])
    np.testing.assert_allclose(np.loadtxt(tmp_path / "trajectory.tum")[:, 1:4], expected[:, :3, 3], atol=1e-8)


def test_a_correction_moves_only_the_trajectory_and_is_spread_between_keyframes(tmp_path):
    turn = Rotation.from_euler("z", 0.4)
    similar = pose(2.0 * turn.as_matrix(), [1.0, 0, 0])
    with collecting(tmp_path, RIG, Settings()) as collector:
        fill(collector)
        collector.add_correction(Correction(TRUTH.stamps_ns[[3, 7]], np.array([np.eye(4), similar]), loops=2))
    poses, shares = TRUTH.world_T_body[2:], np.array([0, 0, 0.25, 0.5, 0.75, 1, 1, 1])[:, None]
    odometry, final = (
        np.array(read_tum_trajectory_file(tmp_path / name).poses_se3) for name in ("odometry.tum", "trajectory.tum")
    )
    np.testing.assert_allclose(odometry, poses, atol=1e-8)
    positions = (1 - shares) * poses[:, :3, 3] + shares * (similar @ poses)[:, :3, 3]
    np.testing.assert_allclose(final[:, :3, 3], positions, atol=1e-8)
    turns = Rotation.from_rotvec(shares * turn.as_rotvec()).as_matrix()
    np.testing.assert_allclose(final[:, :3, :3], turns @ poses[:, :3, :3], atol=1e-8)
    assert json.loads((tmp_path / "summary.json").read_text())["loops"] == 2


@pytest.mark.parametrize("given", ["the body's", "the camera's", "a recording"])
def test_evaluate_allows_for_a_run_without_an_imu_and_agrees_with_evo(tmp_path, capsys, given):
    body, mount = tiny_truth(40), RIG.body_T_cameras[0]
    camera = Trajectory(body.stamps_ns, body.world_T_body @ mount)
    poses = TRUTH.world_T_body[0] @ camera.world_T_body
    poses[:, :3, 3] = 0.3 * (poses[:, :3, 3] + np.random.default_rng(0).normal(0.0, 0.01, (40, 3)))
    rig, out = RIG.mono().without_imu(), tmp_path / "out"
    recording = replace(RECORDING, rig=rig, truth=camera, imu_T_camera=None if given == "a recording" else mount)
    with collecting(out, rig, Settings(), recording) as collector:
        for stamp_ns, world_T_camera in zip(body.stamps_ns.tolist(), poses, strict=True):
            collector.add_state(replace(state(0), stamp_ns=stamp_ns, world_T_body=world_T_camera))
    assert "up to scale" in capsys.readouterr().out
    write_tum(tmp_path / "the body's", body)
    write_tum(tmp_path / "the camera's", camera)
    truth = write(tmp_path, "asl", tiny_stream(2), truth=body) if given == "a recording" else tmp_path / given
    files = tmp_path / "the camera's", out / "trajectory.tum"
    by_evo = ape(*map(read_tum_trajectory_file, files), PoseRelation.translation_part, align=True, correct_scale=True)
    assert main(["evaluate", str(out), str(truth), "--json"]) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["cameras"], summary["imu"], summary["metric"]) == ("mono", False, False)
    for figures in json.loads(capsys.readouterr().out)["trajectory"], summary["accuracy"]["trajectory"]:
        assert figures["ate_m"] == pytest.approx(by_evo.stats["rmse"], rel=1e-5) and figures["ate_deg"] < 1.0
        assert (figures["alignment"], figures["scale"]) == ("Sim(3)", pytest.approx(0.3, rel=0.01))
    assert main(["evaluate", str(out), str(truth)]) == 0
    said = capsys.readouterr().out
    assert "up to scale" in said and ("truth was moved" in said) == (given != "the camera's")


def test_the_map_calibration_and_summary(tmp_path):
    body_T_left = pose(np.eye(3), [0.01, 0, 0]) @ RIG.body_T_cameras[0]
    with collecting(tmp_path, RIG, Settings(), RECORDING) as collector:
        fill(collector)
        collector.add_keyframe(
            replace(keyframe({3: np.eye(4)}), body_T_camera=body_T_left, time_shift_s=0.02, resets=1)
        )
        collector.add_faults(Fault("imu_gap", f"Gap {index}.") for index in range(3))
    mesh, landmarks = (PlyData.read(tmp_path / name) for name in ("mesh.ply", "landmarks.ply"))
    assert mesh["vertex"].data[["x", "y", "z"]].tolist() == list(map(tuple, CORNERS))
    assert [face.tolist() for face in mesh["face"]["vertex_indices"]] == MESH.triangles.tolist()
    assert mesh["vertex"]["red"].tolist() == plane_colours([4, 4, 4, -1])[:, 0].tolist()
    ends = np.array(landmarks["vertex"].data.tolist())[np.array(landmarks["edge"].data.tolist())]
    assert (len(landmarks["vertex"]), ends.tolist()) == (5, LANDMARKS.lines.tolist())
    plane = {"id": 4, "normal": [0, 0, 1], "offset": 0, "centre": [0.3, 0.3, 0], "area": 0.5}
    assert json.loads((tmp_path / "planes.json").read_text()) == [plane]
    assert_same_rig(load_calibration([tmp_path / "calibration.yaml"]).rig(), RIG.refined(body_T_left, 0.02))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [summary[key] for key in ("frames", "poses", "first_pose_s", "resets")] == [10, 8, 0.1, 1]
    assert summary["warnings"] == [{"code": "imu_gap", "message": "Gap 0.", "count": 3}]
    assert summary["cpu_ms_per_frame"] == {"tracker": 5.0}
    assert summary["accuracy"]["odometry"]["ate_m"] < 1e-9
    assert Settings.model_validate(summary["settings"]) == Settings()


def test_the_report_is_offline_and_text_stays_text(tmp_path):
    markup = "</title><img src=x onerror=alert(1)>$name"
    with collecting(tmp_path, RIG, Settings(), replace(RECORDING, name=markup)) as collector:
        fill(collector)
        collector.add_faults([Fault(markup, markup)])
    page = (tmp_path / "report.html").read_text()
    assert page.count("&lt;img src=x onerror=alert(1)&gt;$name") == 4
    assert not re.search(r"<img src=x|https?:|href=", page)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_draws_the_mesh_the_dense_map_and_the_loops(tmp_path):
    with collecting(tmp_path, RIG, Settings(), RECORDING) as collector:
        fill(collector)
        collector.add_dense(SURFELS, b"")
        collector.add_correction(Correction(loops=1))
    probe = """<script>document.title = ["mesh", "dense", "loops"].map((id) => {
      for (const box of document.querySelectorAll("input")) box.checked = box.id == id;
      draw();
      const pixels = new Uint32Array(pen.getImageData(0, 0, canvas.width, canvas.height).data.buffer);
      return pixels.filter((pixel) => (id == "dense" ? pixel == 0xff1e0ac8 : pixel)).length;
    })</script>"""
    (tmp_path / "probe.html").write_text((tmp_path / "report.html").read_text() + probe)
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", f"--user-data-dir={tmp_path / 'profile'}"]
    command = ["chromium", *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    mesh, dense, loops = map(int, re.search(r"<title>(\d+),(\d+),(\d+)</title>", page).groups())
    assert mesh > 1000 and dense > 100 and loops > 50


def test_a_run_without_a_pose_gives_the_reason(tmp_path):
    with (
        pytest.raises(NoPoseError, match=r"1 frames\. \[dark\] Too dark"),
        collecting(tmp_path, RIG, Settings()) as run,
    ):
        run.add_frame(START_NS)
        run.add_faults([Fault("dark", "Too dark.")])
    assert json.loads((tmp_path / "summary.json").read_text())["first_pose_s"] is None
