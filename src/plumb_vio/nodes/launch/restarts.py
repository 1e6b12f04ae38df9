"""Whether a node that has ended is started again. `ros2 launch` and `live` follow the same rule."""

import signal
import time
from collections import defaultdict, deque
from collections.abc import Sequence

from plumb_vio.errors import InputError, PlumbError
from plumb_vio.nodes.launch.run_folder import RunFolder

START_FAILED = 3  # a node's exit status for a failure, other than bad input, before its stage had started
MOST_DEATHS = 5
WITHIN_S = 60.0


class NodeError(PlumbError):
    exit_status = 1


def in_words(status: int) -> str:
    if -status in list(signal.Signals):
        return f"was ended by {signal.Signals(-status).name}"
    return f"ended with status {status}"


class Restarts:
    def __init__(self, run: RunFolder) -> None:
        self._run = run
        self._deaths_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=MOST_DEATHS))

    def allow(self, names: Sequence[str], status: int) -> None:
        """Raises, with the cause, if starting the process of these nodes again would only end the same way."""
        who = f"The node {names[0]}" if len(names) == 1 else "The nodes' process"
        cause = self._run.failure(names[0])
        if status == InputError.exit_status:
            raise InputError(f"{who} refused its input{f': {cause}' if cause else ', for the reason above.'}")
        if status == START_FAILED or not all(map(self._run.was_up, names)):
            raise NodeError(f"{who} could not start: {cause or f'it {in_words(status)}. Its last words are above.'}")
        deaths_s = self._deaths_s[names[0]]
        deaths_s.append(time.monotonic())
        if len(deaths_s) == MOST_DEATHS and deaths_s[-1] - deaths_s[0] < WITHIN_S:
            raise NodeError(f"{who} {in_words(status)}, {MOST_DEATHS} times within a minute. Its last words are above.")
