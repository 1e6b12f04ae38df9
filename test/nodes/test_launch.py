"""`colcon build`, then `ros2 launch` of each file. These run wherever ROS has those packages; the wheels do not."""

# ruff: noqa: E402

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from feeding import Feeder
from ros_graph import DEADLINE_S, Process, d435i_walk, is_alive, matrix, outsider, trajectory_of, triangle_count

for package in ("launch_ros", "ros2launch", "colcon_ros", "tf2_msgs", "sensor_msgs_py"):
    pytest.importorskip(package, reason="needs a whole ROS 2 with colcon")

from nav_msgs.msg import OccupancyGrid, Odometry
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import read_points
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from plumb_vio import cli
from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.geometry.rotations import pose
from plumb_vio.mapping import map_file
from plumb_vio.nodes.displays.dense import Octomap
from plumb_vio.nodes.displays.tf import link
from plumb_vio.nodes.launch.graph import NODES
from plumb_vio.nodes.playback.driver import StandIn
from plumb_vio.nodes.transport.runtime import latched, stamp_of
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import read_trajectory

ROOT = Path(__file__).parents[2]
RATE = 0.3  # slow enough for a busy machine
NAVIGATION = """
from launch import LaunchDescription, actions, substitutions

def generate_launch_description():
    copy = ["cp", substitutions.LaunchConfiguration("params_file"), "nav2_started.yaml"]
    return LaunchDescription([actions.ExecuteProcess(cmd=copy)])
"""


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """Built, beside packages that stand in for the camera's driver, RViz and Nav2, and note their arguments."""
    folder = tmp_path_factory.mktemp("workspace")
    build = [sys.executable, "-m", "colcon", "build", "--symlink-install", "--paths", ROOT]
    subprocess.run(build, cwd=folder, check=True)
    driver = f'{sys.executable} -m plumb_vio.nodes.stand_in "${{STAND_IN_PLAYS:-{d435i_walk()}}}"'
    driver += f" --rate {RATE} $STAND_IN"
    for package, program, command in (
        ("realsense2_camera", "realsense2_camera_node", f'cat "${{@: -1}}" > {folder}/driver.yaml; exec {driver} "$@"'),
        ("rviz2", "rviz2", f'echo "$@" > {folder}/rviz.txt'),
        ("nav2_bringup", "unused", ""),
    ):
        script = folder / "others" / "lib" / package / program
        marker = folder / "others" / "share" / "ament_index" / "resource_index" / "packages" / package
        for path, text in (script, f"#!/bin/bash\n{command}\n"), (marker, ""):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        script.chmod(0o755)
        (folder / "others" / "share" / package).mkdir()
    bringup = folder / "others/share/nav2_bringup/launch/navigation_launch.py"
    bringup.parent.mkdir()
    bringup.write_text(NAVIGATION)
    return folder


def launch(workspace, *arguments, log="output"):
    script = (
        '. install/local_setup.bash; AMENT_PREFIX_PATH=$PWD/others:$AMENT_PREFIX_PATH exec ros2 launch plumb_vio "$@"'
    )
    environment = os.environ | {"ROS_LOG_DIR": str(workspace / "logs")}
    return Process(["bash", "-c", script, "-", *arguments], workspace / log, cwd=workspace, env=environment)


def links(messages):
    return {(each.header.frame_id, each.child_frame_id) for message in messages for each in message.transforms}


