"""The loop closer's corrections, as the other nodes use them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from rclpy.node import Node

from plumb_vio.nodes.base import Terms
from plumb_vio.nodes.transport import channels
from plumb_vio.records import Correction
from plumb_vio.settings.frames import FrameSettings


class Corrections:
    """Only the latest counts. Where there is no frame `map`, it leaves the present as it is and moves the past."""

    def __init__(self, node: Node, frames: FrameSettings, wake: Callable[[], None]) -> None:
        self._has_map = bool(frames.map)
        self._wake = wake
        self._latest = Correction()
        self._as_sent = Correction()
        self._is_news = False
        channels.CORRECTIONS.listen(node, self._on_correction)

    def news(self) -> Correction | None:
        is_news = self._is_news
        self._is_news = False
        return self._latest if is_news else None

    def present(self) -> Correction:
        """Without the past, whose stamps mean nothing after a jump of the clock."""
        return replace(self._latest, stamps_ns=self._latest.stamps_ns[-1:], map_T_world=self._latest.map_T_world[-1:])

    def final(self, terms: Terms) -> Correction:
        """For a recorder's files: the one that the loop closer leaves as it ends."""
        return terms.handover.take(Correction) or self._as_sent

    def _on_correction(self, correction: Correction) -> None:
        self._as_sent = correction
        if len(moves := correction.map_T_world) and not self._has_map:
            correction = replace(correction, map_T_world=np.linalg.inv(moves[-1]) @ moves)
        self._latest = correction
        self._is_news = True
        self._wake()
