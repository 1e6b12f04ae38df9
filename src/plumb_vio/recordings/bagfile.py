"""The messages of a ROS 1 or ROS 2 bag, with every way in which reading can fail turned into an InputError."""

import errno
import weakref
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import mcap.reader
from rosbags import rosbag1, rosbag2
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from plumb_vio.errors import InputError
from plumb_vio.files import file_head, one_line
from plumb_vio.recordings.topics import IMAGE, TRANSFORMS, absolute

BAG_SUFFIXES = (".bag", ".db3", ".mcap")
_ROS1_BAG = b"#ROSBAG"
_MCAP = b"\x89MCAP"
_SQLITE = b"SQLite format 3"
_VIEWER_TRAILER_BYTES = 4  # newer versions of the RealSense Viewer add the depth unit to sensor_msgs/Image

Entry = tuple[str, int, Any]  # topic, time of recording, message


@cache
def message_types(ros1: bool) -> Typestore:
    """The standard definitions. Those inside a bag are not used: reading them would turn its text into code."""
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if ros1:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS))
    return store


def stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def is_bag_file(path: Path) -> bool:
    return file_head(path, len(_SQLITE)).startswith((_ROS1_BAG, _MCAP, _SQLITE))


class Bag:
    """Topics are spelt with a leading slash, whether or not the bag has one."""

    path: Path
    types: dict[str, str]
    counts: dict[str, int]
    end_ns: int
    depth_unit_m = 0.0  # where the bag states one

    def messages(
        self, topics: Collection[str], start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[Entry]:
        """In the order of recording."""
        raise NotImplementedError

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


class BagFile(Bag):
    """A bag as it was recorded."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.types = {}
        self.counts = {}
        head = file_head(path, len(_SQLITE))
        self._repair = "rosbag reindex" if head.startswith(_ROS1_BAG) or path.suffix == ".bag" else "ros2 bag reindex"
        with self._as_input_error():  # opened once, since this reads the index and may decompress the whole bag
            self._storage: _Storage = _Mcap(path) if head.startswith(_MCAP) else _Rosbags(path, head)
            weakref.finalize(self, self._storage.close)
            self.end_ns = self._storage.end_ns
            for topic, kind, count in self._storage.topics():
                if count:
                    self.types[absolute(topic)] = kind
                    self.counts[absolute(topic)] = self.counts.get(absolute(topic), 0) + count

    def messages(
        self, topics: Collection[str], start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[Entry]:
        if wanted := {topic for topic, _, _ in self._storage.topics() if absolute(topic) in topics}:
            with self._as_input_error():
                for topic, recorded_ns, is_ros1, data in self._storage.read(wanted, start_ns, end_ns):
                    yield absolute(topic), recorded_ns, _decoded(data, self.types[absolute(topic)], is_ros1)

    @contextmanager
    def _as_input_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a damaged bag fails anywhere in the library, its database or its decompressors
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EFBIG) or "temporary directory" in str(error):
                message = "cannot be decompressed, because the temporary folder is full. Set TMPDIR to one with room."
                raise InputError(f"{self.path} {message}") from error
            raise InputError(
                f"{self.path} is cut off, damaged or no bag ({one_line(error)}). "
                f"Copy it again, or mend it with `{self._repair}`."
            ) from error


def _decoded(data: bytes, kind: str, is_ros1: bool) -> Any:
    store = message_types(is_ros1)
    if not is_ros1:
        return store.deserialize_cdr(data, kind)
    try:
        return store.deserialize_ros1(data, kind)
    except Exception:
        if kind != IMAGE:
            raise
        return store.deserialize_ros1(data[:-_VIEWER_TRAILER_BYTES], kind)


class _Storage(Protocol):
    end_ns: int

    def topics(self) -> list[tuple[str, str, int]]:
        """Each one's name, type and number of messages."""

    def read(
        self, topics: set[str], start_ns: int | None, end_ns: int | None
    ) -> Iterator[tuple[str, int, bool, bytes]]:
        """Topic, time of recording, whether it is encoded as in ROS 1, and the encoded message."""

    def close(self) -> None: ...


class _Rosbags:
    """A ROS 1 bag, a ROS 2 bag's folder, or one database of it."""

    def __init__(self, path: Path, head: bytes) -> None:
        self._is_ros1 = path.is_file() and not head.startswith(_SQLITE) and path.suffix.lower() not in (".db3", ".mcap")
        opener: Any = rosbag1.Reader if self._is_ros1 else rosbag2.Reader if path.is_dir() else Sqlite3Reader
        self._reader: Any = opener(path)
        self._reader.open()
        self.end_ns: int = (self._reader.metadata if opener is Sqlite3Reader else self._reader).end_time

    def topics(self) -> list[tuple[str, str, int]]:
        return [(each.topic, each.msgtype, each.msgcount) for each in self._reader.connections]

    def read(
        self, topics: set[str], start_ns: int | None, end_ns: int | None
    ) -> Iterator[tuple[str, int, bool, bytes]]:
        connections = [each for each in self._reader.connections if each.topic in topics]
        for connection, recorded_ns, data in self._reader.messages(connections, start_ns, end_ns):
            yield connection.topic, recorded_ns, self._is_ros1, data

    def close(self) -> None:
        self._reader.close()


class _Mcap:
    """One MCAP file, whose messages may be ROS 1's or ROS 2's."""

    def __init__(self, path: Path) -> None:
        self._path = path
        counts: dict[tuple[str, str], int] = {}
        with path.open("rb") as file:
            summary = mcap.reader.SeekingReader(file).get_summary()
            if summary and summary.statistics and summary.channels:
                self.end_ns = summary.statistics.message_end_time + 1
                for number, count in summary.statistics.channel_message_counts.items():
                    channel = summary.channels[number]
                    key = channel.topic, _type_of(summary.schemas.get(channel.schema_id), channel)
                    counts[key] = counts.get(key, 0) + count
            else:  # it was written without an index
                file.seek(0)
                self.end_ns = 0
                for schema, channel, message in mcap.reader.NonSeekingReader(file).iter_messages(log_time_order=False):
                    key = channel.topic, _type_of(schema, channel)
                    counts[key] = counts.get(key, 0) + 1
                    self.end_ns = max(self.end_ns, message.log_time + 1)
        self._has_index = bool(summary and summary.chunk_indexes)
        self._topics = [(topic, kind, count) for (topic, kind), count in counts.items()]

    def topics(self) -> list[tuple[str, str, int]]:
        return self._topics

    def read(
        self, topics: set[str], start_ns: int | None, end_ns: int | None
    ) -> Iterator[tuple[str, int, bool, bytes]]:
        with self._path.open("rb") as file:
            reader = (mcap.reader.SeekingReader if self._has_index else mcap.reader.NonSeekingReader)(file)
            messages = reader.iter_messages(
                topics, starting_at=start_ns, ending_before=end_ns, log_time_order=self._has_index
            )
            for _, channel, message in messages:
                yield channel.topic, message.log_time, channel.message_encoding == "ros1", message.data

    def close(self) -> None:
        """No file stays open."""


def _type_of(schema: Any, channel: Any) -> str:
    """As ROS 2 spells it. A message in another encoding, such as protobuf, gets a name that no reader asks for."""
    if schema is None or channel.message_encoding not in ("ros1", "cdr"):
        return f"{channel.message_encoding}:{getattr(schema, 'name', '')}"
    return schema.name if "/msg/" in schema.name else schema.name.replace("/", "/msg/", 1)
