"""Writes a folder for transformers and vLLM, with quantised kernels in compressed-tensors' form."""

import json
import shutil
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import save_file

from adaprox.core.errors import InputError
from adaprox.formats.quantized_array import QuantizedArray, is_quantized
from adaprox.llm.folder import SIDE_FILES, WEIGHTS, Folder
from adaprox.llm.gguf_reading import FLOATS
from adaprox.llm.gguf_writing import narrowest_exact
from adaprox.llm.model import Checkpoint

BITS = {"int4": 4, "int8": 8}


def require_folder(source: Checkpoint, is_encoded: bool) -> Folder:
    if not isinstance(source, Folder):
        raise InputError("a GGUF file has no config.json to make a folder from: save a .gguf file")
    if is_encoded and source.architecture.family == "gpt2":
        raise InputError(
            "transformers cannot load GPT-2 from compressed-tensors: save a .gguf file"
        )
    return source


def write_folder(source: Checkpoint, tensors: dict[str, Any], path: Path) -> None:
    floats = [x for x in tensors.values() if not is_quantized(x)]
    folder = require_folder(source, is_encoded=len(floats) < len(tensors))
    dtype = np.dtype(FLOATS[narrowest_exact(floats)])
    their_names = {folder.our_name(name): name for name in folder.stored_names()}
    if folder.architecture.is_tied:  # the table may have been stored as the head
        their_names.setdefault("token_embd.weight", their_names.get("output.weight", ""))
    stored: dict[str, np.ndarray] = {}
    schemes = defaultdict(list)
    for name, x in tensors.items():
        theirs = their_names[name]
        if is_quantized(x):
            stored |= {f"{theirs}_{part}": array for part, array in _packed(name, x).items()}
            schemes[BITS[x.format.name], x.groups.size].append(theirs.removesuffix(".weight"))
        else:
            stored[theirs] = np.asarray(x.T if folder.is_transposed(name) else x).astype(dtype, "C")
    config = folder.config | {
        key: dtype.name for key in ("dtype", "torch_dtype") if key in folder.config
    }
    if schemes:
        in_floats = (x for x in folder.architecture.block_kernels if not is_quantized(tensors[x]))
        kept = (their_names[x].removesuffix(".weight") for x in in_floats)
        config["quantization_config"] = _quantization_config(schemes, sorted({"lm_head", *kept}))
    path.mkdir()
    (path / "config.json").write_text(json.dumps(config, indent=2), encoding="utf-8")
    try:
        save_file(stored, path / WEIGHTS, {"format": "pt"})
    except SafetensorError as error:  # as when the disk is full
        raise OSError(str(error)) from None
    shutil.copymode(path / "config.json", path / WEIGHTS)  # or only its owner could read it
    for file in (file for pattern in SIDE_FILES for file in folder.path.glob(pattern)):
        (copy := path / file.relative_to(folder.path)).parent.mkdir(exist_ok=True)
        shutil.copyfile(file, copy)


def _packed(name: str, x: QuantizedArray) -> dict[str, np.ndarray]:
    """Codes are offset so that none is negative, and fill each int32 from its lowest bits."""
    if x.format.name not in BITS or not name.startswith("blk."):
        raise InputError(
            f"a folder holds kernels in int4 or int8, and its table and head in floats, but "
            f'{name!r} is in {x.format.name}. Quantise with mask="blk", or for ggml\'s types save '
            "a .gguf file"
        )
    bits = BITS[x.format.name]
    shifts = np.arange(0, 32, bits, dtype=np.uint32)
    codes = (np.asarray(x.codes, np.int32) + 2 ** (bits - 1)).astype(np.uint32)
    runs = np.pad(codes, [(0, 0), (0, -x.shape[1] % len(shifts))]).reshape(
        len(codes), -1, len(shifts)
    )
    return {
        "packed": (runs << shifts).sum(2, dtype=np.uint32).view(np.int32),
        "scale": np.ascontiguousarray(x.scales),
        "shape": np.array(x.shape, np.int64),
    }


def _quantization_config(
    schemes: dict[tuple[int, int], list[str]], in_floats: list[str]
) -> dict[str, Any]:
    def group(bits: int, size: int) -> dict[str, Any]:
        weights = {"num_bits": bits, "type": "int", "symmetric": True, "strategy": "group"}
        return {"targets": schemes[bits, size], "weights": weights | {"group_size": size}}

    return {
        "quant_method": "compressed-tensors",
        "format": "pack-quantized",
        "quantization_status": "compressed",
        "config_groups": {f"group_{i}": group(*scheme) for i, scheme in enumerate(schemes)},
        "ignore": in_floats,
    }
