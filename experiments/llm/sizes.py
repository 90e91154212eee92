"""Each of llama.cpp's files from 3 to 6 bits, beside the best of ours that is no larger.

It prints a table of them. Files that are in the folder already are not made again.
"""

import functools
from collections.abc import Sequence

import numpy as np

from experiments.llm.comparison import Comparison, parser_of

TYPES = (
    *("q2_k_m", "iq3_xxs", "iq3_xs", "iq3_s", "iq3_m", "q3_k_s", "q3_k_m", "q3_k_l", "iq4_xs"),
    *("iq4_nl", "q4_0", "q4_1", "q4_k_s", "q4_k_m", "q5_0", "q5_1", "q5_k_s", "q5_k_m"),
)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = parser_of("experiments.llm.sizes", __doc__)
    parser.add_argument("sizes", nargs="+", help="the types whose sizes our files are to have")
    parser.add_argument("--types", nargs="+", default=TYPES, help="of llama.cpp's files")
    comparison = Comparison(options := parser.parse_args(arguments))

    def measured(method: str, kind: str) -> tuple[int, float, float]:
        make = functools.partial(comparison.make, method, kind)
        path = comparison.made(f"{kind}-{method}.gguf", make)
        divergence = float(np.mean(comparison.divergences(path)))
        return path.stat().st_size, divergence, comparison.tokens_a_second(path)

    theirs = {kind: measured("llama.cpp", kind) for kind in (*options.types, *options.sizes)}
    ours = [measured("adaprox", str(theirs[kind][0])) for kind in options.sizes]
    rows = [(*each, "**adaprox**", "") for each in ours]
    for kind, (size, divergence, speed) in theirs.items():
        best = min((own for length, own, _ in ours if length <= size), default=np.nan)
        rows.append((size, divergence, speed, f"`{kind}`", f"{best / divergence:.2f}"))
    print("| file | MB | divergence | ours over it | tokens a second |\n|---|---|---|---|---|")
    for size, divergence, speed, name, ratio in sorted(rows):
        print(f"| {name} | {size / 1e6:.1f} | {divergence:.4f} | {ratio} | {speed:.1f} |")


if __name__ == "__main__":
    main()
