"""A calibration file whose format is not yet known, and what a recording can tell its reader."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from plumb_vio.calibration.fields import Fields
from plumb_vio.errors import InputError
from plumb_vio.files import MAX_YAML_BYTES, Source, parse_yaml, read_text

_KEY_WITHOUT_SPACE = re.compile(r"(?m)^(\s*[A-Za-z][\w.]*):(?=[-\[\d])")  # OpenCV's parser allows it


class ImageSizeNeeded(InputError):
    """A calibration that has no image size was read without a recording."""


@dataclass(frozen=True)
class ImageFacts:
    """Some formats lack the image size, and some describe both the raw and the rectified images."""

    size: Callable[[], tuple[int, int]] | None = None  # width and height; called only if it is needed
    is_rectified: bool = False
    is_kitti_colour: bool = False  # cameras 2 and 3, not 0 and 1


UNKNOWN_IMAGES = ImageFacts()


class CalibrationFile:
    def __init__(self, path: Source, images: ImageFacts = UNKNOWN_IMAGES) -> None:
        self.path = path
        self.images = images
        self.text = read_text(path, MAX_YAML_BYTES)

    @cached_property
    def fields(self) -> Fields:
        """Its keys, if it is YAML or JSON."""
        document = None
        with suppress(ValueError, RecursionError):
            document = json.loads(re.sub(r"(?m)^\s*#.*", "", self.text))
        if document is None:
            document = parse_yaml(_KEY_WITHOUT_SPACE.sub(r"\1: ", self.text), self.path)
        if not isinstance(document, dict | None):
            raise InputError(f"{self.path} does not consist of 'key: value' lines. Is it the right file?")
        return Fields(document or {}, str(self.path))

    @cached_property
    def lines(self) -> list[list[str]]:
        """The words of each line that is no comment, if it is plain text."""
        lines = (re.findall(r"[^\s,;\"']+", line.partition("#")[0]) for line in self.text.splitlines())
        return [words for words in lines if words]

    def sibling(self, name: str) -> Source:
        return cast(Source, self.path.parent) / name.replace("\\", "/")

    def beside(self, name: str) -> "CalibrationFile":
        return CalibrationFile(self.sibling(name), self.images)

    def image_size(self) -> list[int]:
        """Of the recording, for a file that has none."""
        if self.images.size is None:
            raise ImageSizeNeeded(
                f"{self.path} does not give the image size, so it serves only with a recording. "
                "The calibration.yaml that a run writes has the size."
            )
        return list(self.images.size())


def are_numbers(words: list[str]) -> bool:
    return all(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word) for word in words)
