"""The smoother's state machine: its status, and the events that change it.

    starting ──► tracking ◄──► weak scale
                   ▲  ▲          ▲
                   │  └► coasting ┘        any of these three ──► lost ──► tracking

A window exists in the three middle states. While starting or lost, an initializer tries to make one.
"""

from enum import Enum, auto

from plumb_vio.records import Status


class Event(Enum):
    INITIALIZED = auto()  # the initializer has made a window
    SAW_LANDMARKS = auto()
    SAW_NO_SCALE = auto()  # landmarks are tracked, but distances are poorly known
    SAW_NOTHING = auto()
    LOST_TRACK = auto()  # the window is given up, and the last pose is kept
    FAILED_WITHOUT_POSE = auto()  # the same, before there was any pose


_WITH_WINDOW = {
    Event.SAW_LANDMARKS: Status.TRACKING,
    Event.SAW_NO_SCALE: Status.WEAK_SCALE,
    Event.SAW_NOTHING: Status.COASTING,
    Event.LOST_TRACK: Status.LOST,
    Event.FAILED_WITHOUT_POSE: Status.STARTING,
}
_WITHOUT_WINDOW = {
    Event.INITIALIZED: Status.TRACKING,
    Event.LOST_TRACK: Status.LOST,
    Event.FAILED_WITHOUT_POSE: Status.STARTING,
}
TRANSITIONS = {
    Status.STARTING: _WITHOUT_WINDOW,
    Status.TRACKING: _WITH_WINDOW,
    Status.WEAK_SCALE: _WITH_WINDOW,
    Status.COASTING: _WITH_WINDOW,
    Status.LOST: _WITHOUT_WINDOW,
}


class StateMachine:
    def __init__(self) -> None:
        self.status = Status.STARTING

    def handle(self, event: Event) -> None:
        self.status = TRANSITIONS[self.status][event]
