"""The frame, the legend and the file of every plot."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adaprox.core.storage import replacing

DASHES = ["-", "--", ":", "-.", (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1))]


@contextmanager
def canvas(title: str, path: Path) -> Iterator[Axes]:
    figure = Figure(figsize=(8.5, 4.5), layout="constrained")
    axes = figure.subplots()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout|Data has no positive")
        yield axes
        axes.set_title(title)
        axes.grid(alpha=0.3)
        axes.yaxis.label.set_parse_math(False)
        # Given explicitly, since Matplotlib drops labels that start with _ and parses those with $.
        lines = axes.get_lines()
        legend = figure.legend(
            lines, [" " for _ in lines], loc="outside right upper", frameon=False, handlelength=3
        )
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=110)
