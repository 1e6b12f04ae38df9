"""Lays our parameters for Nav2 over a robot's own, since Nav2's launch files take only one file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from plumb_vio.errors import InputError
from plumb_vio.nodes.launch.graph import NAMESPACE


def overlaid(own: Path, overlays: Sequence[Path], namespace: str) -> dict[str, Any]:
    """`namespace` is that of Plumb VIO's topics."""
    try:
        parameters = yaml.safe_load(own.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise InputError(f"{own} cannot be read ({' '.join(str(error).split())}). Give Nav2's parameters.") from error
    if not isinstance(parameters, dict) or "global_costmap" not in parameters:
        raise InputError(f"{own} has no global_costmap at its top. Give a file like nav2_bringup's nav2_params.yaml.")
    prefix = f"/{namespace.strip('/')}".rstrip("/") + "/"
    for overlay in overlays:
        text = overlay.read_text(encoding="utf-8").replace(f"/{NAMESPACE}/", prefix)
        parameters = _merged(parameters, yaml.safe_load(text))
    return parameters


def _merged(base: Any, overlay: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(overlay, dict)):
        return overlay
    return base | {key: _merged(base.get(key), value) for key, value in overlay.items()}
