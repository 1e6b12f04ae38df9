"""Initial poses for the loop closer: from `/initialpose`, and from where the robot was before that node died."""

import math

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from plumb_vio.errors import InputError
from plumb_vio.mapping.localization import InitialPose
from plumb_vio.nodes.displays.poses import transform_matrix, yaw_of
from plumb_vio.records import Array

_X_Y_YAW = [0, 1, 5]  # rows of a ROS pose's covariance


def initial_pose_at(map_T_base: Array) -> InitialPose:
    return InitialPose(float(map_T_base[0, 3]), float(map_T_base[1, 3]), yaw_of(map_T_base))


def initial_pose_of(message: PoseWithCovarianceStamped, map_frame: str) -> InitialPose:
    """A variance of 0, as when the message was typed by hand, stands for the default. Raises InputError."""
    frame = message.header.frame_id.lstrip("/")
    if frame not in ("", map_frame):
        raise InputError(f"The initial pose is in {frame!r}. Give it in {map_frame!r}: in RViz, as the fixed frame.")
    map_T_base = transform_matrix(message.pose.pose.position, message.pose.pose.orientation)
    variances = np.reshape(message.pose.covariance, (6, 6)).diagonal()[_X_Y_YAW]
    if map_T_base is None or not (np.isfinite(variances) & (variances >= 0.0)).all():
        raise InputError("The initial pose needs finite numbers, a unit quaternion and no negative variance.")
    place = initial_pose_at(map_T_base)
    sigma_m = math.sqrt(variances[:2].max()) or place.sigma_m
    sigma_rad = math.sqrt(variances[2]) or place.sigma_rad
    return InitialPose(place.x_m, place.y_m, place.yaw_rad, sigma_m, sigma_rad)