def test_d435i_starts_the_driver_and_gives_a_tilted_camera_s_base_its_odometry(workspace):
    base_T_link = pose(Rotation.from_euler("y", 0.3).as_matrix(), np.array([0.2, 0.0, 0.5]))
    arguments = "rviz:=true", "dense:=true", "save_map:=room.plumb"
    with outsider() as user, launch(workspace, "d435i.launch.py", *arguments) as launched:
        poses, tf = user.heard["/plumb/visual_odometry"], user.heard["/tf"]
        for kind, topic in (Odometry, "/plumb/visual_odometry"), (Odometry, "/plumb/odometry"), (TFMessage, "/tf"):
            user.listen(kind, topic)
        user.wait(lambda: poses and tf)
        assert links(tf) == {("map", "odom"), ("odom", "camera_link")}  # TF knows no robot yet
        world_T_link = trajectory_of(poses).world_T_body[0]
        assert world_T_link[0, 0] > 0.8 and world_T_link[2, 2] > 0.8  # x forward, z up

        mount = TFMessage(transforms=[link("base_link", "camera_link", base_T_link)])
        user.node.create_publisher(TFMessage, "/tf_static", latched(1)).publish(mount)
        user.wait(lambda: poses[-1].child_frame_id == "base_link" and ("odom", "base_link") in links(tf[-1:]))
        before = next(each for each in reversed(poses) if each.child_frame_id == "camera_link")
        after = next(each for each in poses if each.child_frame_id == "base_link")
        world_T_link, world_T_base = trajectory_of([before, after]).world_T_body
        np.testing.assert_allclose(world_T_base @ base_T_link, world_T_link, atol=0.15)
        odometry = user.heard["/plumb/odometry"][-1]
        user.wait(lambda: stamp_of(tf[-1].transforms[0]) >= stamp_of(odometry))
        sent = next(each.transforms[0].transform for each in tf if stamp_of(each.transforms[0]) == stamp_of(odometry))
        np.testing.assert_allclose(matrix(sent.translation, sent.rotation), trajectory_of([odometry]).world_T_body[0])
        assert "[tf_conflict]" not in launched.output and "[tf_late]" in launched.output

        rival = user.node.create_publisher(TFMessage, "/tf", 10)
        wheels = TFMessage(transforms=[link("odom", "base_link", np.eye(4))])
        user.node.create_timer(0.05, lambda: rival.publish(wheels))
        user.wait(lambda: "frames.publish_odom_tf" in user.values("imu_preintegrator").get("[tf_conflict]", ""))

        pid = launched.pid_of("smoother")
        os.kill(pid, signal.SIGKILL)
        user.wait(lambda: launched.pid_of("smoother") not in (pid, None))
        count = len(poses)
        user.wait(lambda: len(poses) > count + 20 and user.values("smoother")["state"] == "tracking")

        user.listen(OccupancyGrid, "occupancy", latched(1))
        user.wait(lambda: any(100 in grid.data for grid in user.heard["occupancy"]))
        if Octomap is not None:
            user.listen(Octomap, "octomap")
            user.wait(lambda: any(tree.binary and len(tree.data) > 1000 for tree in user.heard["octomap"]))

        children = launched.children()
        assert launched.interrupt() == 0
    assert not any(map(is_alive, children)) and "Traceback" not in launched.output
    (given,) = (node["ros__parameters"] for node in yaml.safe_load((workspace / "driver.yaml").read_text()).values())
    assert (given["depth_module.emitter_enabled"], given["unite_imu_method"], given["enable_infra2"]) == (0, 2, True)
    assert given["enable_depth"] and Path((workspace / "rviz.txt").read_text().split()[1]).is_file()
    map_file.read(workspace / "room.plumb")


