"""report.html: one page that needs no network. Whatever came from a recording is escaped."""

import base64
import json
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import cv2
import numpy as np

from plumb_vio.calibration.partial import PART_TITLES
from plumb_vio.evaluation.accuracy import Accuracy
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.outputs.charts import line_chart
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array
from plumb_vio.structure.shapes import Landmarks, Mesh, plane_colours

_MAX_SHAPES = 150_000  # of each kind in the 3D view, which beyond this shows an even sample


def report_page(
    summary: Mapping[str, Any],
    poses: Mapping[str, Trajectory],
    scores: Mapping[str, Accuracy],
    scene: Mapping[str, Array],
    picture: Array | None,
    map_pictures: Mapping[str, Array],
) -> str:
    folder = files("plumb_vio.outputs")
    return Template((folder / "report.html").read_text(encoding="utf-8")).substitute(
        name=escape(summary["recording"]),
        version=escape(summary["version"]),
        sensors=escape(sensors_in_words(summary)),
        figures=_figures(summary),
        warnings=_warnings(summary["warnings"]),
        charts=_charts_against_truth(scores)
        if scores
        else _charts_alone(poses, "m" if summary["metric"] else "no unit"),
        calibration=_calibration(summary),
        picture=_picture(picture),
        map_pictures="".join(_section(title, _image(title, each)) for title, each in map_pictures.items()),
        stages=_stages(summary["cpu_ms_per_frame"]),
        settings=escape(json.dumps(summary["settings"], indent=2)),
        scene=json.dumps({name: _base64(values) for name, values in scene.items()} | {"hasGravity": summary["imu"]}),
        viewer=(folder / "viewer.js").read_text(encoding="utf-8"),
    )


def sensors_in_words(summary: Mapping[str, Any]) -> str:
    sensors = f"{summary['cameras']} {'with' if summary['imu'] else 'without'} IMU"
    return sensors if summary["metric"] else f"{sensors}, up to scale"


def _figures(summary: Mapping[str, Any]) -> str:
    aligned = "" if summary["metric"] else ", scale aligned"
    figures = {
        f"ATE of {name}.tum{aligned}": f"{100 * score['ate_m']:.1f} cm" for name, score in summary["accuracy"].items()
    }
    figures["poses / frames"] = f"{summary['poses']} / {summary['frames']}"
    if summary["poses_not_estimated"]:
        figures["poses not estimated"] = str(summary["poses_not_estimated"])
    figures["first pose after"] = "never" if summary["first_pose_s"] is None else f"{summary['first_pose_s']:.2f} s"
    if summary["imu"]:
        figures["camera-IMU time shift"] = f"{1e3 * summary['time_shift_s']:.1f} ms"
    figures |= {name: f"{summary[name]:,}" for name in ("resets", "loops", "triangles", "lines", "planes")}
    if summary["surfels"]:
        figures["surfels"] = f"{summary['surfels']:,}"
    return "".join(f"<div><b>{value}</b>{name}</div>" for name, value in figures.items())


def _warnings(warnings: list[dict[str, Any]]) -> str:
    items = [
        f"<li><code>[{escape(warning['code'])}]</code> {escape(warning['message'])}"
        + (f' <span class="quiet">({warning["count"]} times)</span>' if warning["count"] > 1 else "")
        for warning in warnings
    ]
    return f'<ul class="warnings">{"".join(items)}</ul>' if items else '<p class="quiet">None.</p>'


def _calibration(summary: Mapping[str, Any]) -> str:
    lines = [f"{PART_TITLES[part]}: {origin}" for part, origin in summary["calibration_sources"].items()]
    lines += [f"not used: {entry}" for entry in summary["not_used"]]
    if not lines:
        return '<p class="quiet">Its sources are not known.</p>'
    return f'<ul class="warnings">{"".join(f"<li>{escape(line)}" for line in lines)}</ul>'


def _section(title: str, content: str) -> str:
    return f"<section><h2>{title}</h2>{content}</section>"


def _against_time(trajectory: Trajectory, values: Array) -> Array:
    return np.c_[(trajectory.stamps_ns - trajectory.stamps_ns[:1]) / 1e9, values]


def _from_above(paths: Mapping[str, Trajectory], unit: str = "m") -> str:
    return line_chart(
        {name: path.world_T_body[:, :2, 3] for name, path in paths.items()},
        f"x ({unit})",
        f"y ({unit})",
        same_scale=True,
    )


def _charts_against_truth(scores: Mapping[str, Accuracy]) -> str:
    paths = {"truth": scores["trajectory"].truth} | {name: score.aligned for name, score in scores.items()}
    errors = {name: _against_time(score.aligned, 100 * score.errors_m) for name, score in scores.items()}
    return _section("Path from above, aligned to the truth", _from_above(paths)) + _section(
        "Position error", line_chart(errors, "time (s)", "error (cm)")
    )


def _charts_alone(poses: Mapping[str, Trajectory], unit: str) -> str:
    heights = {name: _against_time(path, path.world_T_body[:, 2, 3]) for name, path in poses.items()}
    return _section("Path from above (there is no truth to compare with)", _from_above(poses, unit)) + _section(
        "Height", line_chart(heights, "time (s)", f"z ({unit})")
    )


def _picture(picture: Array | None) -> str:
    if picture is None:
        return '<p class="quiet">No image was kept.</p>'
    legend = "Orange points are seen by one camera, and green ones have a depth too. Lines are violet."
    return f'{_image("Tracked points and lines", picture)}<p class="legend">{legend}</p>'


def _image(title: str, bgr: Array) -> str:
    jpeg = cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, 90])[1]
    return f'<img alt="{title}" src="data:image/jpeg;base64,{_base64(jpeg)}">'


def _stages(cpu_ms: Mapping[str, float]) -> str:
    total = sum(cpu_ms.values())
    rows = [
        f'<tr><td>{escape(stage)}<td class="bar"><div style="width:{ms / (total or 1):.1%}"></div><td>{ms:.2f} ms'
        for stage, ms in (*cpu_ms.items(), ("all", total))
    ]
    return f"<table>{''.join(rows)}</table>"


def scene_arrays(
    mesh: Mesh, landmarks: Landmarks, surfels: Surfels | None, path: Trajectory, loop_rows: list[int]
) -> dict[str, Array]:
    """What viewer.js draws."""
    positions = path.world_T_body[:, :3, 3].astype("<f4")
    arrays = {
        "triangles": mesh.vertices[_sample(mesh.triangles)].astype("<f4"),
        "colours": plane_colours(_sample(mesh.plane_ids)),
        "points": _sample(landmarks.points).astype("<f4"),
        "lines": _sample(landmarks.lines).astype("<f4"),
        "path": _sample(positions),
        "loops": positions[loop_rows] if len(positions) else positions,
    }
    if surfels:
        widened = surfels.radii_m * np.sqrt(len(surfels) / len(_sample(surfels.radii_m)))  # to cover what is left out
        arrays["discs"] = _sample(np.column_stack((surfels.positions, surfels.normals, widened))).astype("<f4")
        arrays["discColours"] = _sample(surfels.colours)
    return arrays


def _sample(rows: Array) -> Array:
    return rows[:: len(rows) // _MAX_SHAPES + 1]


def _base64(values: Array) -> str:
    return base64.b64encode(values.tobytes()).decode()
