"""What is particular to the RealSense: its driver's parameters and IMU, and what Linux knows of the camera."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from plumb_vio.nodes.inputs import realsense
from plumb_vio.nodes.launch.arguments import COMMON, D435I, Arguments
from plumb_vio.records import ImuSamples


def arguments(**given):
    return Arguments({name: default for name, (default, _) in (COMMON | D435I).items()} | given)


def plug_in(root, speed):
    camera = root / "sys/bus/usb/devices/4-4"
    channels = camera / "4-4:1.5/0003:8086:0B3A.001F/HID-SENSOR-200076.4.auto/iio:device1/scan_elements"
    channels.mkdir(parents=True)
    (channels / "in_anglvel_x_en").write_text("0\n")
    for name, text in ("idVendor", "8086"), ("product", "Intel(R) RealSense(TM) Depth Camera 435i"), ("speed", speed):
        (camera / name).write_text(f"{text}\n")


@pytest.mark.parametrize(
    ("speed", "may_write", "said"), [(5000, True, ""), (480, True, "USB 3 port"), (5000, False, "udev rules")]
)
def test_the_cause_of_a_silent_camera_is_read_from_sysfs(tmp_path, monkeypatch, speed, may_write, said):
    assert realsense.connection_fault(tmp_path) == ""
    plug_in(tmp_path, speed)
    monkeypatch.setattr(realsense, "_may_write", lambda path: may_write)  # root may write anything
    fault = realsense.connection_fault(tmp_path)
    assert said in fault and bool(fault) == bool(said) and ("USB" in fault) == (speed == 480)


def test_the_driver_s_file_says_what_the_launch_gives_it():
    given = arguments().driver_parameters()
    assert given.pop("camera_name") == "camera" and given["accel_fps"] == 250
    assert yaml.safe_load((Path(__file__).parents[2] / "config/d435i_driver.yaml").read_text()) == given


def test_two_robots_have_drivers_of_their_own_and_take_only_those():
    assert arguments().camera_namespace == "camera"
    rover = arguments(namespace="rover", tf_namespace="rover")
    assert rover.camera_namespace == "rover" and rover.node_parameters()["topics.namespace"] == "/rover"
    assert ("/tf_static", "/rover/tf_static") in rover.tf_remappings()
    assert "topics.namespace" not in arguments(namespace="rover", driver="false").node_parameters()


def test_the_stand_in_s_accelerometer_has_only_the_rate_that_it_was_given():
    pytest.importorskip("rclpy")
    from plumb_vio.nodes.stand_in import as_driver

    stamps_ns = np.arange(400) * 5_000_000
    shaken = np.outer((-1.0) ** np.arange(400), np.ones(3))
    for accel_hz, burst in (63, 4), (250, 1):
        sent = list(as_driver([ImuSamples(stamps_ns, shaken, shaken)], 0, accel_hz))
        assert max(due_ns - sample.stamp_ns for due_ns, sample in sent) == (burst - 1) * 5_000_000
        assert [sample.gyro for _, sample in sent] == shaken[: len(sent)].tolist()
        assert ([sample.accel for _, sample in sent] == shaken[: len(sent)].tolist()) == (accel_hz == 250)
