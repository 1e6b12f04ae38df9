"""What a node must supply to wrap a stage. `lifecycle.py` calls it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from rclpy.node import Node

from plumb_vio.errors import Fault, FaultLog
from plumb_vio.nodes.displays.diagnostics import Health
from plumb_vio.nodes.inputs.queues import Patience
from plumb_vio.nodes.launch.run_folder import RunFolder
from plumb_vio.nodes.parameters import Parameters
from plumb_vio.nodes.transport.channels import Setup
from plumb_vio.nodes.transport.handover import Handover

LOSSLESS_PATIENCE_S = 3.0


@dataclass(frozen=True)
class Terms:
    """How the node was started."""

    run: RunFolder
    is_lossless: bool = False  # it sheds nothing, since its player waits for its reports
    is_replayed: bool = False
    is_recorded: bool = False  # a recorder waits for its results in the run's folder

    @property
    def handover(self) -> Handover:
        return Handover(self.run.path)


@dataclass
class Counts:
    taken: int = 0  # inputs dealt with, the shed ones included
    given: int = 0
    shed: int = 0
    cpu_s: float = 0.0  # in the stage

    def add_shed(self, count: int) -> None:
        self.taken += count
        self.shed += count


@dataclass(frozen=True)
class Description:
    """For /diagnostics."""

    state: str = "running"
    is_well: bool = True
    values: Mapping[str, object] = field(default_factory=dict)


class StageNode(ABC):
    """Callbacks only queue their message and call `wake`. `work` then runs after all that has arrived has been queued,
    so it can see how far behind it is.
    """

    cure = "free a core, or lower the frame rate or tracker.max_points"  # for being behind

    def __init__(self, node: Node, parameters: Parameters, terms: Terms, wake: Callable[[], None]) -> None:
        self.node = node
        self.parameters = parameters
        self.settings = parameters.settings
        self.terms = terms
        self.wake = wake
        self.resources = ExitStack()
        self.health = Health(node)
        self.counts = Counts()

    @abstractmethod
    def open(self) -> None:
        """Make the publishers and queues."""

    def prepare(self) -> Iterable[Fault]:
        """On every tick before the start: give what keeps the node from starting."""
        return ()

    @abstractmethod
    def start(self, setup: Setup) -> None:
        """Make the stage; again if the sensors change."""

    @abstractmethod
    def subscribe(self, setup: Setup) -> None:
        """Begin to take input, after the first `start`."""

    @abstractmethod
    def work(self) -> None:
        """Deal with the next input, if it is due, and `wake` if there may be more."""

    def review(self) -> Iterable[Fault]:
        """Once a second after the start: do the slow chores, and give what is wrong right now."""
        return ()

    def close(self) -> None:  # noqa: B027
        """Save and hand over what is to outlast a node that was at work."""

    def is_connected(self) -> bool:
        return True

    def describe(self) -> Description:
        return Description()

    def patience(self, live_s: float) -> Patience:
        return Patience(LOSSLESS_PATIENCE_S if self.terms.is_lossless else live_s)

    @contextmanager
    def in_stage(self, faults: FaultLog) -> Iterator[None]:
        """Around each call of the stage: counts its time, and passes on its faults."""
        started_s = time.thread_time()
        yield
        self.counts.cpu_s += time.thread_time() - started_s
        self.health.add_faults(faults.drain())
