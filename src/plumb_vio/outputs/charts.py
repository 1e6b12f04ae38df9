"""Line charts as inline SVG."""

from collections.abc import Mapping
from html import escape

import numpy as np

from plumb_vio.records import Array

_WIDTH = 520
_HEIGHT = 340
_LEFT = 56
_BOTTOM = 44
_MARGIN = 10
_MAX_POINTS = 3000


def line_chart(curves: Mapping[str, Array], x_label: str, y_label: str, same_scale: bool = False) -> str:
    """Each curve is (n, 2), and its name is also its CSS class. Without `same_scale`, the y axis includes zero."""
    curves = {name: points[np.isfinite(points).all(axis=1)] for name, points in curves.items()}
    everything = np.vstack([np.zeros((0, 2)), *curves.values()])
    if not len(everything):
        return '<p class="quiet">There are no poses.</p>'
    size = np.array([_WIDTH - _LEFT - _MARGIN, _HEIGHT - _BOTTOM - _MARGIN])
    low = everything.min(axis=0)
    high = everything.max(axis=0)
    if same_scale:
        span = size * (np.maximum(1.1 * (high - low), 0.01) / size).max()
        low = (low + high - span) / 2
    else:
        low[1] = min(low[1], 0.0)
        span = np.maximum((high - low) * (1.0, 1.05), 1e-3)
    origin = np.array([_LEFT, _HEIGHT - _BOTTOM])
    scale = size / span * (1, -1)
    parts = []
    for tick in _ticks(low[0], span[0]):
        x = origin[0] + (tick - low[0]) * scale[0]
        parts.append(f'<path class="grid" d="M{x:.1f} {_MARGIN}V{origin[1]}"/>' + _text(x, origin[1] + 16, f"{tick:g}"))
    for tick in _ticks(low[1], span[1]):
        y = origin[1] + (tick - low[1]) * scale[1]
        parts.append(
            f'<path class="grid" d="M{_LEFT} {y:.1f}h{size[0]}"/>' + _text(_LEFT - 6, y + 4, f"{tick:g}", "end")
        )
    for name, points in curves.items():
        pixels = origin + (points[:: len(points) // _MAX_POINTS + 1] - low) * scale
        parts.append(f'<polyline class="{escape(name)}" points="{" ".join(f"{x:.1f},{y:.1f}" for x, y in pixels)}"/>')
    parts.append(_text(_LEFT + size[0] / 2, _HEIGHT - 6, x_label))
    parts.append(f'<g transform="rotate(-90)">{_text(-_MARGIN - size[1] / 2, 12, y_label)}</g>')
    legend = "".join(f'<span><i class="{escape(name)}"></i>{escape(name)}</span>' for name in curves)
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img">{"".join(parts)}</svg><p class="legend">{legend}</p>'


def _ticks(low: float, span: float) -> list[float]:
    decade = 10.0 ** np.floor(np.log10(span / 8))
    step = next(decade * factor for factor in (1, 2, 5, 10, 20) if span / (decade * factor) <= 8)
    return [float(step * index) for index in range(int(np.ceil(low / step)), int(np.floor((low + span) / step)) + 1)]


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
