"""Adds position fixes as GTSAM factors. The truth of a stereo ASL folder, with noise, stands in for the receiver.

python examples/position_fixes.py ASL_FOLDER
"""

import sys
from functools import partial

import gtsam
import numpy as np
from camera_loop import sensors

import plumb_vio

SIGMA_M = 0.02
PERIOD_NS = 500_000_000

folder = sys.argv[1]
truth = np.loadtxt(f"{folder}/mav0/state_groundtruth_estimate0/data.csv", delimiter=",")
noise = gtsam.noiseModel.Isotropic.Sigma(3, SIGMA_M)
generator = np.random.default_rng(0)


def true_pose(stamp_ns):
    row = truth[np.abs(truth[:, 0] - stamp_ns).argmin()]
    return gtsam.Pose3(gtsam.Rot3.Quaternion(*row[4:8]), row[1:4])


def world_T_site_at(state):
    """Fixes must be in the estimator's world, which begins at the first pose. Both worlds have z up."""
    site_T_body = true_pose(state.stamp_ns)
    turn = gtsam.Rot3.Yaw(gtsam.Pose3(state.world_T_body).compose(site_T_body.inverse()).rotation().yaw())
    return gtsam.Pose3(turn, state.position - turn.rotate(site_T_body.translation()))


def position_factor(position, key):
    return gtsam.GPSFactor(key, position, noise)


estimator = plumb_vio.Estimator(plumb_vio.load_rig(folder))
world_T_site = None
next_fix_ns = 0
for stamp_ns, kind, data in sensors(folder):
    add = estimator.add_imu if kind == "imu" else estimator.add_images
    for state in add(stamp_ns, *data):
        if world_T_site is None:
            world_T_site = world_T_site_at(state)
        position = world_T_site.transformFrom(true_pose(state.stamp_ns).translation())
        error_m = np.linalg.norm(state.position - position)
        if state.stamp_ns >= next_fix_ns:
            estimator.add_factor(state.stamp_ns, partial(position_factor, generator.normal(position, SIGMA_M)))
            next_fix_ns = state.stamp_ns + PERIOD_NS
print(estimator.finish(), f"The last pose is {error_m:.3f} m from the truth.")
