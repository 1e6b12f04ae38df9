"""What can go wrong: errors that stop a run, and faults that are reported while it goes on."""

import re
from dataclasses import dataclass


class PlumbError(Exception):
    """Base of every expected failure. The message is one line that names the cause and the fix."""

    exit_status = 2


class InputError(PlumbError):
    """A recording, calibration, setting or path cannot be used."""


class NoPoseError(PlumbError):
    """The input was readable, but no pose could be estimated from it."""

    exit_status = 1


@dataclass(frozen=True)
class Fault:
    """Something wrong with the input or the estimate: a stable code, and the cause with its fix."""

    code: str
    message: str
    is_repeat: bool = False  # it is to be counted, but was said too recently to be said again

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


def os_error_in_words(error: OSError) -> str:
    name = str(error.filename or "")
    place = f"{name[:100]}...: " if len(name) > 300 else f"{name}: " if name else ""
    return f"{place}{error.strerror or error}. Check the path, the permissions and the free space."


def fault_of(error: PlumbError, code: str) -> Fault:
    """With the error's own code if it has one."""
    own = re.fullmatch(r"\[(\w+)\] (.*)", str(error), re.DOTALL)
    return Fault(own[1], own[2]) if own else Fault(code, str(error))


# Each report of these is an event of its own. Other faults last, and are reported for as long as they do.
EVENTS = ("imu_gap", "map_lost", "node_restarted", "restarted", "solver", "time_jump", "tracking_lost")


class FaultLog:
    """Collects one stage's faults, passing on each code at most once in `quiet_s` of sensor time.

    Within that time, events are still passed on, marked as repeats.
    """

    def __init__(self, quiet_s: float = 10.0) -> None:
        self._quiet_ns = round(quiet_s * 1e9)
        self._said_ns: dict[str, int] = {}
        self._pending: list[Fault] = []

    def report(self, stamp_ns: int, code: str, message: str) -> None:
        if code not in self._said_ns or abs(stamp_ns - self._said_ns[code]) >= self._quiet_ns:
            self._said_ns[code] = stamp_ns
            self._pending.append(Fault(code, message))
        elif code in EVENTS:
            self._pending.append(Fault(code, message, is_repeat=True))

    def drain(self) -> list[Fault]:
        """The faults reported since the last call."""
        pending, self._pending = self._pending, []
        return pending
