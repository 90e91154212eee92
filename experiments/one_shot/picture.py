"""Draw the manual's table of distilgpt2's perplexity, for each method and size."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[2] / "docs"
# The names of the peer and of the plain method, and each size's row in the table.
PANELS = {
    "share of the kernels' weights kept": (
        ("SparseGPT", "magnitude pruning"),
        {"100%": "dense", "50%": "50% zeros", "30%": "70% zeros"},
    ),
    "bits for each weight": (("GPTQ", "rounding"), {"32": "dense", "4": "4 bits", "3": "3 bits"}),
}
HIGHEST = 170


def perplexities() -> dict[str, dict[str, float]]:
    """By row, and then by column."""
    page = (DOCS / "comparisons.md").read_text(encoding="utf-8")
    [table] = re.findall(r"(?m)^\| weights \|.*\n(?:\|.*\n)+", page)
    header, _, *rows = ([x.strip(" `") for x in row.split("|")[1:-1]] for row in table.splitlines())
    return {
        name: {key: float(x.replace(",", "")) for key, x in zip(header[1:], cells, strict=True)}
        for name, *cells in rows
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=DOCS / "img" / "compress.png")
    table, figure = perplexities(), Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for axes, (size, (names, rows)) in zip(panels, PANELS.items(), strict=True):
        labels = "adaprox.compress", *names
        for column, label in zip(("compress", "peer", "plain"), labels, strict=True):
            values = [table[row][column] for row in rows.values()]
            label += f" (reaches {max(values):,.0f})" * (max(values) > HIGHEST)
            axes.plot(list(rows), values, marker="o", label=label)
        axes.set(xlabel=size, ylim=(40, HIGHEST))
        axes.legend()
    panels[0].set_ylabel("perplexity (lower is better)")
    figure.suptitle("distilgpt2 on WikiText-2, compressed with no training")
    figure.savefig(parser.parse_args(arguments).out, dpi=110)


if __name__ == "__main__":
    main()
