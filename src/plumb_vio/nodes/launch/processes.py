"""The nodes as child processes, which end when this process does, however it does."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from plumb_vio.errors import InputError, PlumbError
from plumb_vio.nodes.launch.graph import NODES, RESPAWN_DELAY_S
from plumb_vio.nodes.transport.handover import Handover
from plumb_vio.nodes.transport.runtime import NO_LOG_FILES
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import flatten


class NodeError(PlumbError):
    exit_status = 1


def changed_settings(settings: Settings) -> dict[str, Any]:
    defaults = flatten(Settings())
    return {key: value for key, value in flatten(settings).items() if value != defaults[key]}


class Children:
    def __init__(self, parameters: Mapping[str, Any], folder: Path, flags: Iterable[str]) -> None:
        self.handover = Handover(folder)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._arguments = ["--child", str(folder), *flags, *NO_LOG_FILES]
        self._arguments += ["--log-level", "error"] * ("--replayed" in self._arguments)  # a replay prints the faults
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

    def stop(self, names: Iterable[str] = NODES) -> None:
        """Those of them that run."""
        ending, began_s = {name: self.processes[name] for name in names if name in self.processes}, time.monotonic()
        for process in ending.values():
            _release(process)
        for name, process in ending.items():
            try:
                process.wait(max(began_s + NODES[name].ending_s - time.monotonic(), 0.0))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _release(process: subprocess.Popen[bytes]) -> None:
    if process.stdin is not None:
        process.stdin.close()


@contextmanager
def running_nodes(
    parameters: Mapping[str, Any], names: Iterable[str] = NODES, flags: Iterable[str] = ()
) -> Iterator[Children]:
    with tempfile.TemporaryDirectory(prefix="plumb-vio-") as folder:
        children = Children(parameters, Path(folder), flags)
        try:
            for name in names:
                children.start(name)
            yield children
        finally:
            children.stop()
