"""Make room for titles, labels and legends, however long users' names are."""

from collections.abc import Sequence
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

_LETTER = 0.55  # The width of a letter, in font sizes.
_MARGINS = np.array([0.9, 0.7])  # Inches of a panel's width and height that short labels take.
_LEGEND_HANDLE = 45  # Points.
_MOST_LEGEND = 0.6  # Of the axes' height.


def _figure(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def _points(ax: Axes, pixels: Sequence[float]) -> np.ndarray:
    return 72 * np.array(pixels) / _figure(ax).dpi


def room(ax: Axes) -> np.ndarray:
    """About how wide and high the axes will be once the figure is laid out, in points."""
    spec, figure = ax.get_subplotspec(), _figure(ax)
    if spec is None or figure.get_layout_engine() is None:
        return _points(ax, ax.bbox.size)
    rows, columns = spec.get_gridspec().get_geometry()
    cell = np.array([len(spec.colspan) / columns, len(spec.rowspan) / rows]) * figure.get_size_inches()
    names = max((len(line) for label in ax.get_yticklabels() for line in label.get_text().splitlines()), default=0)
    return np.maximum(72 * (cell - _MARGINS) - [_LETTER * 8 * max(names - 6, 0), 0], 72)


def wrapped(text: str, points: float, font_size: float) -> str:
    letters = max(int(points / (_LETTER * font_size)), 12)
    return "\n".join(fill(line, letters) for line in text.splitlines())


def wrap(text: Text, points: float) -> None:
    """Break its lines to fit this length, and keep users' labels as typed."""
    size = text.get_fontproperties().get_size_in_points()
    text.set(text=wrapped(text.get_text(), points, size), parse_math=False, usetex=False)


def wrap_labels(ax: Axes) -> None:
    (width, height), legend = room(ax), ax.get_legend()
    if legend:
        beside = legend.get_in_layout()
        for text in (*legend.get_texts(), legend.get_title()):
            wrap(text, width / 5 if beside else width - _LEGEND_HANDLE)
        width -= beside * _points(ax, legend.get_window_extent().size)[0]
    for text, length in ((ax.title, width), (ax.xaxis.label, width), (ax.yaxis.label, height)):
        wrap(text, length)


def _legend_height(ax: Axes) -> float:
    """Of one that lies inside the axes, in points."""
    legend = ax.get_legend()
    return 4 + _points(ax, legend.get_window_extent().size)[1] if legend and not legend.get_in_layout() else 0.0


def grow_figure(axes: Sequence[Axes], rows: int) -> None:
    """By what titles and legends would otherwise take from the plots."""
    most = max(_legend_height(ax) + _points(ax, ax.title.get_window_extent().size)[1] for ax in axes)
    figure = _figure(axes[0])
    figure.set_figheight(figure.get_figheight() + rows * max(most - 50, 0) / 72)


def clear_legends(axes: Sequence[Axes]) -> None:
    """Extend each vertical axis, so that a legend inside covers nothing."""
    if any(ax.get_legend() for ax in axes) and (engine := _figure(axes[0]).get_layout_engine()):
        engine.execute(_figure(axes[0]))
    for ax in axes:
        share = min(_legend_height(ax) / _points(ax, ax.bbox.size)[1], _MOST_LEGEND)
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(ax.get_ylim())
        ax.set_ylim(*scale.inverted().transform([low, low + (high - low) / (1 - share)]))
