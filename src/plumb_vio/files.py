"""The one place where files are read, however they were saved, and written, whole or not at all."""

import codecs
import lzma
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import yaml

from plumb_vio.errors import InputError, os_error_in_words

Source = Path | zipfile.Path  # members of a zip are read in place, never extracted

MAX_YAML_BYTES = 2**20
_BLOCK_BYTES = 2**20
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of plain characters.
_PLAIN = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'"}
    | dict.fromkeys("\ufeff\u200b\x1a")
)


def one_line(problem: object) -> str:
    """A library's error, cut to fit inside one of our messages."""
    return " ".join(str(problem).split())[:200] or type(problem).__name__


@contextmanager
def _reading(source: Source, limit: int) -> Iterator[IO[bytes]]:
    try:
        if not source.exists() or source.is_dir():
            raise InputError(f"{source}: no such file. Check the path, or copy the file again.")
        if size_of(source) > limit:
            raise _too_large(source, limit)
        with source.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{source}: {one_line(error.strerror or error)}. Check the path and permissions.") from error
    except ZIP_ERRORS as error:
        raise InputError(f"{source} cannot be read ({one_line(error)}). Copy it again.") from error


def _too_large(source: Source, limit: int) -> InputError:
    return InputError(f"{source} is over the limit of {limit // 2**20} MB for its kind. Is it the right file?")


def size_of(source: Source) -> int:
    """In bytes, unpacked. A pipe has none."""
    return source.stat().st_size if isinstance(source, Path) else source.root.getinfo(source.at).file_size


def read_bytes(source: Source, limit: int) -> bytes:
    blocks: list[bytes] = []
    with _reading(source, limit) as file:
        while len(blocks) * _BLOCK_BYTES <= limit and (block := file.read(_BLOCK_BYTES)):
            blocks.append(block)
    if sum(map(len, blocks)) > limit:
        raise _too_large(source, limit)
    return b"".join(blocks)


def file_head(source: Source, size: int) -> bytes:
    """The first bytes of a file, by which its kind is told. There are none if it is missing or cannot be read."""
    try:
        if not source.is_file():
            return b""
        with source.open("rb") as file:
            return file.read(size)
    except (OSError, *ZIP_ERRORS):
        return b""


def children(folder: Source) -> list[Source]:
    """What a folder holds, by name, without hidden files and what macOS adds to archives."""
    found = folder.iterdir() if folder.is_dir() else ()
    return sorted((each for each in found if not each.name.startswith((".", "__MACOSX"))), key=lambda each: each.name)


def child(folder: Source, *names: str) -> Source:
    """The first of these that the folder has, in any case of letters. If it has none, the path of the first."""
    for name in names:
        if (folder / name).exists():
            return folder / name
    by_name = {each.name.lower(): each for each in children(folder)}
    return next((by_name[name.lower()] for name in names if name.lower() in by_name), folder / names[0])


def read_text(source: Source, limit: int) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or a legacy code page, with plain spaces, signs and line ends."""
    return "".join(text_blocks(source, limit))


def text_blocks(source: Source, limit: int) -> Iterator[str]:
    """What `read_text` gives, in blocks of whole lines. The first is short."""
    rest = ""
    is_empty = True
    for text in _decoded_blocks(source, limit):
        text = rest + text
        end = max(text.rfind("\n"), text.rfind("\r", 0, len(text.rstrip("\r"))))  # a CR's LF may be in the next block
        rest = text[end + 1 :].rstrip("\0") + "\0" * text.endswith("\0")  # a power cut leaves zeros at the end
        if len(rest) > _BLOCK_BYTES:
            raise InputError(f"{source} has a line of over 1 MB. Check that it is the right file.")
        if end >= 0:
            is_empty = False
            yield _plain(text[: end + 1], source)
    if rest := rest.rstrip("\0"):
        yield _plain(rest, source)
    elif is_empty:
        raise InputError(f"{source} is empty. Save or copy it again.")


def _decoded_blocks(source: Source, limit: int) -> Iterator[str]:
    with _reading(source, limit) as file:
        data = file.read(_BLOCK_BYTES // 8)
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
        if encoding == "utf-8" and data[:2].count(0) == 1:
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
        decoder = codecs.getincrementaldecoder(encoding)()
        total = 0
        while data:
            total += len(data)
            if total > limit:
                raise _too_large(source, limit)
            try:
                text = decoder.decode(data)
            except UnicodeDecodeError:
                decoder = codecs.getincrementaldecoder("cp1252")("replace")  # keys and numbers are ASCII in every page
                text = decoder.decode(data)
            yield text
            data = file.read(_BLOCK_BYTES)


def _plain(text: str, source: Source) -> str:
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Check that it is the right one.")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_PLAIN)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "`" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)  # the fence that comes along with a pasted example
    return text


class _Loader(yaml.SafeLoader):
    """Safe YAML that also takes `1e-05` for a number and OpenCV's matrices, and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if key.tag == "tag:yaml.org,2002:merge":  # nested merges grow exponentially
                raise yaml.MarkedYAMLError(problem="merge keys (<<) are not supported", problem_mark=key.start_mark)
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)
_Loader.yaml_constructors = {**_Loader.yaml_constructors, "tag:yaml.org,2002:opencv-matrix": _Loader.construct_yaml_map}


def parse_yaml(text: str, origin: object) -> Any:
    fix = "Indent with spaces, not tabs" if re.search(r"(?m)^ *\t", text) else "Correct the YAML there"
    text = re.sub(r"(?m)^%YAML:.*$", "", text).expandtabs(4)
    try:
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: {one_line(error.problem)}. {fix}.") from error
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{origin} is not valid YAML ({one_line(error)}). Is it the right file?") from error
    if len(documents) > 1:
        raise InputError(f"{origin} holds {len(documents)} YAML documents. Remove the '---' between them.")
    return documents[0] if documents else None


def load_yaml(source: Source) -> dict[Any, Any]:
    """The keys and values of a YAML file; none if it is empty."""
    document = parse_yaml(read_text(source, MAX_YAML_BYTES), source)
    if not isinstance(document, dict | None):
        raise InputError(f"{source} does not consist of 'key: value' lines. Is it the right file?")
    return document or {}


@contextmanager
def os_errors_as_input_errors() -> Iterator[None]:
    """For code that looks around among the user's paths, any of which may be too long, a loop of links or forbidden."""
    try:
        yield
    except OSError as error:
        raise InputError(os_error_in_words(error)) from error


def check_writable(folder: Path) -> None:
    """Makes the folder if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write into {folder}: {error.strerror}. Give a folder that you own.") from error


@contextmanager
def staging_folder(path: Path) -> Iterator[Path]:
    """A hidden folder beside `path`, from which files can be renamed into place. It is removed afterwards."""
    path = path.absolute()
    stage = path.parent / f".{path.name[:100]}.{os.getpid()}.partial"
    try:
        stage.mkdir(parents=True, exist_ok=True)
        yield stage
    except OSError as error:
        raise InputError(f"Cannot write {path}: {one_line(error.strerror or error)}. Choose another place.") from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A place to build a file or folder, which takes the name `path` only once it is whole."""
    path = path.absolute()
    with staging_folder(path) as stage:
        yield stage / path.name
        (stage / path.name).replace(path)


def write_durably(path: Path, content: bytes | str) -> None:
    """Returns once the content is on the disk, so that a power cut cannot follow a rename with an empty file."""
    with path.open("wb") as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def atomic_write(path: Path, content: bytes | str) -> None:
    with staged(path) as partial:
        write_durably(partial, content)
