"""What sets the decoder, and the tensors that it then has. They go by GGUF's names."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

Shapes = dict[str, tuple[int, ...]]
YARN_TURNS = 32, 1  # within the original context: faster angles stay, and slower ones are scaled


@dataclass(frozen=True)
class Rope:
    """Rotary positions (Su and others, 2021), perhaps stretched by YaRN (Peng and others, 2023)."""

    base: float
    scaling: Literal["none", "linear", "yarn"] = "none"
    factor: float = 1.0
    original_context: int = 0  # for YaRN
    divisors: tuple[float, ...] | None = None  # of each frequency, as Llama 3 has them

    def frequencies(self, size: int) -> np.ndarray:
        pairs = np.arange(size // 2)
        plain = self.base ** (-2 * pairs / size) / np.array(self.divisors or 1)
        if self.scaling != "yarn":
            return plain / self.factor
        turns = self.original_context / (2 * np.pi * np.array(YARN_TURNS))
        fast, slow = size * np.log(turns) / (2 * np.log(self.base))
        first, last = max(math.floor(fast), 0), min(math.ceil(slow), size - 1)
        scaled = np.clip((pairs - first) / max(last - first, 0.001), 0, 1)
        return plain * (1 - scaled + scaled / self.factor)

    @property
    def amplitude(self) -> float:
        return 1 + 0.1 * math.log(max(self.factor, 1)) * (self.scaling == "yarn")


@dataclass(frozen=True)
class Architecture:
    family: str  # llama, qwen2, qwen3 or gpt2
    layers: int
    width: int
    hidden: int
    heads: int
    kv_heads: int
    head_size: int
    vocabulary: int
    context: int
    epsilon: float
    rope: Rope | None  # GPT-2 learns its positions
    is_tied: bool
    biased: frozenset[str] = frozenset()  # of a block's parts
    window: int | None = None  # how many tokens attention sees, its own among them

    @property
    def block_shapes(self) -> Shapes:
        """A kernel is (outputs, inputs), as in PyTorch and in GGUF."""
        width, hidden = self.width, self.hidden
        queries, keys = self.heads * self.head_size, self.kv_heads * self.head_size
        shapes: Shapes = {"attn_norm": (width,), "attn_output": (width, queries)}
        shapes |= {"ffn_norm": (width,), "ffn_up": (hidden, width), "ffn_down": (width, hidden)}
        if self.family == "gpt2":
            return shapes | {"attn_qkv": (3 * width, width)}
        if self.family == "qwen3":
            shapes |= dict.fromkeys(("attn_q_norm", "attn_k_norm"), (self.head_size,))
        shapes |= {"attn_q": (queries, width), "attn_k": (keys, width), "attn_v": (keys, width)}
        return shapes | {"ffn_gate": (hidden, width)}

    @property
    def shapes(self) -> Shapes:
        table = self.vocabulary, self.width
        shapes: Shapes = {"token_embd.weight": table, "output_norm.weight": (self.width,)}
        if not self.is_tied:
            shapes["output.weight"] = table
        if self.family == "gpt2":
            shapes["position_embd.weight"] = self.context, self.width
            shapes["output_norm.bias"] = (self.width,)
        for layer in range(self.layers):
            for part, shape in self.block_shapes.items():
                shapes[f"blk.{layer}.{part}.weight"] = shape
                if part in self.biased or self.family == "gpt2":
                    shapes[f"blk.{layer}.{part}.bias"] = shape[:1]
        return shapes

    @property
    def block_kernels(self) -> list[str]:
        return [x for x, shape in self.shapes.items() if len(shape) == 2 and x.startswith("blk.")]
