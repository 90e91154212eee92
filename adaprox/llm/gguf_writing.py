"""Writes a model for llama.cpp."""

import math
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from gguf import GGMLQuantizationType

from adaprox.core.errors import InputError
from adaprox.formats.names import FORMATS
from adaprox.formats.quantized_array import is_quantized
from adaprox.llm.gguf_keys import DIVISORS, row_order
from adaprox.llm.gguf_reading import FLOATS
from adaprox.llm.model import Checkpoint

GGML_FORMATS = [name for name in FORMATS if name.upper() in GGMLQuantizationType.__members__]


def write_gguf(source: Checkpoint, tensors: dict[str, Any], path: Path) -> None:
    """One tensor at a time, so that no second copy of the model is held."""
    model = source.architecture
    kinds = {name: _kind_of(name, tensors[name]) for name in model.shapes}
    with _up_to_the_tensors(source, kinds, path) as writer:
        for name, kind in kinds.items():
            x = tensors[name]
            rows = x.blocks() if is_quantized(x) else np.asarray(x).astype(FLOATS[kind])
            writer.write_tensor_data(rows[row_order(model, name, len(rows))])


def most_overhead(source: Checkpoint, tensors: dict[str, Any]) -> int:
    """A bound on the bytes that a file needs beside those of the arrays, in any types."""
    kinds = dict.fromkeys(source.architecture.shapes, "F32")
    with tempfile.TemporaryDirectory() as folder:
        with _up_to_the_tensors(source, kinds, path := Path(folder, "header.gguf")) as writer:
            gaps = (len(kinds) + 1) * writer.data_alignment
        header = path.stat().st_size
    widened = (x for name, x in tensors.items() if is_always_float32(name, x))
    return header + gaps + sum(x.size * (4 - x.dtype.itemsize) for x in widened)


@contextmanager
def _up_to_the_tensors(
    source: Checkpoint, kinds: dict[str, str], path: Path
) -> Iterator[gguf.GGUFWriter]:
    model, shares = source.architecture, Counter[str]()
    with closing(gguf.GGUFWriter(path, model.family)) as writer:
        source.describe(writer)
        divisors = np.array((model.rope and model.rope.divisors) or (), np.float32)
        if divisors.size:
            writer.add_tensor_info(DIVISORS, divisors.shape, divisors.dtype, divisors.nbytes)
        for name, shape in model.shapes.items():
            kind = GGMLQuantizationType[kinds[name]]
            size = math.prod(gguf.quant_shape_to_byte_shape(shape, kind))
            writer.add_tensor_info(name, shape, np.dtype(np.float32), size, raw_dtype=kind)
            shares[kind.name] += math.prod(shape) * name.startswith("blk.")
        writer.add_file_type(_file_type(shares.most_common(1)[0][0]))
        writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        if divisors.size:
            writer.write_tensor_data(divisors)
        yield writer


def is_always_float32(name: str, x: Any) -> bool:
    """llama.cpp adds and multiplies by these as they are."""
    return len(x.shape) == 1 or name == "position_embd.weight"


def _kind_of(name: str, x: Any) -> str:
    if not is_quantized(x):
        return "F32" if is_always_float32(name, x) else narrowest_exact([x])
    if x.format.name not in GGML_FORMATS:
        raise InputError(
            f"GGUF has no type for {x.format.name}, which {name!r} is in; it has "
            f"{', '.join(GGML_FORMATS)}. For int4 and int8, save a folder"
        )
    return x.format.name.upper()


def narrowest_exact(arrays: list[Any]) -> str:
    def holds(kind: str, x: np.ndarray) -> bool:
        with np.errstate(over="ignore"):
            return np.array_equal(x.astype(FLOATS[kind]).astype(x.dtype), x)

    return next((k for k in FLOATS if all(holds(k, np.asarray(x)) for x in arrays)), "F32")


def _file_type(kind: str) -> gguf.LlamaFileType:
    """The label that llama.cpp shows. Its K types have only those of mixes."""
    names = f"ALL_{kind}", f"MOSTLY_{kind}", f"MOSTLY_{kind}_S", f"MOSTLY_{kind}_MOE"
    return next(gguf.LlamaFileType[x] for x in names if x in gguf.LlamaFileType.__members__)
