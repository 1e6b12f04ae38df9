"""Zips, which are read in place, and tar and zstd files, which are unpacked into a temporary folder.

An archive is refused as soon as it says, or shows, that it unpacks to more than recordings ever do.
"""

import bz2
import gzip
import lzma
import shutil
import tarfile
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar

import zstandard

from plumb_vio.errors import InputError
from plumb_vio.files import ZIP_ERRORS, file_head, one_line

MAX_MEMBERS = 1_000_000
MAX_GROWTH = 200  # unpacked size over packed size
_ALWAYS_ALLOWED_BYTES = 2**26
_LEFT_FREE_BYTES = 2**28
_BLOCK_BYTES = 2**20
_ZSTD = b"\x28\xb5\x2f\xfd"
_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (*ZIP_ERRORS, tarfile.TarError, zstandard.ZstdError, OSError)

_Item = TypeVar("_Item")


def is_zip(path: Path) -> bool:
    return file_head(path, 2) == b"PK"


def is_zstd(path: Path) -> bool:
    return file_head(path, len(_ZSTD)) == _ZSTD


def is_tar(path: Path) -> bool:
    head = file_head(path, 262)
    return head.endswith(b"ustar") or head.startswith(tuple(_DECOMPRESSORS))


def open_zip(path: Path) -> zipfile.Path:
    try:
        archive = zipfile.ZipFile(path)
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    _check_limits(path, len(archive.filelist), sum(member.file_size for member in archive.filelist))
    for member in archive.filelist:  # Windows' own tools separate folders by backslashes
        member.filename = "/".join(_safe_parts(member.filename)) + "/" * member.filename.endswith(("/", "\\"))
    archive.filelist = [member for member in archive.filelist if member.filename.strip("/")]
    archive.NameToInfo = {member.filename: member for member in archive.filelist}
    return zipfile.Path(archive)


class Unpacked:
    """A temporary folder with an archive's files. It is removed when this object goes, or the program ends."""

    def __init__(self, archive: Path) -> None:
        self._archive = archive
        self._bytes = 0
        with self._writing():
            temporary = tempfile.mkdtemp(prefix="plumb-vio-")
            self._remove = weakref.finalize(self, shutil.rmtree, temporary, ignore_errors=True)
            self.folder = Path(temporary) / archive.name[:100]
            self.folder.mkdir()
            self._free_bytes = shutil.disk_usage(self.folder).free - _LEFT_FREE_BYTES
        try:
            self._unpack_zstd() if is_zstd(archive) else self._unpack_tar()
        except BaseException as error:
            self._remove()
            if isinstance(error, _DAMAGE):
                raise _damaged(archive, error) from error
            raise

    def kept_for(self, stream: Callable[[], Iterator[_Item]]) -> Callable[[], Iterator[_Item]]:
        """The same stream, which keeps this folder for as long as it may be read."""
        return partial(self._while_kept, stream)

    def _while_kept(self, stream: Callable[[], Iterator[_Item]]) -> Iterator[_Item]:
        yield from stream()

    def _unpack_zstd(self) -> None:
        with self._archive.open("rb") as packed:
            reader = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
            self._copy(reader, self.folder / self._archive.stem)

    def _unpack_tar(self) -> None:
        """Only plain files are written, so no link can lead out of the folder."""
        head = file_head(self._archive, 8)
        opener = next((each for magic, each in _DECOMPRESSORS.items() if head.startswith(magic)), None)
        with opener(self._archive) if opener else self._archive.open("rb") as stream:
            tar = tarfile.TarFile(fileobj=_ShortReads(stream))  # type: ignore[arg-type]
            for count, member in enumerate(tar, 1):
                self._check_room(count, max(self._bytes, member.offset_data) + member.size)
                parts = _safe_parts(member.name)
                content = tar.extractfile(member) if member.isreg() and parts else None
                if content is not None:
                    self._copy(content, self.folder.joinpath(*parts))
            if not stream.read(1):  # tarfile takes a file that ends between two members for whole
                raise EOFError("its end is missing")

    def _copy(self, content: IO[bytes], path: Path) -> None:
        with self._writing():
            path.parent.mkdir(parents=True, exist_ok=True)
            file = path.open("wb", buffering=0)
        with file:
            while block := content.read(_BLOCK_BYTES):
                self._bytes += len(block)
                self._check_room(1, self._bytes)
                with self._writing():
                    file.write(block)

    def _check_room(self, members: int, unpacked_bytes: int) -> None:
        _check_limits(self._archive, members, unpacked_bytes)
        if unpacked_bytes > self._free_bytes:
            raise self._cannot_unpack("too little space is left")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._cannot_unpack(one_line(error.strerror or error)) from error

    def _cannot_unpack(self, reason: str) -> InputError:
        return InputError(
            f"{self._archive} cannot be unpacked into the temporary folder: {reason}. "
            "Set TMPDIR to a folder with room, or unpack it yourself."
        )


class _ShortReads:
    """tarfile reads an extended header whole, however long it claims to be."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.seek = stream.seek
        self.tell = stream.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= 2 * _BLOCK_BYTES:
            raise tarfile.ReadError("a header is too long")
        return self._stream.read(size)


def _safe_parts(name: str) -> list[str]:
    """A member's path below the archive's root. It has none if it leads upwards."""
    parts = [part for part in PurePosixPath(name.replace("\\", "/")).parts if part.strip("/")]
    return [] if ".." in parts else parts


def _check_limits(archive: Path, members: int, unpacked_bytes: int) -> None:
    if members > MAX_MEMBERS:
        raise InputError(f"{archive} is over the limit of {MAX_MEMBERS:,} files. If you trust it, unpack it yourself.")
    if unpacked_bytes > max(MAX_GROWTH * archive.stat().st_size, _ALWAYS_ALLOWED_BYTES):
        raise InputError(
            f"{archive} unpacks to over {MAX_GROWTH} times its size, which is the limit. "
            "If you trust it, unpack it yourself."
        )


def _damaged(archive: Path, error: BaseException) -> InputError:
    return InputError(f"{archive} is cut off or damaged ({one_line(error)}). Download it again.")
