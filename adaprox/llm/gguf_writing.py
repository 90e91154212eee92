"""Writes a model for llama.cpp."""

import math
from collections import Counter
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
from adaprox.llm.model import Source

GGML_FORMATS = [name for name in FORMATS if name.upper() in GGMLQuantizationType.__members__]


def write_gguf(source: Source, tensors: dict[str, Any], path: Path) -> None:
    model, shares = source.architecture, Counter[str]()
    writer = gguf.GGUFWriter(path, model.family)
    source.describe(writer)
    if model.rope and model.rope.divisors:
        writer.add_tensor(DIVISORS, np.array(model.rope.divisors, np.float32))
    for name in model.shapes:
        kind, rows = _stored(name, tensors[name])
        writer.add_tensor(name, rows[row_order(model, name, len(rows))], raw_dtype=kind)
        shares[kind.name] += math.prod(tensors[name].shape) * name.startswith("blk.")
    writer.add_file_type(_file_type(shares.most_common(1)[0][0]))
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    try:
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
    finally:
        writer.close()


def _stored(name: str, x: Any) -> tuple[GGMLQuantizationType, np.ndarray]:
    if is_quantized(x):
        if x.format.name not in GGML_FORMATS:
            raise InputError(
                f"GGUF has no type for {x.format.name}, which {name!r} is in; it has "
                f"{', '.join(GGML_FORMATS)}. For int4 and int8, save a folder"
            )
        return GGMLQuantizationType[x.format.name.upper()], x.blocks()
    # llama.cpp adds and multiplies by these as they are, and only in float32.
    is_narrowable = x.ndim > 1 and name != "position_embd.weight"
    kind = narrowest_exact([x]) if is_narrowable else "F32"
    return GGMLQuantizationType[kind], np.asarray(x).astype(FLOATS[kind])


def narrowest_exact(arrays: list[Any]) -> str:
    def holds(kind: str, x: np.ndarray) -> bool:
        with np.errstate(over="ignore"):
            return np.array_equal(x.astype(FLOATS[kind]).astype(x.dtype), x)

    return next((k for k in FLOATS if all(holds(k, np.asarray(x)) for x in arrays)), "F32")


def _file_type(kind: str) -> gguf.LlamaFileType:
    """The label that llama.cpp shows. Its K types have only those of mixes."""
    names = f"ALL_{kind}", f"MOSTLY_{kind}", f"MOSTLY_{kind}_S", f"MOSTLY_{kind}_MOE"
    return next(gguf.LlamaFileType[x] for x in names if x in gguf.LlamaFileType.__members__)
