"""The signals that ask a process to end: Ctrl-C, `kill`, and a terminal that has closed."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any


def on_ending_signals(action: Callable[[], None]) -> dict[int, Any]:
    """Returns the earlier handlers. Under `nohup`, SIGHUP stays ignored."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return {number: signal.signal(number, lambda *_: action()) for number in numbers}


@contextmanager
def orderly_ending() -> Iterator[threading.Event]:
    """A signal only sets the event, however often it comes, so that the nodes' results are always collected."""
    asked = threading.Event()

    def note() -> None:
        if asked.is_set():
            with suppress(OSError):
                os.write(2, b"Saving the map and the results. This ends by itself.\n")
        asked.set()

    earlier = on_ending_signals(note)
    try:
        yield asked
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
