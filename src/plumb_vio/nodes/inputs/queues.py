"""Waiting for one stream without being held up for ever by another. Free of ROS."""

import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from plumb_vio.recordings.recording import DEPTH_TOLERANCE_NS, PAIR_TOLERANCE_NS, take_depth, take_partner

MOST_WAITING = 60  # of anything, whatever its stamps say


class Patience:
    """How long an input may wait for another stream. Once it has run out, nothing waits until that stream is heard."""

    def __init__(self, limit_s: float) -> None:
        self._limit_s = limit_s
        self._has_run_out = False

    def heard(self) -> None:
        self._has_run_out = False

    def has_run_out(self, since_s: float) -> bool:
        self._has_run_out |= time.monotonic() - since_s > self._limit_s
        return self._has_run_out


@dataclass
class Waiting:
    stamp_ns: int
    item: Any
    since_s: float = field(default_factory=time.monotonic)
    arrival_ns: int = field(default_factory=time.time_ns)


class Backlog(deque[Waiting]):
    """Inputs in order of arrival."""

    @property
    def span_ns(self) -> int:
        return self[-1].stamp_ns - self[0].stamp_ns if self else 0

    def shed(self, longest_ns: int | None) -> int:
        """Drop the oldest until the rest span no more than this, and count them."""
        before = len(self)
        while len(self) > MOST_WAITING or (longest_ns is not None and self.span_ns > longest_ns):
            self.popleft()
        return before - len(self)


class Companions:
    """Messages that belong to another stream's instants, such as right images. Different instants are never paired."""

    def __init__(self, patience: Patience) -> None:
        self._patience = patience
        self._recent: deque[tuple[int, Any]] = deque(maxlen=MOST_WAITING)

    def add(self, stamp_ns: int, message: Any) -> None:
        self._recent.append((stamp_ns, message))
        self._patience.heard()

    def is_awaited(self, waiting: Waiting) -> bool:
        """False once its companion is here, has been passed over, or is overdue."""
        reached = bool(self._recent) and self._recent[-1][0] >= waiting.stamp_ns - self._reach_ns()
        return not (reached or self._patience.has_run_out(waiting.since_s))

    def take(self, stamp_ns: int) -> Any:
        return take_partner(self._recent, stamp_ns)

    def _reach_ns(self) -> int:
        """A message that is at most so much earlier than an instant leaves no better one to wait for."""
        return PAIR_TOLERANCE_NS


class Depths(Companions):
    """Unless they are exact, depth images have stamps of their own, and the nearest will do."""

    def __init__(self, patience: Patience, is_exact: bool) -> None:
        super().__init__(patience)
        self._is_exact = is_exact
        self._period_ns = 0

    def add(self, stamp_ns: int, message: Any) -> None:
        if self._recent and not self._is_exact:
            self._period_ns = stamp_ns - self._recent[-1][0]
            if self._period_ns < 0:
                self._recent.clear()
        super().add(stamp_ns, message)

    def take(self, stamp_ns: int) -> Any:
        return super().take(stamp_ns) if self._is_exact else take_depth(self._recent, stamp_ns)

    def _reach_ns(self) -> int:
        return max(min(self._period_ns // 2, DEPTH_TOLERANCE_NS), PAIR_TOLERANCE_NS)
