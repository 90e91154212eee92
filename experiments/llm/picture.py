"""Draw divergence against size, from the figures of `sizes.py` in `docs/img/sizes.csv`."""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

DOCS = Path(__file__).parents[2] / "docs"
MODELS, OURS = ("SmolLM2-135M", "GPT-2"), "adaprox"
NAMED = "iq3_xxs", "q4_0", "q4_k_m"


def files() -> list[list[tuple[str, float, float]]]:
    """For each model, each file's name, megabytes and divergence."""
    with (DOCS / "img" / "sizes.csv").open(encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    return [[(name, float(x), float(y)) for own, name, x, y in rows if own == m] for m in MODELS]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.llm.picture", description=__doc__)
    parser.add_argument("--out", type=Path, default=DOCS / "img" / "sizes.png")
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, model, rows in zip(figure.subplots(1, len(MODELS)), MODELS, files(), strict=True):
        ours = [point for name, *point in rows if name == OURS]
        theirs = [point for name, *point in rows if name != OURS]
        axes.plot(*zip(*ours, strict=True), marker="o", label="adaprox quantize --size")
        axes.plot(*zip(*theirs, strict=True), "s", markersize=4, label="llama-quantize --imatrix")
        for name, size, divergence in (row for row in rows if row[0] in NAMED):
            axes.annotate(name, (size, divergence), (3, 3), textcoords="offset points", fontsize=8)
        axes.set(title=model, xlabel="the file's size, MB", yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
        axes.margins(x=0.12, y=0.1)
    figure.axes[0].set_ylabel("KL divergence (lower is better)")
    figure.axes[0].legend()
    figure.savefig(parser.parse_args(arguments).out, dpi=110)


if __name__ == "__main__":
    main()
