"""The look of every plot. Figures are made without pyplot, so they need no display and share no state."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:  # names for annotations, since Matplotlib is slow to load and most runs draw nothing
    Axes = Figure = Any

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers do the same in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e4e4e4",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "savefig.bbox": "tight",  # the layout makes no room for a title that is wider than its axes
    "savefig.dpi": 150,
    "savefig.pad_inches": 0.05,
}


@contextlib.contextmanager
def figure(*paths: Path, size_in: tuple[float, float] = (5.5, 3.8)) -> Iterator[Figure]:
    """Yield a figure to draw on, then save it to each path."""
    import matplotlib.figure
    from matplotlib.rcsetup import cycler

    with matplotlib.rc_context({**_STYLE, "axes.prop_cycle": cycler(color=COLOURS)}):
        canvas = matplotlib.figure.Figure(figsize=size_in, layout="constrained")
        yield canvas
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            canvas.savefig(path)
