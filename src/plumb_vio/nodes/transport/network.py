"""Notices a network that comes up after DDS, which looks for interfaces only once and skips those with no carrier."""

import fcntl
import os
import socket
import struct
from contextlib import suppress

# From Linux's sockios.h and if.h. Other systems refuse these requests, and so seem to have no network.
_GET_FLAGS = 0x8913
_GET_ADDRESS = 0x8915
_LOOPBACK = 0x8
_RUNNING = 0x40


class Network:
    """Make it before DDS starts."""

    def __init__(self) -> None:
        is_confined = os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") in ("LOCALHOST", "OFF")
        is_confined |= os.environ.get("ROS_LOCALHOST_ONLY") == "1"  # Humble's way
        self._matters = not is_confined or bool(os.environ.get("ROS_STATIC_PEERS"))
        self._known = _interfaces()

    def latecomers(self) -> list[str]:
        """The interfaces that DDS cannot use, each of them once."""
        late = _interfaces() - self._known if self._matters else set()
        self._known |= late
        return sorted(late)


def _interfaces() -> set[str]:
    """The name and address of each one that could reach another host."""
    found = set()
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for _, name in socket.if_nameindex():
            request = struct.pack("40s", os.fsencode(name))
            with suppress(OSError):  # it has no address, or has just gone
                (flags,) = struct.unpack_from("H", fcntl.ioctl(probe, _GET_FLAGS, request), 16)
                if flags & (_LOOPBACK | _RUNNING) == _RUNNING:
                    found.add(f"{name} ({socket.inet_ntoa(fcntl.ioctl(probe, _GET_ADDRESS, request)[20:24])})")
    return found
