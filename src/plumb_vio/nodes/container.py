"""Runs the nodes of one process, each on a thread of its own, until they are asked to end or one of them fails."""

import gc
import sys
import threading
import time

from rclpy.node import Node

from plumb_vio.nodes.base import Terms
from plumb_vio.nodes.launch.graph import NodeKind
from plumb_vio.nodes.lifecycle import Lifecycle
from plumb_vio.nodes.memory import release_freed_memory
from plumb_vio.nodes.transport.executors import spin_until
from plumb_vio.nodes.transport.intraprocess import COMPOSITION
from plumb_vio.nodes.transport.network import Network

CHECK_S = 0.1
CHECKS_A_NETWORK_CHECK = 10
SWITCH_INTERVAL_S = 0.001  # for which a thread may keep the interpreter from another. Python's 5 ms is an IMU period


class Container:
    def __init__(self, nodes: list[Node], kinds: list[NodeKind], terms: Terms) -> None:
        if len(kinds) > 1:
            COMPOSITION.members = frozenset(kind.name for kind in kinds)
            sys.setswitchinterval(SWITCH_INTERVAL_S)
        self._logger = nodes[0].get_logger()
        self._members = [Lifecycle(node, kind, terms) for node, kind in zip(nodes, kinds, strict=True)]
        self._is_over = False
        self._errors: list[Exception] = []
        self._logger.info("Loading kernels. If they were not compiled at the install, that takes a minute or two.")
        gc.freeze()
        gc.enable()
        for member in self._members:
            member.load()
        gc.collect()
        gc.freeze()  # or a full collection, which walks all of numba's objects, would hold up several frames
        release_freed_memory()

    @property
    def has_started(self) -> bool:
        return all(member.has_started for member in self._members)

    def end(self) -> None:
        self._is_over = True

    def run(self, network: Network) -> bool:
        """Returns whether the nodes ended in order to start afresh."""
        threads = {member: threading.Thread(target=self._live, args=(member,)) for member in self._members}
        for thread in threads.values():
            thread.start()
        try:
            is_afresh = self._watch(network)
        finally:
            for member in threads:
                member.end()
            for thread in threads.values():
                thread.join()
        for member in self._members:
            member.stage.resources.close()
        if self._errors:
            raise self._errors[0]
        return is_afresh

    def _live(self, member: Lifecycle) -> None:
        try:
            spin_until(member.node, lambda: member.is_over)
            member.close()
        except Exception as error:
            self._errors.append(error)
        member.stage.terms.run.mark_ended(member.kind.name)

    def _watch(self, network: Network) -> bool:
        while True:
            for _ in range(CHECKS_A_NETWORK_CHECK):
                if self._is_over or self._errors:
                    return False
                time.sleep(CHECK_S)
            if late := ", ".join(network.latecomers()):
                if not any(member.has_started for member in self._members):
                    self._logger.info(f"Starting afresh, to use {late}.")
                    return True
                self._logger.warning(
                    f"[network] {late} came up after this node, so other hosts cannot reach the node through it. "
                    "If they must, start the nodes again, and at boot only once the network is online."
                )
