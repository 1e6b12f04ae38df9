"""Signals and messages around a run, which must get its files written even when its terminal has gone."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from tqdm import tqdm


def say(message: object, stream: TextIO | None = None) -> None:
    """Prints above the progress bar, to standard error by default. A closed terminal or pipe is no error."""
    stream = stream or sys.stderr
    with suppress(OSError):
        tqdm.write(str(message), file=stream)
        stream.flush()


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """SIGINT, SIGTERM and SIGHUP only set the event, so that nothing is left half done. A second one interrupts.

    SIGHUP never interrupts, because a closing terminal sends it twice. Under `nohup` it stays ignored.
    """
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():  # only the main thread gets signals
        yield asked
        return
    earlier: dict[int, Any] = {}

    def on_interrupt(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    def on_hangup(*_: object) -> None:
        asked.set()
        if earlier[signal.SIGHUP] == signal.SIG_DFL:
            earlier[signal.SIGHUP] = on_hangup  # the second one may come after this block

    for number in (signal.SIGINT, signal.SIGTERM):
        earlier[number] = signal.signal(number, on_interrupt)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        earlier[signal.SIGHUP] = signal.signal(signal.SIGHUP, on_hangup)
    try:
        yield asked
    finally:
        for restored, handler in earlier.items():
            signal.signal(restored, handler)