def test_a_robot_s_frames_begin_on_the_floor_beside_another_odometry_and_nav2_waits_for_them(workspace, monkeypatch):
    monkeypatch.setenv("STAND_IN", "--base-height 0.35")
    (workspace / "robot.yaml").write_text("global_costmap: {global_costmap: {ros__parameters: {robot_radius: 0.3}}}")
    started = workspace / "nav2_started.yaml"
    nav2 = "nav2.launch.py", "robot_params:=robot.yaml", "plumb_namespace:=rover"
    robot = "d435i.launch.py", "namespace:=rover", "camera_name:=front", "publish_odom_tf:=false", "composed:=true"
    with outsider("rover") as user, launch(workspace, *nav2, log="nav2") as navigation:
        user.wait(lambda: "is not true" in navigation.output)
        assert not started.exists()
        their_T_our = pose(Rotation.from_euler("z", 1.0).as_matrix(), np.array([3.0, -2.0, 0.0]))
        publisher = user.node.create_publisher(TFMessage, "/tf", 10)

        def relay(odometry):
            theirs = link("odom", "base_link", their_T_our @ trajectory_of([odometry]).world_T_body[0])
            theirs.header.stamp = odometry.header.stamp
            publisher.publish(TFMessage(transforms=[theirs]))

        user.node.create_subscription(Odometry, "odometry", relay, 10)
        user.listen(Odometry, "visual_odometry")
        user.listen(TFMessage, "/tf")
        with launch(workspace, *robot) as launched:
            user.wait(lambda: ("map", "odom") in links(user.heard["/tf"][-2:]) and navigation.has_ended)
    first = user.heard["visual_odometry"][0]
    assert first.child_frame_id == "base_link" and "/rover/front/infra1" in launched.output
    world_T_base = trajectory_of([first]).world_T_body[0]
    assert np.linalg.norm(world_T_base[:3, 3]) < 0.1 and abs(world_T_base[2, 3]) < 0.03  # a walker's camera tilts
    assert abs(np.arctan2(world_T_base[1, 0], world_T_base[0, 0])) < 0.05
    sent = next(m.transforms[0].transform for m in reversed(user.heard["/tf"]) if links([m]) == {("map", "odom")})
    np.testing.assert_allclose(matrix(sent.translation, sent.rotation) @ their_T_our, np.eye(4), atol=0.02)
    assert "[tf_" not in launched.output
    costmap = yaml.safe_load(started.read_text())["global_costmap"]["global_costmap"]["ros__parameters"]
    assert (costmap["robot_radius"], costmap["static_layer"]["map_topic"]) == (0.3, "/rover/occupancy")


def test_a_node_that_dies_at_its_start_ends_the_launch_with_the_cause(workspace, monkeypatch, tmp_path):
    (tmp_path / "numba.py").write_text("raise AttributeError(\"module 'coverage.types' has no attribute 'Tracer'\")")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with outsider(), launch(workspace, "vio.launch.py") as launched:
        assert launched.popen.wait(DEADLINE_S) != 0
    assert "could not start: AttributeError: module 'coverage.types'" in launched.output
    assert launched.output.count("process started") == len(NODES)


def test_d435i_tracks_with_colour_and_depth_and_lights_the_projector(workspace, monkeypatch):
    monkeypatch.setenv("STAND_IN_PLAYS", str(d435i_walk(stereo=False)))
    with outsider() as user, launch(workspace, "d435i.launch.py", "cameras:=rgbd", "dense:=true") as launched:
        poses = user.heard["visual_odometry"]
        user.listen(Odometry, "visual_odometry")
        user.listen(OccupancyGrid, "occupancy", latched(1))
        user.wait(lambda: len(poses) > 120 and any(100 in grid.data for grid in user.heard["occupancy"]))
        assert launched.interrupt() == 0
    assert "aligned_depth_to_color" in launched.output and "Traceback" not in launched.output
    truth = open_recording(d435i_walk(stereo=False)).truth.world_T_body[:, :3, 3]
    path = trajectory_of(poses).world_T_body[:, :3, 3]
    assert 0.5 < np.linalg.norm(path - path[0], axis=1).max() < np.linalg.norm(np.ptp(truth, axis=0))
    (given,) = (node["ros__parameters"] for node in yaml.safe_load((workspace / "driver.yaml").read_text()).values())
    assert given["depth_module.emitter_enabled"] == 1 and given["align_depth.enable"] and not given["enable_infra2"]


def test_vio_locates_a_depth_camera_without_an_imu_in_a_map_that_it_leaves_as_it_is(workspace):
    earlier = ["run", d435i_walk(), "--start", 3, "--duration", 4, "--no-imu", "--out", workspace / "earlier"]
    assert cli.main(list(map(str, earlier))) == 0
    arguments = ["cameras:=rgbd", "use_imu:=false", "dense:=false", "save_map:=again.plumb"]
    arguments += ["load_map:=earlier/map.plumb", "extend_map:=false"]
    with outsider() as user, launch(workspace, "vio.launch.py", *arguments) as launched:
        rig, tf = Feeder(user, open_recording(d435i_walk(), use_imu=False)), user.heard["/tf"]
        rig.driver = StandIn(user.node, rig.recording.rig)
        user.listen(TFMessage, "/tf")
        user.listen(Odometry, "odometry")
        rig.feed_until(lambda: ("map", "odom") in links(tf[-1:]))
        assert links(tf[:1]) == {("odom", "camera_link")}  # with no place in the map yet
        count = len(tf)
        rig.feed_until(lambda: len(tf) > count + 240)
        assert launched.interrupt() == 0
    stamps_ns = trajectory_of(user.heard["odometry"]).stamps_ns
    assert np.median(np.diff(stamps_ns)) == pytest.approx(1e9 / 30, rel=0.01)
    located = [
        [matrix(each.transform.translation, each.transform.rotation) for each in m.transforms] for m in tf[count:]
    ]
    tree = KDTree([(map_T_odom @ odom_T_link)[:3, 3] for odom_T_link, map_T_odom in located])
    assert tree.query(read_trajectory(workspace / "earlier/trajectory.tum").world_T_body[:, :3, 3])[0].max() < 0.1
    assert (workspace / "again.plumb").read_bytes() == (workspace / "earlier/map.plumb").read_bytes()


