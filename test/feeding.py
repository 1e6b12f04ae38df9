"""Feeds a live graph no faster than it works, so that a test means the same on an idle machine and on a busy one."""

import time

import numpy as np

from ros_graph import trajectory_of

# isort: split
from nav_msgs.msg import Odometry

from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.nodes.stand_in import as_driver
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.executors import spin_for, spin_until
from plumb_vio.records import Frame

PATIENCE_S = 5.0  # with a graph that answered the last frame
RETRY_S = 0.1  # with one that did not
SHORTEST_FRAME_S = 1 / 60  # or a fast machine would use up the recording while a test waits for diagnostics


def truth_at(recording, stamps_ns):
    return recording.truth.world_T_body[np.searchsorted(recording.truth.stamps_ns, stamps_ns)]


class Feeder:
    """An image goes when the IMU before it has been integrated, and the smoother has dealt with the last image.

    The user's node must be in the graph's namespace. Set `driver` to anything that can `send`.
    """

    def __init__(self, user, recording):
        self.user, self.recording, self.driver = user, recording, None
        self.shift_ns = time.time_ns() - recording.first_stamp_ns
        self.poses = user.heard["visual_odometry"]
        self._integrated_ns = self._estimated_ns = 0
        self._is_answering = False
        user.listen(Odometry, "visual_odometry")
        channels.INCREMENTS.listen(user.node, lambda each: setattr(self, "_integrated_ns", each.end_ns[-1]))
        channels.ESTIMATES.listen(user.node, lambda each: setattr(self, "_estimated_ns", each.frame_stamp_ns))
        self.rewind()

    def rewind(self):
        self._messages = as_driver(self.recording.stream(), self.shift_ns)

    def feed(self, frames=1, send=None, patience_s=None):
        """Give `patience_s` for frames that are not meant to be answered."""
        for _, item in self._messages:
            if not isinstance(item, Frame):
                self.driver.send(item)
                continue
            self._exchange(item, send or self.driver.send, patience_s)
            if (frames := frames - 1) == 0:
                return
        raise AssertionError("the recording is used up")

    def feed_until(self, condition, send=None, patience_s=None):
        self.user.wait(lambda: condition() or self.feed(1, send, patience_s))

    def feed_until_tracking(self, send=None):
        """On diagnostics that are sent from now on."""
        self.user.statuses.clear()
        count = len(self.poses)
        self.feed_until(lambda: len(self.poses) > count + 10 and self.state == "tracking", send)

    @property
    def state(self):
        return self.user.values("smoother").get("state")

    def error_since(self, count):
        """The ATE of the poses after the first so many."""
        return score_trajectory(trajectory_of(self.poses[count:], self.shift_ns), self.recording.truth).ate_m

    def _exchange(self, frame, send, patience_s):
        node, began_s = self.user.node, time.monotonic()
        if patience_s is None:
            patience_s = PATIENCE_S if self._is_answering else RETRY_S
        if self.recording.rig.has_imu:
            spin_until(node, lambda: 0 <= self._integrated_ns - frame.stamp_ns < 10**9, patience_s)
        before_ns = self._estimated_ns
        send(frame)
        spin_until(node, lambda: self._estimated_ns == frame.stamp_ns, patience_s)
        self._is_answering = self._estimated_ns != before_ns
        spin_for(node, began_s + SHORTEST_FRAME_S - time.monotonic())
