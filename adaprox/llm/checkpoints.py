"""Loads a model from any source, and saves it for a runtime."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from adaprox.core.errors import InputError
from adaprox.core.masks import leaf_name, some_of
from adaprox.core.precision import PyTree
from adaprox.formats.quantized_array import is_quantized
from adaprox.llm.architecture import Architecture
from adaprox.llm.compressed_tensors import write_folder
from adaprox.llm.folder import Folder
from adaprox.llm.gguf_reading import GgufFile
from adaprox.llm.gguf_writing import write_gguf
from adaprox.llm.model import Checkpoint, Model


def load(name: str | os.PathLike[str], dtype: DTypeLike | None = np.float32) -> Model:
    """A model of the Llama, Mistral, SmolLM, Qwen2, Qwen3 or GPT-2 family.

    Nothing in the checkpoint is run. A setting that the decoder lacks is refused by name.

    Args:
        name: a name on the Hugging Face hub, a folder of safetensors, or a GGUF file of floats.
        dtype: that of `params`. In float32, any checkpoint's weights are exact. With None
            they stay as they are stored, mapped from disk, and activations are in float32.
    """
    return loaded(source_of(name), dtype)


def source_of(name: str | os.PathLike[str]) -> Checkpoint:
    path = Path(name).expanduser()
    return GgufFile(path) if path.is_file() or is_gguf(path) else Folder.named(str(path))


def loaded(source: Checkpoint, dtype: DTypeLike | None = np.float32) -> Model:
    tensors = source.tensors()
    _require_whole(source.architecture, tensors, str(source.path))
    params: dict[str, Any] = {"blk": [{} for _ in range(source.architecture.layers)]}
    for name in list(tensors):
        *within, part, kind = name.split(".")
        owner = params["blk"][int(within[1])] if within else params
        owner.setdefault(part, {})[kind] = _leaf(tensors.pop(name), dtype)
    return Model(params, source, widens=dtype is None)


def _leaf(x: np.ndarray, dtype: DTypeLike | None) -> Any:
    """A tensor that the file has in another order is copied."""
    stays = dtype is None and isinstance(x, np.memmap) and x.flags.c_contiguous and x.itemsize < 8
    return x if stays else jnp.array(np.asarray(x), dtype)


def tensors_of(params: PyTree) -> dict[str, Any]:
    named = jax.tree.leaves_with_path(params, is_leaf=is_quantized)
    return {leaf_name(at).replace("/", "."): x for at, x in named}


def save(model: Model, params: PyTree, path: str | os.PathLike[str]) -> None:
    """Writes `params` as they are, with the model's tokenizer and settings. Nothing is rounded.

    Args:
        model: from `load`.
        params: a tree like `model.params`, of floats, or as `encode` and `compress` give it.
        path: a `.gguf` file for llama.cpp, or else a folder for transformers and vLLM, in
            compressed-tensors. It must not exist, and is whole or absent afterwards.
    """
    tensors = tensors_of(params)
    _require_whole(model.architecture, tensors, "params")
    for name, x in tensors.items():
        if is_quantized(x) and (x.groups.inputs != (1,) or name == "position_embd.weight"):
            raise InputError(
                f"no runtime reads {name!r} as it is quantised: give quantized the model's layout, "
                "and leave norms, biases and positions out of its mask"
            )
    write = write_gguf if is_gguf(path := Path(path).expanduser()) else write_folder
    with staged(path) as partial:
        write(model.source, tensors, partial)
        require_new(path)
        partial.rename(path)


def is_gguf(path: Path) -> bool:
    return path.suffix.lower() == ".gguf"


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A place beside `path` to write to, of which nothing is left afterwards."""
    require_new(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
            yield Path(folder, path.name)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def require_new(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists already: remove it, or give another name")


def _require_whole(architecture: Architecture, tensors: dict[str, Any], owner: str) -> None:
    shapes = architecture.shapes
    if missing := [name for name in shapes if name not in tensors]:
        raise InputError(f"{owner} lacks the tensors {some_of(missing)}")
    if unknown := [name for name in tensors if name not in shapes]:
        raise InputError(f"{owner} has tensors that its model has no use for: {some_of(unknown)}")
    for name, x in tensors.items():
        if x.shape != shapes[name]:
            raise InputError(f"{owner}: {name!r} has the shape {x.shape}, and not {shapes[name]}")
        if not all(
            np.isfinite(each).all() for each in jax.tree.leaves(x.scales if is_quantized(x) else x)
        ):
            raise InputError(f"{owner}: {name!r} has a weight that is not finite")