def test_euroc_plays_a_recording_into_the_nodes_and_ends_with_its_files(workspace, short_flight):
    arguments = f"bag:={short_flight}", f"rate:={RATE}", "out:=flight"
    with outsider() as user, launch(workspace, "euroc.launch.py", *arguments) as launched:
        for kind, topic in (Odometry, "visual_odometry"), (MarkerArray, "mesh"), (PointCloud2, "points"):
            user.listen(kind, f"/plumb/{topic}")
        user.wait(lambda: user.heard["/plumb/visual_odometry"])
        user.wait(lambda: launched.has_ended)
        user.drain()
    assert launched.popen.returncode == 0 and "[silent]" not in launched.output
    summary = json.loads((workspace / "flight/summary.json").read_text())
    assert summary["triangles"] > 50 and summary["accuracy"]["trajectory"]["ate_m"] < 0.03
    map_file.read(workspace / "flight/map.plumb")
    estimate = trajectory_of(user.heard["/plumb/visual_odometry"])
    assert len(estimate.stamps_ns) > 60
    assert score_trajectory(estimate, open_recording(short_flight).truth).ate_m < 0.03
    assert triangle_count(user.heard["/plumb/mesh"]) > 50
    assert len(read_points(user.heard["/plumb/points"][-1])) > 50


def test_vio_takes_a_namespace_a_calibration_and_some_of_the_nodes(workspace, short_flight):
    (workspace / "camchain.yaml").write_text(kalibr_text(open_recording(short_flight).rig))
    (workspace / "settings.yaml").write_text("frames: {odom: rover/odom}\n")
    nodes = [name for name in NODES if name != "mesh_detector"]
    arguments = ["namespace:=rover", "calibration:=camchain.yaml", "config:=settings.yaml", "imu:=/imu0"]
    arguments += ["publish_tf:=false", "base_frame:=rover/base", f"nodes:={','.join(nodes)}", "rviz:=true"]
    play = [sys.executable, "-m", "plumb_vio", "play", short_flight, "--loop", "--rate", RATE]
    with outsider() as user, launch(workspace, "vio.launch.py", *arguments), Process(play, workspace / "play"):
        user.listen(Odometry, "/rover/odometry")
        user.wait(lambda: user.heard["/rover/odometry"] and len(user.statuses) >= len(nodes))
        assert set(user.statuses) == {f"/rover/{name}" for name in nodes}
        assert user.node.count_publishers("/tf") == 0
    message = user.heard["/rover/odometry"][0]
    assert (message.header.frame_id, message.child_frame_id) == ("rover/odom", "rover/base")
    assert "/plumb/mesh:=/rover/mesh" in (workspace / "rviz.txt").read_text()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("vio.launch.py", "calibration:=nowhere.yaml"), "nowhere.yaml"),
        (("vio.launch.py", "nodes:=smother"), "There is no node 'smother'"),
        (("vio.launch.py", "load_map:=nowhere.plumb"), "nowhere.plumb"),
        (("euroc.launch.py", "bag:=nowhere.bag"), "nowhere.bag"),
    ],
)
def test_bad_input_ends_the_launch_with_its_cause(workspace, arguments, said):
    with outsider(), launch(workspace, *arguments) as launched:
        assert launched.popen.wait(DEADLINE_S) != 0
    assert said in launched.output and "Traceback" not in launched.output
