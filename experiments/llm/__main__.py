"""The KL divergence of our files and the peers', as their runtimes measure it.

Ours calibrate on the model's own samples, and the peers on as many tokens of a varied text. Files
that are in the folder already are not made again.
"""

import argparse
import functools
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import adaprox
from adaprox.cli.main import main as command
from adaprox.llm.types import Choice, nearest
from experiments.llm import texts
from experiments.llm.llama_cpp import llama

ROW = 512
# llama.cpp's smallest mix of each K type. With the others, its files would be larger than ours.
THEIR_NAMES = {"q4_k": "q4_k_s", "q3_k": "q3_k_s", "q2_k": "q2_k_s"}
METHODS = "llama.cpp", "auto-round", "llm-compressor", "adaprox"


def timed(
    compress: Callable[..., Any], loss: Any, params: Any, batches: Any, *a: Any, **k: Any
) -> Any:
    """It prints how many dense forward passes `compress` takes, from a few of the batches."""
    some = batches[:: -(-len(batches) // 4)]
    loss(params, some[0]).block_until_ready()
    began = time.perf_counter()
    jax.block_until_ready([loss(params, batch) for batch in some])
    middle, found = (
        time.perf_counter(),
        jax.block_until_ready(compress(loss, params, batches, *a, **k)),
    )
    forward, own = (middle - began) * len(batches) / len(some), time.perf_counter() - middle
    print(f"compress took {own:.0f} s, or {own / forward:.1f} forward passes", flush=True)
    return found


class Comparison:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.model = options, adaprox.llm.load(options.model)
        self.folder = options.folder / Path(options.model).name
        self.floats = self.made("floats.gguf", self._save_floats)
        self.scored, self.varied = texts.scored(), texts.calibration()
        self.length = min(ROW, self.model.architecture.context)

    def _save_floats(self, path: Path) -> None:
        adaprox.llm.save(self.model, self.model.params, path)

    def made(self, name: str, make: Callable[[Path], Any]) -> Path:
        if not (path := self.folder / name).exists():
            began = time.perf_counter()
            make(path)
            print(f"made {name} in {time.perf_counter() - began:.0f} s", flush=True)
        return path

    def rows(self, text: str, count: int) -> list[list[int]]:
        ids = self.model.tokenizer.encode(text).ids[: count * self.length]
        return np.reshape(ids, (count, self.length)).tolist()

    def on_text(self, name: str, text: str, rows: int) -> list[Any]:
        file = self.made(f"{name}.txt", lambda path: path.write_text(text, encoding="utf-8"))
        return ["-f", file, "-c", self.length, "--chunks", rows, "-t", self.options.threads]

    def make(self, method: str, kind: str, out: Path) -> None:
        name, tokens = self.options.model, self.options.tokens
        count = tokens // self.length
        if method == "adaprox":
            words = "quantize", name, str(out), "--type", kind, "--tokens", str(tokens)
            with mock.patch("adaprox.compress", functools.partial(timed, adaprox.compress)):
                assert command(list(words)) == 0
        elif method == "llama.cpp":
            given = "-m", self.floats, *self.on_text("varied", self.varied, count), "--no-ppl"
            matrix = self.made("imatrix.gguf", lambda path: llama("imatrix", *given, "-o", path))
            llama("quantize", "--imatrix", matrix, self.floats, out, THEIR_NAMES.get(kind, kind))
        else:
            from experiments.llm import peers

            if method == "auto-round":
                peers.auto_round(
                    name, THEIR_NAMES.get(kind, kind), self.rows(self.varied, count), out
                )
            else:
                size = nearest(Choice(kind, 128), self.model.architecture.width).group_size
                peers.gptq(name, size or 32, self.rows(self.varied, count), out)

    def divergences(self, path: Path) -> list[float]:
        if path.is_dir():
            from experiments.llm import peers

            rows = [self.rows(text, self.options.rows) for text in self.scored.values()]
            return peers.divergences(self.options.model, path, rows)
        return [self._in_llama_cpp(path, name, text) for name, text in self.scored.items()]

    def _in_llama_cpp(self, path: Path, name: str, text: str) -> float:
        given = *self.on_text(name, text, self.options.rows), "--kl-divergence-base"
        base = self.made(
            f"{name}.logits", lambda x: llama("perplexity", "-m", self.floats, *given, x)
        )
        printed = llama(
            "perplexity", "-m", path, *given, base, "--kl-divergence", until="Maximum KLD"
        )
        return float(re.findall(r"Mean +KLD: +([-\d.]+)", printed)[0])


def offers(method: str, kind: str) -> bool:
    if kind == "int4":
        return method in ("adaprox", "llm-compressor")
    return method != "llm-compressor" and not (method == "auto-round" and kind.startswith("iq"))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.llm", description=__doc__)
    parser.add_argument("model")
    parser.add_argument("types", nargs="+")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--tokens", type=int, default=16384, help="to calibrate on")
    parser.add_argument("--rows", type=int, default=6, help="of each text, to score on")
    parser.add_argument("--threads", type=int, default=2, help="of llama.cpp")
    parser.add_argument("--folder", type=Path, default=Path("runs/llm"))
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
