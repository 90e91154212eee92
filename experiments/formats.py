"""The squared error of each ggml type on distilgpt2's kernels, beside llama.cpp's own quantiser.

Both get the same GGUF file of floats, and no calibration data. It needs `llama-quantize`.
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import gguf
import jax
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

import adaprox
from adaprox.formats.names import FORMATS
from experiments import gpt2
from experiments.benchmark.timing import at_most, show

TYPES = [name for name in FORMATS if name.upper() in gguf.GGMLQuantizationType.__members__]
KERNELS = {
    "attn.c_attn": "attn_qkv",
    "attn.c_proj": "attn_output",
    "mlp.c_fc": "ffn_up",
    "mlp.c_proj": "ffn_down",
}
FILE_TYPES = {"mxfp4": "mxfp4_moe"}


def kernels_of(layers: int, outputs: int | None) -> dict[str, np.ndarray]:
    """By their names in GGUF, as inputs by outputs."""
    stored = load_file(hf_hub_download(gpt2.REPOSITORY, "model.safetensors"))
    return {
        f"blk.{i}.{ours}.weight": stored[f"transformer.h.{i}.{theirs}.weight"][:, :outputs]
        for i in range(layers)
        for theirs, ours in KERNELS.items()
    }


def write_floats(path: Path, kernels: dict[str, np.ndarray]) -> None:
    writer = gguf.GGUFWriter(path, "gpt2")
    writer.add_block_count(len(kernels) // len(KERNELS))
    writer.add_context_length(1024)
    writer.add_embedding_length(768)
    writer.add_feed_forward_length(3072)
    writer.add_head_count(12)
    writer.add_layer_norm_eps(1e-5)
    for name, w in kernels.items():
        writer.add_tensor(name, np.ascontiguousarray(w.T))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def by_llama_cpp(program: str, floats: Path, name: str) -> dict[str, np.ndarray]:
    out, kind = floats.with_name(f"{name}.gguf"), gguf.GGMLQuantizationType[name.upper()]
    for_all = ["--tensor-type", f"weight={name}"] if name in FILE_TYPES else ["--pure"]
    command = [program, *for_all, str(floats), str(out), FILE_TYPES.get(name, name)]
    subprocess.run(command, check=True, capture_output=True)
    tensors = gguf.GGUFReader(out).tensors
    if any(x.tensor_type != kind for x in tensors):
        raise SystemExit(f"llama-quantize did not give every kernel the type {name}")
    return {x.name: gguf.quants.dequantize(x.data, kind).T for x in tensors}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("types", nargs="*", metavar="TYPE", default=TYPES, help=", ".join(TYPES))
    parser.add_argument("--llama-quantize", default="llama-quantize", metavar="PROGRAM")
    parser.add_argument("--layers", type=int, default=6)
    parser.add_argument("--outputs", type=int, help="take only so many of each kernel's")
    options = parser.parse_args(arguments)
    kernels, rows = kernels_of(options.layers, options.outputs), []
    total = sum(np.sum(w * w, dtype=float) for w in kernels.values())

    def errors(found: dict[str, np.ndarray]) -> np.ndarray:
        return np.array([np.sum((found[k] - w) ** 2, dtype=float) for k, w in kernels.items()])

    with tempfile.TemporaryDirectory() as folder:
        write_floats(floats := Path(folder, "floats.gguf"), kernels)
        for name in options.types:
            theirs = errors(by_llama_cpp(options.llama_quantize, floats, name))
            levels, began = adaprox.quantized(format=name), time.perf_counter()
            step = jax.jit(lambda w, levels=levels: adaprox.prox(w, 1.0, constraint=levels))
            ours = errors({key: np.asarray(step(w)) for key, w in kernels.items()})
            relative = (f"{np.sqrt(x.sum() / total):.2%}" for x in (ours, theirs))
            ratios = f"{ours.sum() / theirs.sum():.3f}", at_most(1, (ours / theirs).max())
            rows.append((name, *relative, *ratios, time.perf_counter() - began))
    headings = ["type", "adaprox", "llama.cpp", "squared, ratio", "of the worst kernel", "seconds"]
    show("Relative error", headings, rows)


if __name__ == "__main__":
    main()
