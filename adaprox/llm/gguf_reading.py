"""A GGUF file of floats, as the source of a model."""

from pathlib import Path
from typing import Any

import gguf
import jax.numpy as jnp
import numpy as np
from tokenizers import Tokenizer

from adaprox.core.errors import InputError
from adaprox.llm.config import FAMILIES
from adaprox.llm.gguf_keys import DIVISORS, architecture_in, row_order
from adaprox.llm.vocabulary import tokenizer_in

FLOATS: dict[str, Any] = {"BF16": jnp.bfloat16, "F16": np.float16, "F32": np.float32}
REWRITTEN = "GGUF.", "general.architecture", "general.file_type", "general.quantization_version"


class GgufFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            reader = gguf.GGUFReader(path)
            self._fields = reader.fields
            self._values = {key: field.contents() for key, field in reader.fields.items()}
        except (ValueError, IndexError, KeyError, OverflowError) as error:
            raise InputError(
                f"{path} is no GGUF file, or not a whole one ({error}). For safetensors, give "
                "their folder"
            ) from None
        except FileNotFoundError:
            raise InputError(f"{path}: there is no such file") from None
        if self._values.get("split.count", 1) > 1:
            raise InputError(f"{path} is one of several parts: merge them with llama-gguf-split")
        if quantised := {x.tensor_type.name for x in reader.tensors} - FLOATS.keys():
            raise InputError(
                f"{path} is quantised already, in {min(quantised)}: start from its floats"
            )
        self._stored = {x.name: x.data.view(FLOATS[x.tensor_type.name]) for x in reader.tensors}
        family, known = self._values.get("general.architecture"), dict(FAMILIES.values())
        if family not in list(known):
            raise InputError(
                f"the architecture {family!r} is not one of {', '.join(known)}; use llama-quantize"
            )
        try:
            self.architecture = architecture_in(str(family), self._under(family), self._stored)
        except KeyError as error:
            raise InputError(f"{path} lacks {error}") from None

    def _under(self, prefix: Any) -> dict[str, Any]:
        own = (key for key in self._values if key.startswith(f"{prefix}."))
        return {key.removeprefix(f"{prefix}."): self._values[key] for key in own}

    def tensors(self) -> dict[str, Any]:
        shapes = self.architecture.shapes

        def in_our_order(name: str, x: np.ndarray) -> np.ndarray:
            if x.shape != shapes.get(name):
                return x
            order = np.argsort(row_order(self.architecture, name, len(x)))
            return x if (np.diff(order) == 1).all() else x[order]  # which would be a copy

        return {name: in_our_order(name, x) for name, x in self._stored.items() if name != DIVISORS}

    def tokenizer(self) -> Tokenizer:
        return tokenizer_in(self._under("tokenizer.ggml"), self.special_ids()[0])

    def special_ids(self) -> tuple[int | None, int | None]:
        keys = self._under("tokenizer.ggml")
        by_default = keys.get("model") == "llama" or keys.get("pre") in ("llama-bpe", "tekken")
        adds_first = keys.get("add_bos_token", by_default)
        return keys.get("bos_token_id") if adds_first else None, keys.get("eos_token_id")

    def describe(self, writer: gguf.GGUFWriter) -> None:
        for key, field in self._fields.items():
            if key == gguf.Keys.General.ALIGNMENT:
                writer.add_custom_alignment(self._values[key])
            elif (
                not key.startswith(REWRITTEN) and self._values[key] != []
            ):  # it writes no empty list
                writer.add_key_value(key, self._values[key], *field.types[:2])
