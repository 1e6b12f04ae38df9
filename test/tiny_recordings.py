"""A recording small enough to write and read hundreds of times, for the tests of readers."""

import shutil
from dataclasses import replace

import cv2
import numpy as np
from rosbags import rosbag1
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.presets import EUROC
from plumb_vio.recordings.bagfile import message_types
from plumb_vio.recordings.messages import Messages, layout_for
from plumb_vio.recordings.trajectory import Trajectory, write_tum
from plumb_vio.recordings.writers import write_asl, write_bag
from plumb_vio.records import Frame, ImuSamples

START_NS = 1_403_636_579_763_555_584
FRAME_NS, SAMPLE_NS = 50_000_000, 5_000_000
CAMERA = Camera(80, 64, (60.0, 61.0, 40.5, 31.5), "radtan", (-0.2, 0.05, 1e-05, 2e-4))
RIG = replace(EUROC.rig(), cameras=(CAMERA, replace(CAMERA, intrinsics=(59.0, 60.0, 39.5, 32.5))))


def tiny_stream(frames=10, rig=RIG, imu_margin_s=0.1):
    """Single IMU samples and frames of noise, in time order."""
    generator = np.random.default_rng(0)
    margin_ns, shape = round(imu_margin_s * 1e9), (rig.cameras[0].height, rig.cameras[0].width)
    items = []
    for after_ns in range(-margin_ns, (frames - 1) * FRAME_NS + margin_ns + 1, SAMPLE_NS):
        items.append(ImuSamples(np.array([START_NS + after_ns]), *generator.normal(size=(2, 1, 3)).round(6)))
        if after_ns % FRAME_NS == 0 and 0 <= after_ns < frames * FRAME_NS:
            frame = Frame(START_NS + after_ns, *generator.integers(0, 256, (len(rig.cameras), *shape), np.uint8))
            if rig.has_depth:
                frame = replace(frame, depth=generator.integers(0, 4000, shape, np.uint16) * np.float32(0.001))
            if rig.mode == "rgbd":
                colour = generator.integers(0, 256, (*shape, 3), np.uint8)
                frame = replace(frame, left=cv2.cvtColor(colour, cv2.COLOR_BGR2GRAY), colour=colour)
            items.append(frame)
    return items if rig.has_imu else frames_of(items)


def tiny_truth(count=10):
    generator = np.random.default_rng(1)
    rows = np.c_[generator.normal(size=(count, 3)), Rotation.from_rotvec(generator.normal(size=(count, 3))).as_quat()]
    return Trajectory.from_rows(START_NS + FRAME_NS * np.arange(count), rows)


def contents(stream):
    """Everything in a stream, in order, whatever its batches: what two readers must agree on."""
    rows = []
    for item in stream:
        if isinstance(item, Frame):
            images = item.left, item.right, item.depth, item.colour
            rows.append((item.stamp_ns, *(None if image is None else image.tobytes() for image in images)))
        else:
            rows += zip(item.stamps_ns.tolist(), item.gyro.tolist(), item.accel.tolist(), strict=True)
    return rows


def frames_of(stream):
    return [item for item in stream if isinstance(item, Frame)]


def imu_stamps_of(stream):
    return np.concatenate([item.stamps_ns for item in stream if isinstance(item, ImuSamples)])


def assert_same_rig(rig, expected):
    assert (rig.cameras, rig.has_imu, rig.has_depth) == (expected.cameras, expected.has_imu, expected.has_depth)
    np.testing.assert_allclose(rig.body_T_cameras, expected.body_T_cameras, atol=1e-9)
    assert rig.time_shift_s == expected.time_shift_s


def write(folder, form, stream, rig=RIG, truth=None):
    path = folder / ("vol été 1.bag" if form == "ros1" else "vol été 1")
    if form in ("ros1", "sqlite3", "mcap"):
        write_bag(path, rig, stream, truth, form)
        return path
    write_asl(path, rig, stream, truth)
    if form == "zip":
        return shutil.make_archive(folder / "flight", "zip", folder, path.name)
    return path / "mav0" if form == "mav0" else path


def write_tum_folder(folder, frames, depth_lag_ns=7_000_000):
    for kind in "rgb", "depth":
        (folder / kind).mkdir(parents=True)
        lines = [f"# {kind} images", "# timestamp filename"]
        for frame in frames:
            if kind == "rgb" or frame.depth is not None:
                seconds, nanoseconds = divmod(frame.stamp_ns + depth_lag_ns * (kind == "depth"), 10**9)
                image = frame.colour if kind == "rgb" else np.rint(5000 * frame.depth).astype(np.uint16)
                lines.append(f"{seconds}.{nanoseconds:09d} {kind}/{len(lines)}.png")
                cv2.imwrite(str(folder / lines[-1].split()[1]), image)
        (folder / f"{kind}.txt").write_text("\n".join(lines) + "\n")
    write_tum(folder / "groundtruth.txt", tiny_truth())
    (folder / "camchain.yaml").write_text(kalibr_text(RIG.rgbd().without_imu()))
    return folder


def write_entries(path, entries):
    """A ROS 1 bag of these topics, times of recording and messages."""
    store, connections = message_types(True), {}
    with rosbag1.Writer(path) as writer:
        for topic, recorded_ns, message in sorted(entries, key=lambda entry: entry[1]):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            writer.write(connections[topic], recorded_ns, store.serialize_ros1(message, message.__msgtype__))
    return path


def entries(stream, rig=RIG, layout="generic", compressed=False):
    return list(Messages(rig, layout_for(layout, rig), True, compressed).of(stream))
