"""Poses as ROS has them: a position with a quaternion, and never a scale."""

import math
from typing import Any

import numpy as np
from geometry_msgs.msg import Pose

from plumb_vio.geometry.quaternions import rotation_of
from plumb_vio.geometry.rotations import log
from plumb_vio.records import Array


def fill_pose(pose: Pose, world_T_frame: Array) -> Pose:
    position = pose.position
    position.x, position.y, position.z = world_T_frame[:3, 3].tolist()
    x, y, z = log(world_T_frame).tolist()
    angle = math.hypot(x, y, z)
    scale = math.sin(angle / 2) / angle if angle else 0.0
    quaternion = pose.orientation
    quaternion.x, quaternion.y, quaternion.z = scale * x, scale * y, scale * z
    quaternion.w = math.cos(angle / 2)
    return pose


def transform_matrix(position: Any, quaternion: Any) -> Array | None:
    """None unless the numbers are finite and the quaternion is about a unit long."""
    numbers = np.array([position.x, position.y, position.z, quaternion.x, quaternion.y, quaternion.z, quaternion.w])
    if not (np.abs(numbers) < 1e9).all() or not 0.5 < np.linalg.norm(numbers[3:]) < 2.0:
        return None
    matrix = np.eye(4)
    matrix[:3, :3] = rotation_of(numbers[3:])
    matrix[:3, 3] = numbers[:3]
    return matrix


def yaw_of(world_T_frame: Array) -> float:
    """The heading of the frame's x axis."""
    return math.atan2(world_T_frame[1, 0], world_T_frame[0, 0])


def flattened(world_T_frame: Array) -> Array:
    """Without height, roll and pitch."""
    yaw = yaw_of(world_T_frame)
    flat = np.eye(4)
    flat[:2, :2] = [[math.cos(yaw), -math.sin(yaw)], [math.sin(yaw), math.cos(yaw)]]
    flat[:2, 3] = world_T_frame[:2, 3]
    return flat


def rigid_at(map_T_world: Array, position: Array) -> Array:
    """The transform without the scale that one camera alone gives it, but with the same effect on this position."""
    rigid = map_T_world.copy()
    scaled_rotation = map_T_world[:3, :3]
    rigid[:3, :3] = scaled_rotation / np.linalg.norm(scaled_rotation[:, 0])
    rigid[:3, 3] += (scaled_rotation - rigid[:3, :3]) @ position
    return rigid
