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
PATIENCE_S = 5.0  # on live input, of an estimate for its image and of an image for its estimate
MOST_ESTIMATES = 600


class MappingNode(StageNode):
    """Estimates are dealt with in order, each with its image or, if the tracker has shed that, without."""

    images: Channel[Any]
    requests: Channel[Request]
    cure = "the odometry is not affected, but for a fuller map free a core, or use a faster link to this host"

    @abstractmethod
    def needs_image(self, estimate: Estimate) -> bool: ...

    @abstractmethod
    def add(self, estimate: Estimate, image: Any) -> None:
        """`image` is a record of the channel `images`, or None."""

    def subscribe(self, setup: Setup) -> None:
        self._estimates = Backlog()
        self._images: deque[Waiting] = deque(maxlen=2)
        self._newest_number = -1  # of an estimate
        self._ask = self.requests.sender(self.node)
        channels.ESTIMATES.listen(self.node, self._on_estimate)
        self.images.listen(self.node, self._on_image)
        self._ask(Request(is_first=True))
        # A composed node that yielded its core while it held the interpreter would hold up the odometry too.
        if not (self.terms.is_lossless or self.requests.is_local):
            os.nice(NICENESS)

    def work(self) -> None:
        estimates = self._estimates
        if self._images:
            image = self._images[0].item
            found = next((i for i, each in enumerate(estimates) if each.item.number == image.number), None)
            if found is not None or image.number <= self._newest_number or self._is_overdue(self._images[0]):
                self._images.popleft()
                self._ask(Request())
                self.wake()
            if found is not None:
                for _ in range(found):
                    self._take(None)
                self._take(image)
                return
        while estimates and (not self.needs_image(estimates[0].item) or self._is_overdue(estimates[0])):
            self._take(None)

    def _take(self, image: Any) -> None:
        self.add(self._estimates.popleft().item, image)
        self.counts.taken += 1
        self.counts.given += image is not None

    def _is_overdue(self, waiting: Waiting) -> bool:
        is_late = time.monotonic() - waiting.since_s > PATIENCE_S or len(self._estimates) > MOST_ESTIMATES
        return is_late and not self.terms.is_lossless

    def _on_estimate(self, estimate: Estimate) -> None:
        self._estimates.append(Waiting(estimate.frame_stamp_ns, estimate))
        self._newest_number = estimate.number
        if self._images or self.terms.is_lossless:
            self.wake()

    def _on_image(self, image: Any) -> None:
        self._images.append(Waiting(0, image))
        self.counts.shed += image.shed
        self.wake()
