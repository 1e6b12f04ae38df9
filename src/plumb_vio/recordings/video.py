"""Video files, read through OpenCV's FFmpeg."""

from pathlib import Path

import cv2
import numpy as np

from plumb_vio.calibration.fields import MAX_IMAGE_SIDE_PX
from plumb_vio.errors import InputError
from plumb_vio.files import Source, file_head
from plumb_vio.recordings.sequences import check_count
from plumb_vio.recordings.tables import Table
from plumb_vio.records import Array

VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi")
MAX_VIDEO_FRAMES = 2_000_000

_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")
_MATROSKA = b"\x1a\x45\xdf\xa3"


def is_video(path: Source) -> bool:
    """By its first bytes. FFmpeg would also open playlists, which can name any other file or address."""
    head = file_head(path, 12)
    return head[4:8] in _MP4_BOXES or head[:4] == _MATROSKA or (head[:4], head[8:]) == (b"RIFF", b"AVI ")


class Video:
    """Its frames are turned as a player shows them. Reading them in order is quick."""

    def __init__(self, path: Source, stamps: Table | None = None) -> None:
        """Without `stamps`, the frames have the video's own times, from 0."""
        if not isinstance(path, Path):
            raise InputError(f"{path} is a video inside a zip, which cannot be read in place. Unpack the zip.")
        self._path = path
        self._capture = self._open()
        self._next_row = 0
        self.table = self._own_times()
        if stamps is not None:
            check_count(stamps, len(self.table.stamps_ns), path)
            self.table = stamps.in_order()

    def read(self, row: int) -> tuple[Array, object]:
        if row < self._next_row:  # seeking by frame is not exact
            self._capture = self._open()
            self._next_row = 0
        while self._next_row <= row and self._capture.grab():
            self._next_row += 1
        is_read, image = self._capture.retrieve()
        if self._next_row <= row or not is_read:
            raise InputError(f"{self._path} cannot be decoded from frame {self._next_row} on. Copy it again.")
        return image, f"Frame {row} of {self._path}"

    def _open(self) -> cv2.VideoCapture:
        capture = cv2.VideoCapture(str(self._path.absolute()), cv2.CAP_FFMPEG) if is_video(self._path) else None
        if capture is None or not capture.isOpened():
            raise InputError(
                f"{self._path} is cut off, or is no video that OpenCV can decode. Copy it again, or convert it."
            )
        if max(capture.get(cv2.CAP_PROP_FRAME_WIDTH), capture.get(cv2.CAP_PROP_FRAME_HEIGHT)) > MAX_IMAGE_SIDE_PX:
            raise InputError(f"{self._path} is over the limit of {MAX_IMAGE_SIDE_PX} pixels a side. Scale it down.")
        if capture.get(cv2.CAP_PROP_FRAME_COUNT) > MAX_VIDEO_FRAMES:
            raise self._too_long()
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)
        return capture

    def _own_times(self) -> Table:
        """From the packets, which need no decoding. A phone's frames are seldom evenly spaced."""
        packets = self._open()
        packets.set(cv2.CAP_PROP_FORMAT, -1)
        times_ms: list[float] = []
        while packets.grab():
            times_ms.append(packets.get(cv2.CAP_PROP_POS_MSEC))
            if len(times_ms) > MAX_VIDEO_FRAMES:
                raise self._too_long()
        shown_ms = np.sort(
            [time_ms for time_ms in times_ms if time_ms >= 0.0]
        )  # a trimmed video hides its first frames
        rate_hz = packets.get(cv2.CAP_PROP_FPS)
        if not (len(shown_ms) and (np.diff(shown_ms) > 0.0).all() and shown_ms[-1] < 1e12):
            if not (times_ms and 0.1 < rate_hz < 1e4):
                raise InputError(f"{self._path} has no frames, or no frame rate. Copy it again.")
            shown_ms = np.arange(len(times_ms)) * 1e3 / rate_hz
        return Table(self._path, np.rint(shown_ms * 1e6).astype(np.int64))

    def _too_long(self) -> InputError:
        return InputError(f"{self._path} is over the limit of {MAX_VIDEO_FRAMES:,} frames. Cut it into parts.")
