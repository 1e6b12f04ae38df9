"""Writes recordings. Each appears only once it is whole, and never takes the place of another."""

from collections.abc import Iterable
from heapq import merge
from pathlib import Path
from typing import Literal

import cv2
import numpy as np
from rosbags import rosbag1, rosbag2

from plumb_vio.calibration.asl import asl_texts
from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.files import staged
from plumb_vio.recordings.asl import TRUTH_FOLDERS
from plumb_vio.recordings.bagfile import message_types
from plumb_vio.recordings.messages import Entry, Messages, images_of, layout_for
from plumb_vio.recordings.trajectory import TO_W_FIRST, Trajectory
from plumb_vio.records import Array, Frame, ImuSamples

_IMU_HEADER = ",".join([f"w_RS_S_{axis} [rad s^-1]" for axis in "xyz"] + [f"a_RS_S_{axis} [m s^-2]" for axis in "xyz"])
_TRUTH_HEADER = ",".join([f"p_RS_R_{axis} [m]" for axis in "xyz"] + [f"q_RS_{axis} []" for axis in "wxyz"])


def write_asl(folder: Path, rig: Rig, stream: Iterable[ImuSamples | Frame], truth: Trajectory | None = None) -> None:
    _refuse_existing(folder)
    with staged(folder) as partial:
        root = partial / "mav0"
        sensors = ["cam0"] + ["cam1"] * rig.is_stereo + ["depth0"] * rig.has_depth
        tables = {name: ["filename"] for name in sensors} | ({"imu0": [_IMU_HEADER]} if rig.has_imu else {})
        for name in sensors:
            (root / name / "data").mkdir(parents=True)
        stamps_ns = []
        for item in stream:
            if isinstance(item, Frame):
                stamps_ns.append(item.stamp_ns)
                for name, image in zip(("cam0", "cam1", "depth0"), images_of(item, rig), strict=True):
                    if image is not None:
                        png = cv2.imencode(".png", image)[1]
                        (root / name / "data" / f"{item.stamp_ns}.png").write_bytes(png.data)
                        tables[name].append(f"{item.stamp_ns},{item.stamp_ns}.png")
            elif rig.has_imu:
                tables["imu0"] += _rows(item.stamps_ns, np.hstack([item.gyro, item.accel]))
        if truth is not None:
            tables[TRUTH_FOLDERS[0]] = [_TRUTH_HEADER, *_rows(truth.stamps_ns, truth.rows()[:, TO_W_FIRST])]
        for name, lines in tables.items():
            (root / name).mkdir(exist_ok=True)
            (root / name / "data.csv").write_text("#timestamp [ns]," + "\n".join(lines) + "\n")
        period_ns = np.median(np.diff(stamps_ns)) if len(stamps_ns) > 1 else 1e9
        for name, text in asl_texts(rig, round(1e9 / max(float(period_ns), 1.0), 2)).items():
            (root / name / "sensor.yaml").write_text(text)


def write_bag(
    path: Path,
    rig: Rig,
    stream: Iterable[ImuSamples | Frame],
    truth: Trajectory | None = None,
    storage: Literal["sqlite3", "mcap", "ros1"] = "sqlite3",
    layout: Literal["generic", "euroc", "d435i"] = "generic",
    compressed: bool = False,
    extra: Iterable[Entry] = (),
) -> None:
    """`layout` says whose topics to use. A generic ROS 2 bag also gets the whole calibration as a file.

    `extra` are messages of other topics, in the order of their times.
    """
    _refuse_existing(path)
    ros1 = storage == "ros1"
    store = message_types(ros1)
    encode = store.serialize_ros1 if ros1 else store.serialize_cdr
    with staged(path) as partial:
        plugin = rosbag2.StoragePlugin.MCAP if storage == "mcap" else rosbag2.StoragePlugin.SQLITE3
        writer = rosbag1.Writer(partial) if ros1 else rosbag2.Writer(partial, version=8, storage_plugin=plugin)
        with writer:
            connections = {}
            entries = Messages(rig, layout_for(layout, rig), ros1, compressed).of(stream, truth)
            for topic, recorded_ns, message in merge(entries, extra, key=lambda entry: entry[1]):
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
                writer.write(connections[topic], recorded_ns, encode(message, message.__msgtype__))
        if layout == "generic" and not ros1:
            (partial / "calibration.yaml").write_text(kalibr_text(rig))


def _refuse_existing(path: Path) -> None:
    if path.exists() and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path} exists already. Remove it, or choose another name.")


def _rows(stamps_ns: Array, numbers: Array) -> list[str]:
    return [",".join(map(repr, (stamp, *row))) for stamp, row in zip(stamps_ns.tolist(), numbers.tolist(), strict=True)]
