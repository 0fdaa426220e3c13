"""What all plots share: colours, panels and labels."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError, check_choice, check_type
from misfit_bayes.report import layout

# Okabe and Ito's colour-blind palette. Lines differ in their dashes too, for print in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
GREY = "#666666"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "zorder": 0}  # A line of no effect, or of equality.


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


class Panels:
    """One set of axes for each combination of labels, such as curve and category, unless the user picked one.

    A name without labels, such as the category of a binary outcome, is left out.
    """

    def __init__(self, ax: Any, labels: Mapping[str, Sequence[str]], height: float = 3.6, **picked: str | None) -> None:
        labels = {name: own for name, own in labels.items() if own}
        for name, choice in picked.items():
            if choice is not None:
                if name not in labels:
                    raise InputError(f"This result has no {name} to choose. Leave {name}= out.")
                labels[name] = [check_choice(name, str(choice), labels[name])]
        self.keys = [dict(zip(labels, combination, strict=True)) for combination in product(*labels.values())]
        self.own_figure, n = ax is None, len(self.keys)
        if ax is None:
            columns = min(n, 2)
            rows = -(-n // columns)
            size = (6.4 if n == 1 else 9.6, height * rows)
            ax = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
            for spare in ax[n:]:
                spare.remove()
            ax = ax[:n]
        self.axes: list[Axes] = list(np.ravel(ax))
        for axes in self.axes:
            check_type(axes, Axes, "matplotlib axes as ax")
        if len(self.axes) != n:
            choices = " and ".join(name for name in picked if name in labels) or "panel"
            raise InputError(f"This plot has {n} panels. Pass {n} axes, or none, or choose one {choices}.")

    def __iter__(self) -> Iterator[tuple[Axes, dict[str, str]]]:
        return zip(self.axes, self.keys, strict=True)

    def finish(self, converged: bool = True, caution: str = "") -> Any:
        """Fit the labels in, and stamp an unconverged fit or a caution. Returns one axes, or an array."""
        if self.own_figure and "group" in self.keys[0]:  # Groups are there to be compared.
            for key, axes in zip(self.keys, self.axes, strict=True):
                same = [other for other, own in self if own.get("curve") == key.get("curve")]
                axes.set_ylim(min(each.get_ylim()[0] for each in same), max(each.get_ylim()[1] for each in same))
        for ax in self.axes:
            ax.spines[["top", "right"]].set_visible(False)
            layout.wrap_labels(ax)
            if not converged:
                look: dict[str, Any] = {"size": 22, "color": COLOURS[1], "alpha": 0.7, "rotation": 20}
                ax.text(0.5, 0.5, "NOT CONVERGED", transform=ax.transAxes, ha="center", va="center", **look)
            if caution:
                below: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "va": "top"}
                note = ax.annotate(caution, (0.5, 0), (0, -3), ha="center", size="small", color=GREY, **below)
                layout.wrap(note, layout.room(ax)[0])
        if self.own_figure:
            layout.grow_figure(self.axes, -(-len(self.axes) // 2))
        layout.clear_legends(self.axes)
        return self.axes[0] if len(self.axes) == 1 else np.array(self.axes)


class _PlainLog(LogFormatter):
    """Labels the ticks that `LogFormatter` would, without exponents."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return format_number(x, 6) if super().__call__(x, pos) else ""


def log_axis(ax: Axes, name: str = "y") -> None:
    ax.set(**{f"{name}scale": "log"})
    axis = ax.yaxis if name == "y" else ax.xaxis
    axis.set_major_formatter(_PlainLog())
    axis.set_minor_formatter(_PlainLog(minor_thresholds=(2, 0.7) if name == "y" else (1.2, 0.4)))


def label_rows(ax: Axes, names: Sequence[str]) -> None:
    """Names down the side, which leave most of the width to the plot."""
    labels = [layout.wrapped(name, 0.4 * layout.room(ax)[0], 8) for name in names]
    ax.set_yticks(range(len(names)), labels, parse_math=False, fontsize=8)


def label_values(ax: Axes, data: Curves, curve: str) -> None:
    """For a plot of a curve's values over time. A logged one gets a log axis, with plain numbers."""
    ax.set(xlabel=data.schema.time, ylabel=curve)
    if data.schema.transforms.get(curve) == "log":
        log_axis(ax)


def select[T: (xr.Dataset, xr.DataArray)](result: T, key: dict[str, str]) -> T:
    return result.sel({name: label for name, label in key.items() if name in result.dims})


def draw_band(ax: Axes, band: xr.Dataset, index: int, label: str = "", shaded: bool = True) -> Any:
    """A line for `estimate`, and shading or thin lines from `lower` to `upper`."""
    time, look = band["time"], style(index)
    if shaded:
        ax.fill_between(time, band["lower"], band["upper"], color=look["color"], alpha=0.16, linewidth=0)
    else:
        ax.plot(time, np.column_stack([band["lower"], band["upper"]]), linewidth=0.7, **look)
    return ax.plot(time, band["estimate"], linewidth=2, label=label, marker="o" if time.size == 1 else None, **look)[0]


def add_legend(ax: Axes, handles: Sequence[Any], title: str | None = None, beside: bool = False) -> None:
    """Inside the axes and above the data, or `beside` them."""
    labels = [handle.get_label() for handle in handles]  # Matplotlib would hide those that start with an underscore.
    look: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "alignment": "left"}
    legend = ax.legend(handles, labels, title=title, loc="upper left", bbox_to_anchor=(int(beside), 1), **look)
    legend.set_in_layout(beside)
