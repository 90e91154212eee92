"""The KL divergence of our files and the peers', as their runtimes measure it.

Ours calibrate on the model's own samples, and the peers on as many tokens of a varied text. Files
that are in the folder already are not made again.
"""

import functools
from collections.abc import Sequence

import numpy as np

from experiments.llm.comparison import Comparison, parser_of

METHODS = "llama.cpp", "auto-round", "llm-compressor", "adaprox"


def offers(method: str, kind: str) -> bool:
    if kind == "int4":
        return method in ("adaprox", "llm-compressor")
    return method != "llm-compressor" and not (method == "auto-round" and kind.startswith("iq"))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = parser_of("experiments.llm", __doc__)
    parser.add_argument("types", nargs="+")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    comparison = Comparison(options := parser.parse_args(arguments))
    for kind in options.types:
        for method in (each for each in options.methods if offers(each, kind)):
            name = f"{kind}-{method}" + ".gguf" * (kind != "int4")
            path = comparison.made(name, functools.partial(comparison.make, method, kind))
            size = sum(x.stat().st_size for x in (path, *path.glob("*.safetensors")) if x.is_file())
            found = comparison.divergences(path)
            cells = (f"{text} {x:.4f}" for text, x in zip(comparison.scored, found, strict=True))
            mean = f"mean {np.mean(found):.4f}"
            print(kind, method, f"{size:,} bytes", *cells, mean, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
