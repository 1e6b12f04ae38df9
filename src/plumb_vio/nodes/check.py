"""`check` on live topics: finds the sensors as the nodes do, and listens to them for a while."""

import time
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any

from rclpy.node import Node

from plumb_vio.calibration.presets import EUROC
from plumb_vio.calibration.rig import Rig
from plumb_vio.checkup import Checkup
from plumb_vio.errors import InputError
from plumb_vio.nodes.discovery import Discovery
from plumb_vio.nodes.images import camera_image
from plumb_vio.nodes.imu_node import samples_of
from plumb_vio.nodes.inputs import Input
from plumb_vio.nodes.parameters import Parameters
from plumb_vio.nodes.queues import Backlog, Companions, Patience, Waiting
from plumb_vio.nodes.runtime import ros_node, spin_until, stamp_of
from plumb_vio.recordings.recording import unsynchronised
from plumb_vio.records import Array, Frame
from plumb_vio.settings import Settings
from plumb_vio.warm_up import warm_up

FINDING_S = 10.0
POLL_S = 0.05
PAIRING_S = 0.3
IMAGE_DEPTH, IMU_DEPTH = 60, 4000


def check_live(settings: Settings, calibration: Sequence[str], cameras: str | None, duration_s: float) -> Checkup:
    warm_up(EUROC.rig(), Settings(), ["tracker"])
    with ros_node("plumb_check", start_parameter_services=False) as node:
        discovery = Discovery(node, Parameters(settings, tuple(calibration), cameras))
        rig = _find(node, discovery)
        topics = f"{', '.join(discovery.topics.images)} and {discovery.topics.imu}"
        print(f"Listening to {topics} for {duration_s:g} s. Turn the rig about each axis.", flush=True)
        return _Listener(node, discovery, rig, Checkup(rig, settings)).listen(duration_s)


def _find(node: Node, discovery: Discovery) -> Rig:
    deadline_s = time.monotonic() + FINDING_S
    while (rig := discovery.poll()) is None:
        if time.monotonic() > deadline_s and (discovery.troubles or time.monotonic() > deadline_s + FINDING_S):
            raise InputError(
                str(next(iter(discovery.troubles), "[silent] The sensors send nothing. Check the driver."))
            )
        spin_until(node, lambda: False, 4 * POLL_S)
    return rig


class _Listener:
    def __init__(self, node: Node, discovery: Discovery, rig: Rig, checkup: Checkup) -> None:
        self._node, self._rig, self._checkup = node, rig, checkup
        self._samples: deque[Any] = deque()
        self._lefts, self._rights = Backlog(), Companions(Patience(PAIRING_S))
        self._heard: set[int] = set()  # which of the inputs
        topics, types = discovery.topics, discovery.types
        self._inputs = [
            Input(node, topic, types[topic], partial(self._on, index), IMAGE_DEPTH if index else IMU_DEPTH)
            for index, topic in enumerate((topics.imu, *topics.images))
        ]

    def listen(self, duration_s: float) -> Checkup:
        spin_until(self._node, lambda: len(self._heard) == len(self._inputs), FINDING_S / 2)
        deadline_s = time.monotonic() + duration_s
        while time.monotonic() < deadline_s and not self._checkup.has_seen_enough:
            spin_until(self._node, lambda: False, POLL_S)
            silences = [fault for each in self._inputs for fault in each.review()]
            if silences:
                self._checkup.note(silences[0])
            self._pass_on()
        if len(self._heard) == 3 and not self._checkup.pairs:
            raise unsynchronised("the live topics")
        return self._checkup

    def _on(self, index: int, message: Any) -> None:
        self._heard.add(index)
        if index == 0:
            self._samples.append(message)
        elif index == 1:
            self._lefts.append(Waiting(stamp_of(message), message))
        else:
            self._rights.add(stamp_of(message), message)

    def _pass_on(self) -> None:
        if self._samples:
            self._checkup.add(samples_of(self._samples))
            self._samples.clear()
        while self._lefts and not (self._rig.is_stereo and self._rights.is_awaited(self._lefts[0])):
            left = self._lefts.popleft()
            right = self._rights.take(left.stamp_ns)
            self._checkup.add(Frame(left.stamp_ns, self._grey(0, left.item), right and self._grey(1, right)))

    def _grey(self, camera: int, message: Any) -> Array:
        return camera_image(message, self._inputs[1 + camera].topic, self._rig.cameras[camera])
