"""A stand-in for the RealSense driver, for trying the graph without a camera.

    plumb-vio simulate walk --rig d435i --motion walk
    python -m plumb_vio.nodes.stand_in walk

It publishes a recording as the driver would, stamped by the wall clock: with the driver's topics, frames and QoS, the
topics of image_transport's plugins beside each image, and the IMU in bursts with an interpolated accelerometer. A
time offset, depth and the projector's dots are options of the simulator. Depth beside one camera goes out as that of
the colour camera. Wheels go out on /wheel/odometry, with their base_link on /tf_static.

If it is given any of the driver's `enable_*` parameters, it also has the driver's defaults, under which the infrared
cameras and the IMU are off. Otherwise it sends all that the recording has.
"""

import argparse
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from rclpy.node import Node

from plumb_vio.calibration.rig import Rig
from plumb_vio.nodes.playback.driver import ACCEL_RATES_HZ, PREFIX, DriverOptions, StandIn
from plumb_vio.nodes.playback.player import Message, Pace, Sample, timeline
from plumb_vio.nodes.transport.runtime import NO_LOG_FILES, ros_node
from plumb_vio.recordings import Recording, open_recording
from plumb_vio.recordings.depth import millimetres
from plumb_vio.records import Frame, ImuSamples, WheelSamples

IMAGE_DELAY_NS = 20_000_000  # exposure, read-out and USB
_DEFAULTS = {"enable_color": True, "enable_depth": True}  # of the driver's switches; the others are off


def as_driver(
    stream: Iterable[ImuSamples | WheelSamples | Frame], shift_ns: int, accel_hz: int = ACCEL_RATES_HZ["bmi055"][0]
) -> Iterator[tuple[int, Message]]:
    """Each message with its stamp shifted and its depth in millimetres, and when the driver would send it.

    The driver holds the gyro's samples until the accelerometer's next, and interpolates that to their stamps.
    """
    period_ns = round(1e9 / accel_hz)
    held: list[Sample] = []
    last: Sample | None = None  # the accelerometer's last reading
    for due_ns, item in timeline(stream, IMAGE_DELAY_NS):
        if isinstance(item, WheelSamples):
            yield due_ns + shift_ns, replace(item, stamps_ns=item.stamps_ns + shift_ns)
            continue
        item = replace(item, stamp_ns=item.stamp_ns + shift_ns)
        if isinstance(item, Frame):
            yield due_ns + shift_ns, item if item.depth is None else replace(item, depth=millimetres(item.depth))
            continue
        held.append(item)
        if last is None or item.stamp_ns // period_ns != last.stamp_ns // period_ns:
            yield from ((item.stamp_ns, _interpolated(each, last or item, item)) for each in held)
            held = []
            last = item


def _interpolated(sample: Sample, before: Sample, after: Sample) -> Sample:
    if not before.stamp_ns < sample.stamp_ns < after.stamp_ns:
        return sample
    share = (sample.stamp_ns - before.stamp_ns) / (after.stamp_ns - before.stamp_ns)
    return replace(sample, accel=[a + share * (b - a) for a, b in zip(before.accel, after.accel, strict=True)])


def _streamed(node: Node, rig: Rig) -> frozenset[str]:
    """Those of `left`, `right`, `depth` and `imu` that the driver's parameters switch on."""
    given = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
    if not any(name.startswith("enable_") for name in given):
        return DriverOptions().streams
    value = (_DEFAULTS | given).get
    is_colour = rig.mode == "rgbd"
    switches = {
        "left": value("enable_color" if is_colour else "enable_infra1"),
        "right": value("enable_infra2"),
        "depth": value("enable_depth") and (value("align_depth.enable") or not is_colour),
        "imu": value("enable_gyro") and value("enable_accel") and value("unite_imu_method"),
    }
    return frozenset(name for name, is_on in switches.items() if is_on)


def _accel_hz(node: Node, chip: str) -> int:
    rates = ACCEL_RATES_HZ[chip]
    asked = node.get_parameter("accel_fps").value if node.has_parameter("accel_fps") else 0
    if asked and asked not in rates:
        node.get_logger().error(f"accel_fps {asked} is invalid for this camera, which stays at {rates[0]}.")
    return asked if asked in rates else rates[0]


def _play(node: Node, recording: Recording, args: argparse.Namespace) -> None:
    options = DriverOptions(
        name=node.get_parameter("camera_name").value if node.has_parameter("camera_name") else "camera",
        streams=_streamed(node, recording.rig),
        best_effort=args.best_effort,
        has_udev_rules=args.has_udev_rules,
    )
    driver = StandIn(node, recording.rig, args.prefix or node.get_fully_qualified_name(), options)
    if recording.wheel is not None:
        driver.add_wheels(recording.wheel.body_T_base)
    elif args.base_height is not None:
        base_T_link = np.eye(4)
        base_T_link[2, 3] = args.base_height
        driver.mount(base_T_link)
    pace = Pace(args.rate)
    shift_ns = time.time_ns() - recording.first_stamp_ns
    for due_ns, item in as_driver(recording.stream_with_wheel(), shift_ns, _accel_hz(node, args.imu_chip)):
        time.sleep(pace.wait_s(due_ns))
        driver.send(item)


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recording")
    parser.add_argument("--prefix", help=f"of the topics (default: {PREFIX}; drivers before 4.55.1 use /camera)")
    parser.add_argument("--best-effort", action="store_true", help="for the images; the IMU always is")
    parser.add_argument("--rate", type=float, default=1.0, help="times real time")
    parser.add_argument("--imu-chip", choices=ACCEL_RATES_HZ, default="bmi055", help="it decides accel_fps's values")
    parser.add_argument("--base-height", type=float, metavar="M", help="also send a base_link so far below the camera")
    parser.add_argument(
        "--no-udev-rules", dest="has_udev_rules", action="store_false", help="fail to open the IMU, as the driver does"
    )
    own = argv.index("--ros-args") if "--ros-args" in argv else len(argv)
    args = parser.parse_args(argv[:own])
    recording = open_recording(args.recording)
    options = {"namespace": "camera", "automatically_declare_parameters_from_overrides": True}
    with ros_node("camera", argv[own:] or NO_LOG_FILES, True, **options) as node, suppress(KeyboardInterrupt):
        _play(node, recording, args)


if __name__ == "__main__":
    main(sys.argv[1:])
