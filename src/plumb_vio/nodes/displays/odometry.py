"""States as nav_msgs/Odometry of the robot's base: the pose in the world, the twist in the base, as REP 103 has it."""

import math

import numpy as np
from geometry_msgs.msg import Pose
from nav_msgs.msg import Odometry

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import log, skew
from plumb_vio.nodes.transport.runtime import ros_time
from plumb_vio.records import Array, State

_ROTATION, _POSITION, _VELOCITY, _GYRO_BIAS = slice(0, 3), slice(3, 6), slice(6, 9), slice(12, 15)


def fill_pose(pose: Pose, world_T_frame: Array) -> Pose:
    p, q = pose.position, pose.orientation
    p.x, p.y, p.z = world_T_frame[:3, 3].tolist()
    x, y, z = log(world_T_frame).tolist()
    angle = math.hypot(x, y, z)
    scale = math.sin(angle / 2) / angle if angle else 0.0
    q.x, q.y, q.z, q.w = scale * x, scale * y, scale * z, math.cos(angle / 2)
    return pose


class OdometryWriter:
    """Fills one message again and again, which costs a third of making new ones."""

    def __init__(self, frame: str, child_frame: str, body_T_child: Array, rig: Rig) -> None:
        self.child_frame, self.body_T_child = child_frame, body_T_child
        self._message = Odometry(child_frame_id=child_frame)
        self._message.header.frame_id = frame
        self._lever = body_T_child[:3, 3].copy()
        child_R_body = body_T_child[:3, :3].T
        self._twist_by_rate = np.vstack((-child_R_body @ skew(self._lever), child_R_body))
        gyro_variance = rig.imu.gyro_density**2 * rig.imu.rate_hz if rig.has_imu else 0.0
        self._gyro_covariance = gyro_variance * self._twist_by_rate @ self._twist_by_rate.T
        # Of the child's position, orientation, linear and angular velocity, by the state's errors.
        self._jacobian = np.zeros((12, 15))
        self._jacobian[0:3, _POSITION] = self._jacobian[3:6, _ROTATION] = np.eye(3)
        self._jacobian[6:, _GYRO_BIAS] = -self._twist_by_rate

    def message(self, state: State) -> Odometry | None:
        """None if the state is not finite. The message is valid until the next call."""
        world_T_child, jacobian = state.world_T_body @ self.body_T_child, self._jacobian
        child_R_world = world_T_child[:3, :3].T
        twist = self._twist_by_rate @ state.angular_velocity
        twist[:3] += child_R_world @ state.velocity
        jacobian[0:3, _ROTATION] = skew(state.world_T_body[:3, 3] - world_T_child[:3, 3])
        jacobian[6:9, _ROTATION] = child_R_world @ skew(state.velocity)
        jacobian[6:9, _VELOCITY] = child_R_world
        covariance = jacobian @ state.covariance @ jacobian.T
        if not math.isfinite(covariance.sum() + twist.sum()):
            return None
        covariance = 0.5 * (covariance + covariance.T)

        message = self._message
        message.header.stamp = ros_time(state.stamp_ns)
        fill_pose(message.pose.pose, world_T_child)
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = twist.tolist()
        message.pose.covariance = covariance[:6, :6].ravel()
        message.twist.covariance = (covariance[6:, 6:] + self._gyro_covariance).ravel()
        return message
