"""Encoded weights in the one form that ONNX has for them: `scale·(code − zero point)`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.formats.names import FORMATS
from adaprox.formats.quantized_array import QuantizedArray


class IntegerWeights(NamedTuple):
    """Each weight has an entry in all three, so they can be moved just as the weights are."""

    codes: Any
    scales: Any
    zero_points: Any

    @classmethod
    def of(cls, name: str, leaf: QuantizedArray) -> "IntegerWeights":
        """The zero points are 0 wherever the format's bits allow it."""
        format, groups = leaf.format, leaf.groups
        if not format.is_uniform:
            held = ", ".join(name for name, each in FORMATS.items() if each.is_uniform)
            raise ValueError(
                f"ONNX cannot hold the format {format.name} of the leaf {name!r}. It holds {held} "
                "and those of quantized(bits); or export adaprox.decode(encoded), as floats"
            )
        codes = groups.as_columns(np.asarray(leaf.codes)).astype(np.int16)
        stored = jax.tree.map(lambda x: groups.as_columns(np.asarray(x)), leaf.scales)
        scales, zero_points = map(np.asarray, format.scale_and_zero_point(stored))
        if np.any(zero_points % 1):  # its levels lie halfway between whole numbers
            codes, scales, zero_points = 2 * codes, scales / 2, 2 * zero_points
        found = cls(codes, scales.astype(np.float32), zero_points.astype(np.int16))
        signed = cls(codes - found.zero_points, found.scales, np.int16(0))
        best = min(signed, found, key=lambda each: each.bits)
        if best.bits > 8:
            raise ValueError(f"ONNX cannot hold the leaf {name!r}: {format.name} needs over 8 bits")
        return cls(*(groups.from_columns(np.broadcast_to(x, codes.shape)) for x in best))

    @property
    def is_signed(self) -> bool:
        return not np.any(self.zero_points)

    @property
    def bits(self) -> int:
        parts = self.codes, self.zero_points
        low, high = min(map(np.min, parts)), max(map(np.max, parts))
        for bits in 4, 8:
            least = -(2 ** (bits - 1)) * self.is_signed
            if least <= low and high < least + 2**bits:
                return bits
        return 16

    @property
    def stored_codes(self) -> np.ndarray:
        return self.codes.astype(jnp.dtype("u" * (not self.is_signed) + f"int{self.bits}"))

    def map(self, move: Any) -> "IntegerWeights":
        return IntegerWeights(*map(move, self))

    def shared_along_last(self) -> "IntegerWeights | None":
        """With one scale and one zero point along the last axis, if its weights share them."""
        scales, zero_points = self.scales[..., :1], self.zero_points[..., :1]
        is_shared = np.all(self.scales == scales) and np.all(self.zero_points == zero_points)
        return IntegerWeights(self.codes, scales, zero_points) if is_shared else None

    def times(self, gains: np.ndarray) -> "IntegerWeights":
        """With a gain for each place along the first axis."""
        return self._replace(scales=(self.scales.T * gains).T)
