"""Compress distilgpt2 to 4 bits with no training, pack it, and print its perplexity and bytes."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import optax
from safetensors.numpy import load_file, save_file

import adaprox
from experiments import gpt2


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=Path("distilgpt2.safetensors"))
    parser.add_argument("--rows", type=int, default=48, help="of 256 tokens, for calibration")
    options = parser.parse_args(arguments)

    params = gpt2.pretrained()
    batches = gpt2.spread(gpt2.wikitext("valid"), options.rows)
    test = gpt2.spread(gpt2.wikitext("test"), options.rows // 3)

    layout = adaprox.layout(gpt2.loss, params, batches[0])
    four_bits = adaprox.quantized(4, symmetric=False, layout=layout)
    compressed = adaprox.compress(gpt2.loss, params, batches, four_bits, report=True)
    save_file(adaprox.pack(compressed, four_bits), options.file)

    loaded = adaprox.unpack(load_file(options.file), like=params)
    sizes = 4 * optax.tree.size(params), options.file.stat().st_size
    for name, weights, size in zip(["dense", "4 bits"], [params, loaded], sizes, strict=True):
        print(f"{name}: perplexity {gpt2.perplexity(weights, test):.1f}, {size:,} bytes")


if __name__ == "__main__":
    main()
