"""What the loop closer and the dense mapper do alike: ask the tracker for images, and match them with estimates."""

import os
import time
from abc import abstractmethod
from collections import deque
from typing import Any

from plumb_vio.nodes.base import StageNode
from plumb_vio.nodes.inputs.queues import Backlog, Waiting
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Channel, Estimate, Request, Setup

NICENESS = 5  # on live input, so that where cores are scarce the odometry gets them
PATIENCE_S = 5.0  # on live input, of an estimate for its parcel and of a parcel for its estimate
MOST_ESTIMATES = 600


class MappingNode(StageNode):
    """Estimates are dealt with in order, each with its parcel or, if the tracker has shed that, without."""

    parcels: Channel[Any]
    cure = "the odometry is not affected, but for a fuller map free a core, or use a faster link to this host"

    @abstractmethod
    def needs_parcel(self, estimate: Estimate) -> bool: ...

    @abstractmethod
    def add(self, estimate: Estimate, parcel: Any) -> None:
        """The parcel may be None."""

    def subscribe(self, setup: Setup) -> None:
        self._estimates, self._parcels = Backlog(), deque[Waiting](maxlen=2)
        self._newest = -1  # of the estimates' numbers
        self._ask = self.parcels.requests.sender(self.node)
        channels.ESTIMATES.listen(self.node, self._on_estimate)
        self.parcels.listen(self.node, self._on_parcel)
        self._ask(Request(is_first=True))
        if not self.is_lossless:
            os.nice(NICENESS)

    def work(self) -> None:
        estimates = self._estimates
        if self._parcels:
            parcel = self._parcels[0].item
            found = next((i for i, each in enumerate(estimates) if each.item.number == parcel.number), None)
            if found is not None or parcel.number <= self._newest or self._is_overdue(self._parcels[0]):
                self._parcels.popleft()
                self._ask(Request())
                self.wake()
            if found is not None:
                for _ in range(found):
                    self._take(None)
                self._take(parcel)
                return
        while estimates and (not self.needs_parcel(estimates[0].item) or self._is_overdue(estimates[0])):
            self._take(None)

    def _take(self, parcel: Any) -> None:
        self.add(self._estimates.popleft().item, parcel)
        self.taken += 1
        self.given += parcel is not None

    def _is_overdue(self, waiting: Waiting) -> bool:
        is_late = time.monotonic() - waiting.since_s > PATIENCE_S or len(self._estimates) > MOST_ESTIMATES
        return is_late and not self.is_lossless

    def _on_estimate(self, estimate: Estimate) -> None:
        self._estimates.append(Waiting(estimate.frame_stamp_ns, estimate))
        self._newest = estimate.number
        if self._parcels or self.is_lossless:
            self.wake()

    def _on_parcel(self, parcel: Any) -> None:
        self._parcels.append(Waiting(0, parcel))
        self.shed += parcel.shed
        self.wake()
