"""The nodes as child processes, which end when this process does, however it does."""

import json
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from plumb_vio.nodes.launch.graph import NODES, RESPAWN_DELAY_S
from plumb_vio.nodes.launch.restarts import NodeError, Restarts, in_words
from plumb_vio.nodes.launch.run_folder import RunFolder, new_run_folder
from plumb_vio.nodes.transport.runtime import NO_LOG_FILES
from plumb_vio.outputs.terminal import say
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import flatten

Group = tuple[str, ...]  # the nodes of one process


def changed_settings(settings: Settings) -> dict[str, Any]:
    defaults = flatten(Settings())
    return {key: value for key, value in flatten(settings).items() if value != defaults[key]}


class Children:
    def __init__(self, parameters: Mapping[str, Any], run: RunFolder, flags: Iterable[str]) -> None:
        self.run = run
        self.processes: dict[Group, subprocess.Popen[bytes]] = {}
        self._restarts = Restarts(run)
        self._arguments = ["--child", "--run", str(run.path), *flags, *NO_LOG_FILES]
        self._arguments += ["--log-level", "error"] * ("--replayed" in self._arguments)  # a replay prints the faults
        for key, value in parameters.items():
            self._arguments += ["-p", f"{key}:={json.dumps(value, ensure_ascii=False, default=str)}"]

    @property
    def names(self) -> list[str]:
        return [name for group in self.processes for name in group]

    def start(self, group: Group) -> None:
        """In a session of its own, so that Ctrl-C and a closed terminal reach only us, who then collect its results."""
        command = [sys.executable, "-m", "plumb_vio.nodes.main", *group, *self._arguments]
        self.processes[group] = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)

    def check(self, respawn: bool = False) -> None:
        """Raises if a node has ended, unless it is to be started again and that can help."""
        for group, process in list(self.processes.items()):
            if (status := process.poll()) is None:
                continue
            self._restarts.allow(group, status)
            death = f"The process of {', '.join(group)} {in_words(status)}"
            if not respawn:
                raise NodeError(f"{death}. `plumb-vio run` needs no nodes.")
            say(f"{death}, and is started again.")
            _release(process)
            time.sleep(RESPAWN_DELAY_S)
            self.start(group)

    def stop(self) -> None:
        began_s = time.monotonic()
        for name in self.names:  # ahead of the nodes themselves, one of which may be too busy
            self.run.mark_ending(name)
        for process in self.processes.values():
            _release(process)
        allowed_s = sum(NODES[name].ending_s for name in self.names)  # some wait for others
        for process in self.processes.values():
            try:
                process.wait(max(began_s + allowed_s - time.monotonic(), 0.0))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _release(process: subprocess.Popen[bytes]) -> None:
    if process.stdin is not None:
        process.stdin.close()


@contextmanager
def running_nodes(
    parameters: Mapping[str, Any],
    names: Sequence[str],
    flags: Iterable[str] = (),
    out: Path | None = None,
    is_composed: bool = False,
) -> Iterator[Children]:
    """With `out`, the nodes leave their results for a recorder as they end."""
    with new_run_folder(out) as folder:
        children = Children(parameters, RunFolder(Path(folder)), [*flags, *["--recorded"] * (out is not None)])
        try:
            for group in [tuple(names)] if is_composed else [(name,) for name in names]:
                children.start(group)
            yield children
        finally:
            children.stop()
