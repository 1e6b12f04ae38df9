"""The nodes as child processes, which end when this process does, however it does."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from plumb_vio.errors import InputError, PlumbError
from plumb_vio.nodes.graph import NODES, RESPAWN_DELAY_S
from plumb_vio.nodes.runtime import NO_LOG_FILES
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import flatten

STOP_S = 3.0


class NodeError(PlumbError):
    exit_status = 1


def changed_settings(settings: Settings) -> dict[str, Any]:
    defaults = flatten(Settings())
    return {key: value for key, value in flatten(settings).items() if value != defaults[key]}


class Children:
    def __init__(self, parameters: Mapping[str, Any], is_lossless: bool, is_quiet: bool) -> None:
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._arguments = ["--child", *["--lossless"] * is_lossless, *NO_LOG_FILES]
        self._arguments += ["--log-level", "error"] * is_quiet
        for key, value in parameters.items():
            self._arguments += ["-p", f"{key}:={json.dumps(value, ensure_ascii=False, default=str)}"]

    def start(self, name: str) -> None:
        """In a process group of its own, so that Ctrl-C reaches only us, and we can still ask it for its results."""
        command = [sys.executable, "-m", "plumb_vio.nodes.main", name, *self._arguments]
        self.processes[name] = subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0)

    def check(self, respawn: bool = False) -> None:
        """Raises if a node has ended, unless it is to be started again and its input was not at fault."""
        for name, process in list(self.processes.items()):
            if (status := process.poll()) is None:
                continue
            if status == InputError.exit_status:
                raise InputError(f"The node {name} refused its input, for the reason above.")
            if not respawn:
                raise NodeError(f"The node {name} ended with status {status}. `plumb-vio run` needs no nodes.")
            print(f"The node {name} ended with status {status}, and is started again.", file=sys.stderr)
            _release(process)
            time.sleep(RESPAWN_DELAY_S)
            self.start(name)

    def stop(self) -> None:
        for process in self.processes.values():
            _release(process)
        deadline = time.monotonic() + STOP_S
        for process in self.processes.values():
            try:
                process.wait(max(deadline - time.monotonic(), 0.0))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _release(process: subprocess.Popen[bytes]) -> None:
    if process.stdin is not None:
        process.stdin.close()


@contextmanager
def running_nodes(
    parameters: Mapping[str, Any], is_lossless: bool = False, is_quiet: bool = False
) -> Iterator[Children]:
    children = Children(parameters, is_lossless, is_quiet)
    try:
        for name in NODES:
            children.start(name)
        yield children
    finally:
        children.stop()
