"""Settings from a YAML file, `--set` and ROS parameters, all of which use the same dotted keys."""

import difflib
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from plumb_vio.errors import InputError
from plumb_vio.files import load_yaml, parse_yaml
from plumb_vio.settings import Settings
from plumb_vio.settings.group import Group

_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "under"}


@dataclass(frozen=True)
class Entry:
    key: str
    default: Any
    description: str
    limits: str  # in words; empty where any value of the type will do


def entries() -> list[Entry]:
    return [
        Entry(key, value, " ".join((field.description or "").split()), _limits(field))
        for key, field, value in _leaves(Settings())
    ]


def flatten(settings: Settings) -> dict[str, Any]:
    return {key: value for key, _, value in _leaves(settings)}


def from_flat(values: Mapping[str, Any]) -> Settings:
    """The defaults, with `values` in their place."""
    defaults = flatten(Settings())
    tree: dict[str, Any] = {}
    for key, value in values.items():
        if key not in defaults:
            raise InputError(f"There is no setting {key!r}. Did you mean {_nearest(key, list(defaults))}?")
        if isinstance(value, bool) and not isinstance(defaults[key], bool):
            raise InputError(f"Setting {key} is {value}, but needs a value like its default, {defaults[key]!r}.")
        *groups, name = key.split(".")
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        branch[name] = value
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        raise InputError(f"Setting {key} is {reprlib.repr(problem['input'])}. {problem['msg']}.") from error


def load_settings(config: Path | None = None, overrides: Sequence[str] = ()) -> Settings:
    """The file's settings, nested or dotted, under the `KEY=VALUE` overrides."""
    values = _read_config(config) if config else {}
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals:
            raise InputError(f"--set {override} has no value. Write it as KEY=VALUE, like smoother.delay=0.")
        values[key.removesuffix(":")] = parse_yaml(text, f"--set {key}") if text else ""
    return from_flat(values)


def _read_config(path: Path) -> dict[str, Any]:
    """A plain file, or a ROS parameter file, whose settings stand under the names of nodes."""
    document = load_yaml(path)
    nodes = [node.get("ros__parameters") for node in document.values() if isinstance(node, dict)]
    trees = [tree for tree in nodes if isinstance(tree, dict)] or [document]
    known = list(flatten(Settings()))
    return {key: value for tree in trees for key, value in _dotted(tree, "", known) if key != "use_sim_time"}


def _dotted(tree: dict[Any, Any], prefix: str, known: list[str]) -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict | None) and any(other.startswith(f"{key}.") for other in known):
            yield from _dotted(value or {}, f"{key}.", known)
        elif isinstance(value, dict) and value:  # a misspelt group: with its first key, the nearest can be offered
            yield f"{key}.{next(iter(value))}", None
        else:
            yield key, value


def _nearest(key: str, known: list[str]) -> str:
    same_name = [other for other in known if other.endswith(f".{key}")]
    return (same_name or difflib.get_close_matches(key.lower()[:100], known, n=1, cutoff=0.0))[0]


def _leaves(group: Group, prefix: str = "") -> Iterator[tuple[str, FieldInfo, Any]]:
    for name, field in type(group).model_fields.items():
        value = getattr(group, name)
        if isinstance(value, Group):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", field, value


def _limits(field: FieldInfo) -> str:
    if get_origin(field.annotation) is Literal:
        return ", ".join(map(str, get_args(field.annotation)))
    bounds = [(words, getattr(rule, name, None)) for rule in field.metadata for name, words in _BOUNDS.items()]
    return ", ".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None)
