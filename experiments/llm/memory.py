"""The command's peak memory on a random Llama, by default of SmolLM2-1.7B's shape. Linux only."""

import argparse
import json
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import gguf
import jax.numpy as jnp
import numpy as np
from safetensors.numpy import save_file

from adaprox.llm.folder import WEIGHTS, Folder
from experiments.benchmark.timing import adaprox_command

HEAD = 64


def random_llama(like: Folder, layers: int, width: int, folder: Path) -> None:
    """With the tokenizer of `like`, and weights in bfloat16."""
    for file in like.path.glob("tokenizer*.json"):
        shutil.copyfile(file, folder / file.name)
    config = like.config | {"num_hidden_layers": layers, "head_dim": HEAD}
    config |= {"hidden_size": width, "intermediate_size": 4 * width}
    config |= dict.fromkeys(("num_attention_heads", "num_key_value_heads"), width // HEAD)
    (folder / "config.json").write_text(json.dumps(config))
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, layers).mapping
    theirs = {ours: name for name, (_, ours) in reversed(names.items()) if name != ours}
    rng, tensors = np.random.default_rng(0), {}
    for name, shape in Folder(folder).architecture.shapes.items():
        x = (len(shape) == 1) + 0.02 * rng.standard_normal(shape, np.float32)
        tensors[f"{theirs[name.removesuffix('.weight')]}.weight"] = x.astype(jnp.bfloat16)
    save_file(tensors, folder / WEIGHTS)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.llm.memory", description=__doc__)
    parser.add_argument("--like", default="HuggingFaceTB/SmolLM2-135M", help="for its tokenizer")
    parser.add_argument("--layers", type=int, default=24)
    parser.add_argument("--width", type=int, default=2048)
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as temporary:
        random_llama(Folder.named(options.like), options.layers, options.width, Path(temporary))
        size = Path(temporary, WEIGHTS).stat().st_size / 1e9
        used = adaprox_command("quantize", temporary, f"{temporary}/out.gguf", "--tokens", 512)
    print(f"checkpoint {size:.2f} GB, peak {used.peak_gb:.2f} GB, {used.seconds:.0f} s")


if __name__ == "__main__":
    main()
