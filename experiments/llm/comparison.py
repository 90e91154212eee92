"""Makes one model's files by each method, and measures them in their runtimes."""

import argparse
import json
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import adaprox
from adaprox.cli.main import main as command
from adaprox.llm.types import Choice, nearest
from experiments.llm import texts
from experiments.llm.llama_cpp import llama

ROW = 512
# llama.cpp's smallest mix of each K type. With the others, its files would be larger than ours.
THEIR_NAMES = {"q4_k": "q4_k_s", "q3_k": "q3_k_s", "q2_k": "q2_k_s", "q2_k_m": "q2_k"}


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
            goal, work = "--size" if kind.isdigit() else "--type", str(self.folder / "work")
            words = "quantize", name, str(out), goal, kind, "--tokens", str(tokens), "--work", work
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
        def measure(out: Path) -> None:
            out.write_text(json.dumps(self._divergences(path)))

        return json.loads(self.made(f"{path.name}.{self.options.rows}.json", measure).read_text())

    def tokens_a_second(self, path: Path) -> float:
        """Of text that llama.cpp generates."""
        given = "-m", path, "-p", 0, "-n", 8, "-r", 2, "-t", self.options.threads, "-o", "jsonl"
        return float(re.findall(r'"avg_ts": ([\d.]+)', llama("bench", *given, until="avg_ts"))[0])

    def _divergences(self, path: Path) -> list[float]:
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


def parser_of(program: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m {program}", description=description)
    parser.add_argument("model")
    parser.add_argument("--tokens", type=int, default=16384, help="to calibrate on")
    parser.add_argument("--rows", type=int, default=6, help="of each text, to score on")
    parser.add_argument("--threads", type=int, default=2, help="of llama.cpp")
    parser.add_argument("--folder", type=Path, default=Path("runs/llm"))
    return parser
