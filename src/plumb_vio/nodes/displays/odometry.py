"""States as nav_msgs/Odometry of the robot's base: the pose in the world, the twist in the base, as REP 103 has it."""

import math

import numpy as np
from nav_msgs.msg import Odometry

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import skew
from plumb_vio.nodes.displays.poses import fill_pose
from plumb_vio.nodes.transport.runtime import ros_time
from plumb_vio.records import GYRO_BIAS, POSITION, ROTATION, STATE_SIZE, VELOCITY, Array, State

# The rows of a ROS pose's covariance, and then those of its twist's.
_POSITION = slice(0, 3)
_ORIENTATION = slice(3, 6)
_LINEAR = slice(6, 9)
_POSE = slice(0, 6)
_TWIST = slice(6, 12)


def frame_covariance(world_T_body: Array, body_T_frame: Array, covariance: Array) -> Array:
    """From that of the body's rotation and position to that of a frame on the body, in ROS's order."""
    jacobian = np.zeros((6, 6))
    jacobian[_POSITION, POSITION] = jacobian[_ORIENTATION, ROTATION] = np.eye(3)
    jacobian[_POSITION, ROTATION] = -skew(world_T_body[:3, :3] @ body_T_frame[:3, 3])
    return jacobian @ covariance @ jacobian.T


class OdometryWriter:
    """Fills one message again and again, which costs a third of making new ones."""

    def __init__(self, frame: str, child_frame: str, body_T_child: Array, rig: Rig) -> None:
        self.child_frame = child_frame
        self.body_T_child = body_T_child
        self._message = Odometry(child_frame_id=child_frame)
        self._message.header.frame_id = frame
        child_R_body = body_T_child[:3, :3].T
        self._twist_by_rate = np.vstack((-child_R_body @ skew(body_T_child[:3, 3].copy()), child_R_body))
        gyro_variance = rig.imu.gyro_density**2 * rig.imu.rate_hz if rig.has_imu else 0.0
        self._gyro_covariance = gyro_variance * self._twist_by_rate @ self._twist_by_rate.T
        self._jacobian = np.zeros((_TWIST.stop, STATE_SIZE))  # of the child's pose and twist, by the state's errors
        self._jacobian[_POSITION, POSITION] = self._jacobian[_ORIENTATION, ROTATION] = np.eye(3)
        self._jacobian[_TWIST, GYRO_BIAS] = -self._twist_by_rate

    def message(self, state: State) -> Odometry | None:
        """None if the state is not finite. The message is valid until the next call."""
        world_T_child = state.world_T_body @ self.body_T_child
        child_R_world = world_T_child[:3, :3].T
        twist = self._twist_by_rate @ state.angular_velocity
        twist[:3] += child_R_world @ state.velocity
        jacobian = self._jacobian
        jacobian[_POSITION, ROTATION] = skew(state.world_T_body[:3, 3] - world_T_child[:3, 3])
        jacobian[_LINEAR, ROTATION] = child_R_world @ skew(state.velocity)
        jacobian[_LINEAR, VELOCITY] = child_R_world
        covariance = jacobian @ state.covariance @ jacobian.T
        if not math.isfinite(covariance.sum() + twist.sum()):
            return None
        covariance = 0.5 * (covariance + covariance.T)

        message = self._message
        message.header.stamp = ros_time(state.stamp_ns)
        fill_pose(message.pose.pose, world_T_child)
        linear = message.twist.twist.linear
        angular = message.twist.twist.angular
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = twist.tolist()
        message.pose.covariance = covariance[_POSE, _POSE].ravel()
        message.twist.covariance = (covariance[_TWIST, _TWIST] + self._gyro_covariance).ravel()
        return message
