"""The look of the report's figures, and how they enter the page."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nncodegen.report.signals import Signal

CODE, MPC, LIMIT, LQR, REGION = "#1f5fa8", "#f5bd7d", "#b42318", "#2f7d4f", "#dbe8f6"
LIMIT_LINE: dict[str, Any] = {"color": LIMIT, "linestyle": "--", "linewidth": 0.9}
WIDTH = 8.6
"""Of the page's text, in inches."""

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.titlesize": 9,
    "axes.titlelocation": "center",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a939e",
    "axes.formatter.limits": (-3, 4),
    "xtick.color": "#56606b",
    "ytick.color": "#56606b",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.4,
    "svg.fonttype": "none",
    "svg.hashsalt": "nncodegen",
    "text.parse_math": False,  # users' labels stay text
    "text.usetex": False,
}


@contextmanager
def style() -> Iterator[None]:
    """Every figure is drawn inside this, which leaves the caller's own settings as they were."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        yield


def grid(count: int, columns: int, row_height: float, width: float = WIDTH) -> tuple[Figure, list[Axes]]:
    """A figure of so many panels, in rows of this height in inches."""
    rows = -(-count // columns)
    figure = Figure(figsize=(width, rows * row_height + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plane_limits(axes: Axes, pair: Sequence[Signal], only_near: bool) -> None:
    """Labels the two axes and draws their limits: all, or only those near enough to the view to matter."""
    views = axes.get_xlim(), axes.get_ylim()
    for line, signal, (low, high) in zip((axes.axvline, axes.axhline), pair, views, strict=True):
        for limit in signal.limits:
            if not only_near or abs(limit - (low + high) / 2) < high - low:
                line(limit, **LIMIT_LINE, label="limit")
    axes.set(xlabel=pair[0].label, ylabel=pair[1].label)


def embedded(figure: Figure) -> str:
    """The figure, with one legend for all its panels, as a data URL."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(
        handles=list(entries.values()), loc="outside upper center", ncols=len(entries), frameon=False
    )
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
