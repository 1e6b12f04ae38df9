"""Feeds the estimator from a loop of your own. A stereo ASL folder stands in for the camera and the IMU.

python examples/camera_loop.py ASL_FOLDER OUT
"""

import sys
from heapq import merge
from pathlib import Path

import cv2
import numpy as np

import plumb_vio


def sensors(folder):
    """Gives (stamp_ns, kind, data) in the order of time. Put your own driver's calls in its place."""
    root = Path(folder) / "mav0"

    def rows(sensor):
        return np.loadtxt(root / sensor / "data.csv", dtype=str, delimiter=",", skiprows=1)

    def pair(name):
        return [cv2.imread(str(root / camera / "data" / name), cv2.IMREAD_GRAYSCALE) for camera in ("cam0", "cam1")]

    imu = ((int(row[0]), "imu", row[1:].astype(float).reshape(2, 3)) for row in rows("imu0"))
    images = ((int(stamp), "images", pair(name)) for stamp, name in rows("cam0"))
    return merge(imu, images, key=lambda reading: reading[0])


def main(folder, out):
    estimator = plumb_vio.Estimator(plumb_vio.load_rig(folder))
    for stamp_ns, kind, data in sensors(folder):
        if kind == "imu":
            gyro, accel = data
            estimator.add_imu(stamp_ns, gyro, accel)
        else:
            left, right = data
            estimator.add_images(stamp_ns, left, right)
        state = estimator.latest()  # what a controller would read, at the rate of the IMU
        if state is not None and kind == "images":
            print(state.stamp_ns, state.status, state.position.round(3))
    estimator.finish().save(out)


if __name__ == "__main__":
    main(*sys.argv[1:])
