"""From the name of a type, or of one of llama.cpp's mixes, to a format for each matrix."""

from collections import defaultdict
from typing import Any, NamedTuple

import gguf

from adaprox.core.errors import InputError
from adaprox.core.layout import Layout
from adaprox.geometry.sets.quantized import quantized
from adaprox.geometry.terms import Constraint
from adaprox.llm.architecture import Architecture
from adaprox.llm.compressed_tensors import BITS
from adaprox.llm.gguf_writing import GGML_FORMATS

VALUES, OUTPUTS, DOWN = ("attn_v", "attn_qkv"), ("attn_output",), ("ffn_down",)
GROUP_SIZES = 128, 64, 32  # of int4 and int8, which vLLM has kernels for


class Mix(NamedTuple):
    usual: str
    finer: str | None = None
    parts: tuple[str, ...] = ()  # of a block, which get the finer type
    is_in_half: bool = False  # of the layers: the first and last eighths, and every third between


MIXES = {name: Mix(name) for name in GGML_FORMATS} | {
    **{f"q{bits}_k_s": Mix(f"q{bits}_k") for bits in (2, 3, 4, 5)},
    "q3_k_m": Mix("q3_k", "q4_k", VALUES + OUTPUTS + DOWN),
    "q3_k_l": Mix("q3_k", "q5_k", VALUES + OUTPUTS + DOWN),
    "q4_k_m": Mix("q4_k", "q6_k", VALUES + DOWN, is_in_half=True),
    "q5_k_m": Mix("q5_k", "q6_k", VALUES + DOWN, is_in_half=True),
}


class Choice(NamedTuple):
    """A format, or None for floats."""

    format: str | None
    group_size: int | None = None

    def __str__(self) -> str:
        groups = f" in groups of {self.group_size}" if self.group_size else ""
        return f"{self.format}{groups}" if self.format else "floats"


def require_type(name: str, for_gguf: bool) -> None:
    if name not in (MIXES if for_gguf else BITS):
        raise InputError(
            f"there is no type {name!r} for {'a .gguf file' if for_gguf else 'a folder'}. A .gguf "
            f"file takes {', '.join(MIXES)}, and a folder {' or '.join(BITS)}"
        )


def wanted(model: Architecture, name: str) -> dict[str, Choice]:
    """By tensor. As in llama.cpp, the head has at least 6 bits; a folder keeps it in floats."""
    if name in BITS:
        return dict.fromkeys(model.block_kernels, Choice(name, GROUP_SIZES[0]))
    mix, eighth = MIXES[name], model.layers // 8

    def of_kernel(layer: int, part: str) -> Choice:
        is_in_half = not eighth <= layer < 7 * model.layers // 8 or (layer - eighth) % 3 == 2
        return Choice(
            mix.finer if part in mix.parts and is_in_half >= mix.is_in_half else mix.usual
        )

    found = {x: of_kernel(int(x.split(".")[1]), x.split(".")[2]) for x in model.block_kernels}
    head = "token_embd.weight" if model.is_tied else "output.weight"
    finest = Choice(max(mix.usual, "q6_k", key=_bits))
    return found | {"token_embd.weight": Choice(mix.usual)} | {head: finest}


def nearest(choice: Choice, inputs: int) -> Choice:
    """The choice if it fits so many inputs; else the next smaller group, or the next finer type."""
    if choice.group_size:
        sizes = [size for size in GROUP_SIZES if inputs % size == 0]
        return Choice(choice.format, sizes[0]) if sizes else Choice(None)
    own = str(choice.format)
    others = (x for x in ("iq4_nl", "q5_0", "q8_0") if _bits(x) >= _bits(own))  # blocks of 32
    return Choice(next((x for x in (own, *others) if inputs % _block(x)[0] == 0), None))


def sets_of(choices: dict[str, Choice], layout: Layout) -> tuple[Constraint, ...]:
    paths = defaultdict(list)
    for name, choice in choices.items():
        paths[choice].append(name.replace(".", "/"))
    return tuple(
        quantized(format=format, group_size=size, layout=layout, mask=f"^({'|'.join(own)})$")
        for (format, size), own in paths.items()
        if format
    )


def _block(name: str) -> Any:
    """Its weights, and its bytes."""
    return gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[name.upper()]]


def _bits(name: str) -> float:
    return 8 * _block(name)[1] / _block(name)[0]
