"""`replay`: starts the nodes, plays a recording into them and collects their results."""

import os
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path

from rclpy.node import Node
from sensor_msgs.msg import Image

from plumb_vio.errors import InputError
from plumb_vio.nodes.inputs.images import image_message
from plumb_vio.nodes.launch.graph import (
    DENSE,
    NAMESPACE,
    NODES,
    PREINTEGRATOR,
    SMOOTHER,
    TRACKER,
    NodeKind,
    node_parameters,
)
from plumb_vio.nodes.launch.processes import Children, changed_settings, running_nodes
from plumb_vio.nodes.launch.recorder import Recorder
from plumb_vio.nodes.launch.restarts import NodeError
from plumb_vio.nodes.launch.signals import orderly_ending
from plumb_vio.nodes.memory import be_frugal, release_freed_memory
from plumb_vio.nodes.playback.player import Pace, Player, Sample, layout_of
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Tracked
from plumb_vio.nodes.transport.executors import executor_of, spin_until
from plumb_vio.nodes.transport.runtime import count_publishers, ros_node
from plumb_vio.outputs.collector import Collector
from plumb_vio.outputs.terminal import say
from plumb_vio.recordings import Recording
from plumb_vio.records import Frame
from plumb_vio.settings import Settings
from plumb_vio.tracking.drawing import draw_tracks
from plumb_vio.warm_up import stages_of

IMU_LEAD_NS = 100_000_000  # without a rate, the IMU goes ahead, so that no node need wait for it
USUAL_START_S = 12.0
LONGEST_START_S = 900.0
LONGEST_STALL_S = 120.0
DRAIN_S = 3.0


def replay(
    recording: Recording,
    settings: Settings,
    collector: Collector,
    out: Path,
    rate: float | None,
    is_composed: bool = False,
) -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    be_frugal()
    rig = recording.rig
    topics = layout_of(recording).topics
    keys = ("topics.imu", "topics.depth", "topics.left", "topics.right")
    named = dict(zip(keys, (topics.imu, topics.depth, *topics.images), strict=False))
    own = {key: value for key, value in changed_settings(settings).items() if not key.startswith("topics.")}
    parameters = node_parameters(own | named | {"frames.origin": "imu"}, cameras=rig.mode, use_imu=rig.has_imu)
    names = [name for name, kind in NODES.items() if kind is PREINTEGRATOR or kind.stage in stages_of(rig, settings)]
    with (
        orderly_ending() as interrupted,
        running_nodes(
            parameters, names, ["--replayed", *["--lossless"] * (rate is None)], out, is_composed
        ) as children,
        ros_node("replay", is_bulky=True, namespace=NAMESPACE, start_parameter_services=False) as node,
    ):
        _Replay(node, recording, collector, children, interrupted, settings.dense.stereo).run(rate)


class _Replay:
    def __init__(
        self,
        node: Node,
        recording: Recording,
        collector: Collector,
        children: Children,
        interrupted: threading.Event,
        is_dense_stereo: bool,
    ) -> None:
        self._node = node
        self._collector = collector
        self._children = children
        self._interrupted = interrupted
        self._camera = recording.rig.cameras[0]
        self._player = Player(node, recording)
        self._recorder = Recorder(node, children.run, collector, is_replay=True)
        self._kinds = [NODES[name] for name in children.names]
        self._is_depth_used = recording.rig.mode == "rgbd" or (DENSE in self._kinds and not is_dense_stereo)
        self._sent = {PREINTEGRATOR.name: 0, TRACKER.name: 0}
        self._frames: deque[Frame] = deque(maxlen=20)  # for the report's picture
        self._labels = node.create_publisher(Image, channels.PLANE_LABELS, 30)
        channels.FEATURES.listen(node, self._on_features)

    def run(self, rate: float | None) -> None:
        self._start()
        release_freed_memory()
        try:
            self._play(rate)
        finally:
            self._finish(LONGEST_STALL_S if rate is None else DRAIN_S)

    def _start(self) -> None:
        def is_ready() -> bool:
            if count_publishers(self._node, channels.REPORTS.topic) > len(self._kinds):
                raise InputError(f"Other Plumb nodes run in /{NAMESPACE}. Stop them, or set another ROS_DOMAIN_ID.")
            is_heard = all(self._player.sensors.subscribers(with_depth=self._is_depth_used))
            return is_heard and not self._unready()

        if not self._wait(is_ready, USUAL_START_S):
            say("Waiting for the nodes. If their kernels were not compiled at the install, that takes a minute or two.")
            if not self._wait(is_ready, LONGEST_START_S):
                late = ", ".join(self._unready())
                raise NodeError(f"The nodes did not become ready ({late}). Check that DDS can use the loopback device.")

    def _play(self, rate: float | None) -> None:
        pace = None if rate is None else Pace(rate)
        for due_ns, item in self._player.timeline(IMU_LEAD_NS if pace is None else 0):
            if pace is not None:
                self._wait(lambda: False, pace.wait_s(due_ns))
                executor_of(self._node).spin_once(timeout_sec=0.0)  # even when behind
            elif not self._wait(self._has_room, LONGEST_STALL_S):
                stalled = ", ".join(kind.name for kind in self._kinds if self._backlog(kind))
                raise NodeError(f"No word from {stalled} for {LONGEST_STALL_S:.0f} s. `plumb-vio run` needs no nodes.")
            if isinstance(item, Frame) and item.labels is not None:
                self._labels.publish(image_message(item.labels.astype("<i4"), item.stamp_ns, encoding="32SC1"))
            self._player.send(due_ns, item)
            self._sent[PREINTEGRATOR.name] += isinstance(item, Sample)
            self._sent[TRACKER.name] += isinstance(item, Frame)
            if isinstance(item, Frame):
                self._frames.append(Frame(item.stamp_ns, item.left))
                self._collector.add_frame(item.stamp_ns)

    def _finish(self, timeout_s: float) -> None:
        """Also after Ctrl-C, a broken recording or a lost node, so that what was computed is kept."""
        processes = self._children.processes

        def is_drained() -> bool:
            is_empty = not (self._unheard() or any(self._backlog(kind) for kind in self._kinds))
            return is_empty or any(process.poll() is not None for process in processes.values())

        spin_until(self._node, is_drained, DRAIN_S if self._interrupted.is_set() else timeout_s)
        self._children.stop()
        self._recorder.finish()

    def _wait(self, is_done: Callable[[], bool], timeout_s: float) -> bool:
        def checked() -> bool:
            if self._interrupted.is_set():
                raise KeyboardInterrupt
            self._children.check()
            return is_done()

        return spin_until(self._node, checked, timeout_s)

    def _unready(self) -> list[str]:
        return [kind.name for kind in self._kinds if not self._recorder.reports[kind.name].is_ready]

    def _backlog(self, kind: NodeKind) -> int:
        reports = self._recorder.reports
        sent = reports[kind.upstream].given if kind.upstream else self._sent[kind.name]
        return max(sent - reports[kind.name].taken, 0)

    def _unheard(self) -> int:
        return max(self._recorder.reports[SMOOTHER.name].given - self._recorder.estimates, 0)

    def _has_room(self) -> bool:
        return self._unheard() < SMOOTHER.backlog and all(self._backlog(kind) < kind.backlog for kind in self._kinds)

    def _on_features(self, tracked: Tracked) -> None:
        if tracked.features.is_keyframe and self._collector.wants_picture:
            for frame in self._frames:
                if frame.stamp_ns == tracked.features.stamp_ns:
                    self._collector.add_picture(draw_tracks(frame.left, tracked.features, self._camera))
