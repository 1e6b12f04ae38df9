"""Where the robot is in the map, and whether that can be relied on: the topics `pose` and `ready`."""

import time

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from std_msgs.msg import Bool

from plumb_vio.nodes.displays.odometry import frame_covariance
from plumb_vio.nodes.displays.poses import fill_pose, rigid_at
from plumb_vio.nodes.transport.channels import MapOffset
from plumb_vio.nodes.transport.runtime import latched, ros_time
from plumb_vio.records import POSE, Array, State, Status
from plumb_vio.settings import Settings

POSE_PERIOD_NS = 50_000_000
STALE_S = 1.0  # without a state for this long, the robot is not ready


class LocalizationDisplay:
    def __init__(self, node: Node, settings: Settings) -> None:
        self._poses = node.create_publisher(PoseWithCovarianceStamped, "pose", 10)
        self._readiness = node.create_publisher(Bool, "ready", latched(1))
        self._frames = settings.frames
        self._offset = MapOffset(None if settings.map.load else np.eye(4))
        self._posed_ns = 0
        self._heard_s = 0.0
        self._is_tracking = False
        self._is_ready = False
        self._readiness.publish(Bool(data=False))

    @property
    def map_T_odom(self) -> Array | None:
        return self._offset.map_T_world

    def set_offset(self, offset: MapOffset) -> None:
        self._offset = offset
        self.review()

    def publish(self, state: State, body_T_base: Array) -> None:
        self._heard_s = time.monotonic()
        self._is_tracking = state.status != Status.LOST
        self.review()
        if self.map_T_odom is None or 0 <= state.stamp_ns - self._posed_ns < POSE_PERIOD_NS:
            return
        self._posed_ns = state.stamp_ns
        if self._poses.get_subscription_count():
            message = pose_in_map(state, body_T_base, self._offset if self._frames.map else MapOffset(np.eye(4)))
            message.header.frame_id = self._frames.world
            if np.isfinite(message.pose.covariance).all():
                self._poses.publish(message)

    def review(self) -> None:
        has_place = self.map_T_odom is not None or not self._frames.map
        is_ready = has_place and self._is_tracking and time.monotonic() - self._heard_s < STALE_S
        if is_ready != self._is_ready:
            self._is_ready = is_ready
            self._readiness.publish(Bool(data=is_ready))


def pose_in_map(state: State, body_T_base: Array, offset: MapOffset) -> PoseWithCovarianceStamped:
    """Its covariance is the loop closer's where there is one, and otherwise the odometry's."""
    assert offset.map_T_world is not None
    map_T_world = rigid_at(offset.map_T_world, state.world_T_body[:3, 3])
    map_T_body = map_T_world @ state.world_T_body
    turn = np.kron(np.eye(2), map_T_world[:3, :3])
    covariance = turn @ state.covariance[POSE, POSE] @ turn.T
    if offset.covariance is not None and offset.odometry_covariance is not None:
        # What the odometry has lost since then, as in the dark, comes on top.
        growth = np.diag(covariance) - np.diag(turn @ offset.odometry_covariance @ turn.T)
        covariance = offset.covariance + np.diag(np.maximum(growth, 0.0))
    message = PoseWithCovarianceStamped()
    message.header.stamp = ros_time(state.stamp_ns)
    fill_pose(message.pose.pose, map_T_body @ body_T_base)
    message.pose.covariance = frame_covariance(map_T_body, body_T_base, covariance).ravel()
    return message
