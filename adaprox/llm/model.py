"""A loaded language model."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import gguf
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from tokenizers import Tokenizer

from adaprox.core.precision import PyTree
from adaprox.llm import decoder
from adaprox.llm.architecture import Architecture


class Checkpoint(Protocol):
    """A checkpoint, with all that a runtime needs beside the weights."""

    path: Path
    architecture: Architecture

    def tensors(self) -> dict[str, Any]:
        """By GGUF's names, and laid out as the decoder takes them."""

    def tokenizer(self) -> Tokenizer: ...

    def special_ids(self) -> tuple[int | None, int | None]:
        """The token that is put before each text, and the one that ends it."""

    def describe(self, writer: gguf.GGUFWriter) -> None:
        """Adds a GGUF file's metadata."""


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `load` gives.

    Attributes:
        params: a plain tree under GGUF's names, such as `params["blk"][0]["attn_q"]["weight"]`.
            A kernel's shape is (outputs, inputs).
        source: the checkpoint, from which `save` takes the tokenizer and the settings.
        widens: whether activations are in float32, whatever the weights are in.
    """

    params: PyTree
    source: Checkpoint
    widens: bool = False

    @property
    def architecture(self) -> Architecture:
        return self.source.architecture

    @functools.cached_property
    def tokenizer(self) -> Tokenizer:
        """A `tokenizers.Tokenizer`: `model.tokenizer.encode(text).ids` are a text's ids."""
        return self.source.tokenizer()

    def apply(self, params: PyTree, ids: ArrayLike) -> jax.Array:
        """Each next token's logits, for ids of the shape (..., tokens). `params` may be encoded."""
        ids = jnp.asarray(ids)
        found = decoder.logits(
            self.architecture, params, self._rows(ids, ids.shape[-1]), self.widens
        )
        return found.reshape(*ids.shape, -1)

    def sample(
        self,
        params: PyTree,
        key: jax.Array,
        prompts: ArrayLike,
        length: int,
        on_token: Callable[[], None] = lambda: None,
    ) -> jax.Array:
        """The prompts, continued to `length` tokens each at a temperature of 1, outside `jit`."""
        ids = jnp.asarray(prompts)
        rows = self._rows(ids, length)
        found = decoder.sample(self.architecture, params, key, rows, length, self.widens, on_token)
        return found.reshape(*ids.shape[:-1], -1)

    def _rows(self, ids: jax.Array, length: int) -> jax.Array:
        if not (self.architecture.rope or length <= self.architecture.context):
            raise ValueError(f"the model takes {self.architecture.context} tokens, got {length}")
        return ids.reshape(-1, ids.shape[-1])

    def __repr__(self) -> str:
        return f"Model({self.architecture.family}, from {self.source.path})"
