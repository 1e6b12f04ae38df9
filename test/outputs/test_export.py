"""`plumb-vio export` and `--rrd`, read back with the other tools' own readers."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import trimesh
from evo.tools.file_interface import read_kitti_poses_file
from plyfile import PlyData
from rerun.chunk import RrdReader
from rosbags.highlevel import AnyReader

from plumb_vio.calibration.sources import load_calibration
from plumb_vio.cli import main
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import read_trajectory
from plumb_vio.recordings.writers import write_asl
from plumb_vio.records import Frame

START_S = 2.0


def plumb_vio(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def folder(short_flight, tmp_path_factory):
    """A run and its export. The images are stamped 30 ms early, and every second one is a little blurred."""
    folder = tmp_path_factory.mktemp("export")
    recording = open_recording(short_flight, start_s=START_S, duration_s=2.5)

    def changed(item):
        if not isinstance(item, Frame):
            return item
        is_blurred = round((item.stamp_ns - recording.first_stamp_ns) / 5e7) % 2
        left = cv2.GaussianBlur(item.left, (0, 0), 0.9) if is_blurred else item.left
        return replace(item, stamp_ns=item.stamp_ns - 30_000_000, left=left)

    rig = replace(recording.rig, time_shift_s=recording.rig.time_shift_s + 0.03)
    write_asl(folder / "flight", rig, map(changed, recording.stream()))
    assert plumb_vio("run", folder / "flight", "--out", folder / "run", "--rrd", folder / "run.rrd") == 0
    assert plumb_vio("export", folder / "run", "--out", folder / "export", "--max-images", 8) == 0
    return folder


def camera_poses(folder):
    mount = load_calibration([folder / "run" / "calibration.yaml"]).body_T_left
    return read_trajectory(folder / "run" / "trajectory.tum").of_part(mount)


def test_the_colmap_model_has_sharp_images_whose_poses_explain_them(folder):
    pycolmap = pytest.importorskip("pycolmap")
    model = pycolmap.Reconstruction(folder / "export" / "sparse" / "0")
    images = sorted(model.images.values(), key=lambda image: image.name)
    assert 3 <= len(images) <= 8 and model.num_points3D() > 50
    first_ns = open_recording(folder / "flight").first_stamp_ns
    assert all(round((int(image.name[:-4]) - first_ns) / 5e7) % 2 == 0 for image in images[:-1])
    poses = camera_poses(folder)
    for image in images:
        row = np.abs(poses.stamps_ns - int(image.name[:-4]) - 30_000_000).argmin()
        np.testing.assert_allclose(image.projection_center(), poses.positions[row], atol=3e-3)
    one, other = (cv2.imread(str(folder / "export" / "images" / image.name), 0) for image in images[:2])
    corners = cv2.goodFeaturesToTrack(one, 200, 0.01, 10)
    followed, is_found, _ = cv2.calcOpticalFlowPyrLK(one, other, corners, None, maxLevel=4)
    matrices = [model.cameras[1].calibration_matrix() @ image.cam_from_world().matrix() for image in images[:2]]
    pixels = [each[is_found.astype(bool)].T + 0.5 for each in (corners, followed)]
    seen = matrices[1] @ cv2.triangulatePoints(*matrices, *pixels)
    assert np.median(np.linalg.norm(seen[:2] / seen[2] - pixels[1], axis=0)) < 0.3


def test_nerfstudio_gets_opengl_cameras(folder):
    document = json.loads((folder / "export" / "transforms.json").read_text())
    poses = camera_poses(folder)
    for frame in document["frames"]:
        assert cv2.imread(str(folder / "export" / frame["file_path"])).shape[:2] == (document["h"], document["w"])
        row = np.abs(poses.stamps_ns - int(frame["file_path"][7:-4]) - 30_000_000).argmin()
        np.testing.assert_allclose(frame["transform_matrix"], poses.world_T_body[row] * (1, -1, -1, 1), atol=3e-3)
    assert len(PlyData.read(folder / "export" / document["ply_file_path"])["vertex"]) > 50


def test_kitti_poses_have_a_row_for_each_image(folder):
    read = np.array(read_kitti_poses_file(folder / "export" / "kitti_poses.txt").poses_se3)
    poses = camera_poses(folder).world_T_body
    assert len(read) == 50
    np.testing.assert_allclose(read[-len(poses) :], np.linalg.inv(poses[0]) @ poses, atol=1e-7)


def test_gltf_has_the_mesh_with_y_up(folder):
    scene = trimesh.load(folder / "export" / "scene.glb")
    (mesh,) = [each for each in scene.dump() if isinstance(each, trimesh.Trimesh)]
    ours = trimesh.load(folder / "run" / "mesh.ply", process=False)
    np.testing.assert_allclose(mesh.triangles, ours.triangles[..., [0, 2, 1]] * (1, 1, -1), atol=1e-5)


def test_the_mcap_describes_itself(folder):
    with AnyReader([folder / "export" / "results.mcap"]) as reader:
        messages = {}
        for connection, _, data in reader.messages():
            messages.setdefault(connection.topic, []).append(reader.deserialize(data, connection.msgtype))
    positions = [(each.pose.position.x, each.pose.position.y, each.pose.position.z) for each in messages["/plumb/pose"]]
    np.testing.assert_allclose(positions, np.loadtxt(folder / "run" / "trajectory.tum")[:, 1:4])
    triangles = json.loads((folder / "run" / "summary.json").read_text())["triangles"]
    assert len(messages["/plumb/mesh"][0].markers[0].points) == 3 * triangles
    assert len(messages["/tf"]) == len(positions) and messages["/plumb/points"][0].width > 50


def test_the_rrd_has_the_path_the_images_and_the_mesh(folder):
    entities = {str(chunk.entity_path) for chunk in RrdReader(folder / "run.rrd").stream()}
    assert entities >= {f"/map/{name}" for name in ("path/0", "camera", "camera/image", "mesh", "points")}
    assert plumb_vio("run", folder / "flight", "--out", folder / "again", "--rrd", folder / "run.rrd") == 2


def test_an_export_overwrites_nothing_and_asks_for_a_recording_that_has_moved(folder, tmp_path, capsys):
    (tmp_path / "scene.glb").write_text("mine")
    assert plumb_vio("export", folder / "run", "--out", tmp_path, "--format", "gltf", "--format", "kitti") == 2
    assert [path.name for path in tmp_path.iterdir()] == ["scene.glb"]
    run = shutil.copytree(folder / "run", tmp_path / "run")
    (run / "summary.json").write_text((run / "summary.json").read_text().replace('flight"', 'gone"'))
    assert plumb_vio("export", run, "--out", tmp_path / "a", "--format", "colmap") == 2
    assert "--recording" in capsys.readouterr().err
    assert (
        plumb_vio("export", run, "--out", tmp_path / "a", "--format", "colmap", "--recording", folder / "flight") == 0
    )
