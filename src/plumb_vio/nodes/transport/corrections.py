"""The loop closer's corrections, as the other nodes use them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from rclpy.node import Node

from plumb_vio.nodes.transport import channels
from plumb_vio.records import Array, Correction
from plumb_vio.settings.frames import FrameSettings


class Corrections:
    """Only the latest counts. Where there is no frame `map`, it leaves the present as it is and moves the past."""

    def __init__(self, node: Node, frames: FrameSettings, wake: Callable[[], None]) -> None:
        self._has_map, self._wake = bool(frames.map), wake
        self._latest, self._is_news = Correction(), False
        channels.CORRECTIONS.listen(node, self._on_correction)

    def news(self) -> Correction | None:
        is_news, self._is_news = self._is_news, False
        return self._latest if is_news else None

    def present(self) -> Correction:
        """Without the past, whose stamps mean nothing after a jump of the clock."""
        return replace(self._latest, stamps_ns=self._latest.stamps_ns[-1:], map_T_world=self._latest.map_T_world[-1:])

    def _on_correction(self, correction: Correction) -> None:
        if len(moves := correction.map_T_world) and not self._has_map:
            correction = replace(correction, map_T_world=np.linalg.inv(moves[-1]) @ moves)
        self._latest, self._is_news = correction, True
        self._wake()


def rigid_at(map_T_world: Array, position: Array) -> Array:
    """The transform without the scale that one camera alone gives it, but with the same effect on this position."""
    rigid, block = map_T_world.copy(), map_T_world[:3, :3]
    rigid[:3, :3] = block / np.linalg.norm(block[:, 0])
    rigid[:3, 3] += (block - rigid[:3, :3]) @ position
    return rigid
