"""One camera's images with their stamps: files that a table lists, files in a folder, or the frames of a video."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Protocol

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.files import Source, children, read_bytes
from plumb_vio.recordings.images import MAX_IMAGE_BYTES, decoded
from plumb_vio.recordings.stamps import CAMERA_RATE, LATEST_NS, unit_ns_of
from plumb_vio.recordings.tables import IMAGE_NAME, Table
from plumb_vio.records import Array


class ImageSequence(Protocol):
    @property
    def table(self) -> Table:
        """A row for each image."""

    def read(self, row: int) -> tuple[Array, object]:
        """The image as it is stored, and its origin for messages."""


@dataclass(frozen=True)
class ImageFiles:
    """A table of stamps and file names, and the folder that has those files."""

    table: Table
    folder: Source

    def read(self, row: int) -> tuple[Array, object]:
        path = self.folder / re.split(r"[/\\]", self.table.file_names[row])[-1]  # never outside that folder
        return decoded(read_bytes(path, MAX_IMAGE_BYTES), path), path


def image_size(images: ImageSequence) -> tuple[int, int]:
    height, width = images.read(0)[0].shape[:2]
    return width, height


def image_names(folder: Source) -> list[str]:
    """In the order of the numbers in them, so that 9.png comes before 10.png."""
    names = [path.name for path in children(folder)]
    names = [name for name in names if IMAGE_NAME.fullmatch(name[name.rfind(".") :])]
    return sorted(names, key=lambda name: ([Decimal(number) for number in _numbers_in(name)], name))


def stamped(folder: Source, names: Sequence[str], stamps: Table) -> ImageFiles:
    """The images of a folder with a list of stamps, which names the files or else has one row for each."""
    if not stamps.file_names:
        check_count(stamps, len(names), folder)
        # Without names a row belongs to an image only by its place, so the images are in order and the rows may not be.
        stamps = replace(stamps.in_order(), file_names=names)
    return ImageFiles(stamps.in_order(), folder)


def check_count(stamps: Table, images: int, origin: object) -> None:
    if len(stamps.stamps_ns) != images:
        raise InputError(
            f"{stamps.source} has {len(stamps.stamps_ns)} stamps, but {origin} has {images} images. "
            "Give it one row for each image."
        )


def stamps_in_names(folder: Source, names: Sequence[str]) -> Table | None:
    """Where the files are named by their stamps, not by a running number."""
    longest = [max(_numbers_in(name), key=len, default="0") for name in names]
    stamps = [Decimal(number) for number in longest]
    values = np.array(stamps, dtype=float)
    has_decimals = all("." in number for number in longest)
    if len(set(stamps)) < max(len(stamps), 2) or values.max() >= LATEST_NS:
        return None
    if not has_decimals and (values.max() < 1e8 or np.median(np.diff(np.sort(values))) < 2):
        return None
    unit_ns = unit_ns_of(values, "", CAMERA_RATE)
    stamps_ns = np.array([min(round(stamp * unit_ns), LATEST_NS) for stamp in stamps], np.int64)
    return Table(folder, stamps_ns, file_names=names, unit_ns=unit_ns).in_order()


def frame_numbers(names: Sequence[str]) -> Array:
    """From 0. They are those in the names if these ascend mostly in steps of one, so that a missing image is a gap."""
    numbers = np.array([float((_numbers_in(name) or ["0"])[-1]) for name in names])
    steps = np.diff(numbers)
    if len(steps) and np.median(steps) == 1 and steps.min() >= 1 and steps.max() < 1e6:
        return (numbers - numbers[0]).astype(np.int64)
    return np.arange(len(names))


def _numbers_in(name: str) -> list[str]:
    return re.findall(r"[0-9]+(?:\.[0-9]+)?", name.rpartition(".")[0])
