"""The messages of a ROS 1 or ROS 2 bag, with every way in which reading can fail turned into an InputError."""

import weakref
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from plumb_vio.errors import InputError
from plumb_vio.files import one_line
from plumb_vio.recordings.topics import TRANSFORMS, absolute


@cache
def message_types(ros1: bool) -> Typestore:
    """The standard definitions. Those inside a bag are not used: reading them would turn its text into code."""
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if ros1:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS))
    return store


def stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


class BagFile:
    """Topics are spelt with a leading slash, whether or not the bag has one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._ros1 = path.is_file() and path.suffix not in (".mcap", ".db3")
        self.types: dict[str, str] = {}
        self.counts: dict[str, int] = {}
        with self._as_input_error():
            self._reader: Any = (rosbag1.Reader if self._ros1 else rosbag2.Reader)(path)
            self._reader.open()  # once, since this reads the index, and may have to decompress the whole bag
            weakref.finalize(self, self._reader.close)
            self.end_ns: int = self._reader.end_time
            for connection in self._reader.connections:
                if connection.msgcount:
                    topic = absolute(connection.topic)
                    self.types[topic] = connection.msgtype
                    self.counts[topic] = self.counts.get(topic, 0) + connection.msgcount

    def messages(
        self, topics: Collection[str], start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[tuple[str, int, Any]]:
        """Topic, time of recording and message, in the order of recording."""
        store = message_types(self._ros1)
        decode = store.deserialize_ros1 if self._ros1 else store.deserialize_cdr
        if connections := [each for each in self._reader.connections if absolute(each.topic) in topics]:
            with self._as_input_error():
                for connection, recorded_ns, data in self._reader.messages(connections, start_ns, end_ns):
                    yield absolute(connection.topic), recorded_ns, decode(data, connection.msgtype)

    def firsts(self, topics: Collection[str]) -> dict[str, tuple[int, Any]]:
        """The time of recording and the first message of each of these topics that the bag has."""
        wanted = self.types.keys() & set(topics)
        found: dict[str, tuple[int, Any]] = {}
        for topic, recorded_ns, message in self.messages(wanted):
            found.setdefault(topic, (recorded_ns, message))
            if len(found) == len(wanted):
                return found
        if wanted:
            raise InputError(f"{self.path} lists {min(wanted - found.keys())} but has none of it. Copy the bag again.")
        return found

    @contextmanager
    def _as_input_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a damaged bag fails anywhere in the library, its database or its decompressors
            repair = "rosbag reindex" if self._ros1 else "ros2 bag reindex"
            raise InputError(
                f"{self.path} is cut off, damaged or no bag ({one_line(error)}). "
                f"Copy it again, or mend it with `{repair}`."
            ) from error
