"""How much the front end does for a frame: less while the computer falls behind, so that fewer frames are shed.

The control is additive increase and multiplicative decrease, as in TCP (Chiu and Jain, 1989).
"""

LEAST_EFFORT = 0.4
_DECREASE = 0.8
_DECREASE_NS = 500_000_000  # between decreases, so that each can take effect
_LATE_SHARE = 0.3  # of the frames in that time
_CALM_NS = 2_000_000_000  # without a decrease, before the effort rises again
_INCREASE = 0.02


class EffortGovernor:
    def __init__(self) -> None:
        self.effort = 1.0  # the share of the set numbers of corners and lines that is tracked
        self._started_ns: int | None = None  # of the present count
        self._decreased_ns = 0
        self._frames = 0
        self._late = 0

    def add_frame(self, stamp_ns: int, is_late: bool) -> None:
        """A frame `is_late` if it had to wait for the work on earlier ones. One slow frame alone changes nothing."""
        self._frames += 1
        self._late += is_late
        if self._started_ns is None:
            self._started_ns = stamp_ns
        if abs(stamp_ns - self._started_ns) < _DECREASE_NS:
            return
        if self._late > _LATE_SHARE * self._frames:
            self.effort = max(_DECREASE * self.effort, LEAST_EFFORT)
            self._decreased_ns = stamp_ns
        elif abs(stamp_ns - self._decreased_ns) > _CALM_NS:
            self.effort = min(self.effort + _INCREASE, 1.0)
        self._started_ns = stamp_ns
        self._frames = self._late = 0
