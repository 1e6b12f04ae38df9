"""`check` on live topics: finds the sensors as the nodes do, and listens to them for a while."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from rclpy.node import Node

from plumb_vio.calibration.presets import EUROC
from plumb_vio.checkup import Checkup
from plumb_vio.errors import Fault, InputError
from plumb_vio.nodes.inputs import realsense
from plumb_vio.nodes.inputs.cameras import Cameras
from plumb_vio.nodes.inputs.discovery import Discovery
from plumb_vio.nodes.inputs.queues import Patience
from plumb_vio.nodes.inputs.subscription import Input, samples_of
from plumb_vio.nodes.parameters import Parameters
from plumb_vio.nodes.transport.channels import Setup
from plumb_vio.nodes.transport.executors import spin_until
from plumb_vio.nodes.transport.runtime import ros_node
from plumb_vio.recordings.topics import IMU
from plumb_vio.settings import Settings
from plumb_vio.warm_up import warm_up

FINDING_S = 10.0
POLL_S = 0.05
PAIRING_S = 0.3
IMAGE_DEPTH = 60
IMU_DEPTH = 4000


def check_live(
    settings: Settings, calibration: Sequence[str], cameras: str | None, use_imu: bool, duration_s: float
) -> Checkup:
    warm_up(EUROC.rig(), Settings(), ["tracker"])
    with ros_node("plumb_check", start_parameter_services=False) as node:
        setup = _find(node, Discovery(node, Parameters(settings, tuple(calibration), cameras, use_imu)))
        warm_up(setup.rig, settings, ["tracker"])
        topics = ", ".join(setup.topics.sensors)
        print(f"Listening to {topics} for {duration_s:g} s. Turn the rig about each axis.", flush=True)
        checkup = Checkup(setup.rig, settings)
        checkup.calibration_origins = setup.origins
        if setup.topics.is_realsense and not setup.is_played and (cause := realsense.connection_fault()):
            checkup.note(Fault("usb", cause))
        return _Listener(node, setup, checkup).listen(duration_s)


def _find(node: Node, discovery: Discovery) -> Setup:
    deadline_s = time.monotonic() + FINDING_S
    while (setup := discovery.poll()) is None:
        if time.monotonic() > deadline_s and (discovery.troubles or time.monotonic() > deadline_s + FINDING_S):
            raise InputError(
                str(next(iter(discovery.troubles), "[silent] The sensors send nothing. Check the driver."))
            )
        spin_until(node, lambda: False, 4 * POLL_S)
    return setup


class _Listener:
    def __init__(self, node: Node, setup: Setup, checkup: Checkup) -> None:
        self._node = node
        self._checkup = checkup
        self._samples: deque[Any] = deque()
        self._cameras = Cameras(node, setup, Patience(PAIRING_S), IMAGE_DEPTH, lambda: None)
        self._inputs = list(self._cameras.inputs)
        if setup.rig.has_imu:
            self._inputs.insert(0, Input(node, setup.topics.imu, IMU, self._samples.append, IMU_DEPTH))

    def listen(self, duration_s: float) -> Checkup:
        spin_until(self._node, lambda: all(each.is_heard for each in self._inputs), FINDING_S / 2)
        deadline_s = time.monotonic() + duration_s
        while time.monotonic() < deadline_s and not self._checkup.has_seen_enough:
            spin_until(self._node, lambda: False, POLL_S)
            for fault in [fault for each in self._inputs for fault in each.review()][:1]:
                self._checkup.note(fault)
            self._pass_on()
            for fault in self._cameras.mismatches():
                raise InputError(str(fault))
        return self._checkup

    def _pass_on(self) -> None:
        if self._samples:
            self._checkup.add(samples_of(self._samples))
            self._samples.clear()
        while self._cameras.has_frame:
            self._checkup.add(self._cameras.frame(*self._cameras.take()))
