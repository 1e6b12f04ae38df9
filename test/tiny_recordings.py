"""A recording small enough to write and read hundreds of times, for the tests of readers."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.presets import EUROC
from plumb_vio.recordings.trajectory import Trajectory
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
            items.append(Frame(START_NS + after_ns, *generator.integers(0, 256, (len(rig.cameras), *shape), np.uint8)))
    return items


def tiny_truth(count=10):
    generator = np.random.default_rng(1)
    rows = np.c_[generator.normal(size=(count, 3)), Rotation.from_rotvec(generator.normal(size=(count, 3))).as_quat()]
    return Trajectory.from_rows(START_NS + FRAME_NS * np.arange(count), rows)


def contents(stream):
    """Everything in a stream, in order, whatever its batches: what two readers must agree on."""
    rows = []
    for item in stream:
        if isinstance(item, Frame):
            rows.append((item.stamp_ns, item.left.tobytes(), None if item.right is None else item.right.tobytes()))
        else:
            rows += zip(item.stamps_ns.tolist(), item.gyro.tolist(), item.accel.tolist(), strict=True)
    return rows


def frames_of(stream):
    return [item for item in stream if isinstance(item, Frame)]


def imu_stamps_of(stream):
    return np.concatenate([item.stamps_ns for item in stream if isinstance(item, ImuSamples)])


def assert_same_rig(rig, expected):
    assert rig.cameras == expected.cameras
    np.testing.assert_allclose(rig.body_T_cameras, expected.body_T_cameras, atol=1e-9)
    assert rig.time_shift_s == expected.time_shift_s
