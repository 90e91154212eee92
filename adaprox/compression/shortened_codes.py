"""Cuts an encoded leaf, whose groups keep their scales."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.formats.groups import Groups
from adaprox.formats.quantized_array import QuantizedArray, decode


def shortened_codes(
    name: str, leaf: QuantizedArray, shorten: Callable[[Any], Any]
) -> QuantizedArray:
    """A group that is all of one output's inputs may lose some. Any other stays or goes whole."""
    old, codes = leaf.groups, shorten(np.asarray(leaf.codes))
    before, after = (math.prod(x[axis] for axis in old.inputs) for x in (old.shape, codes.shape))
    is_single = old.size == before and not leaf.format.group_size
    new = Groups(codes.shape, old.inputs, after if is_single else old.size)
    numbers = np.arange(leaf.codes.size // old.size, dtype=np.int32)
    origins = shorten(old.from_columns(np.broadcast_to(numbers, (old.size, len(numbers)))))
    if after % new.size or np.ptp(origins := new.as_columns(origins), axis=0).any():
        raise ValueError(
            f"the units that go would split the groups of the encoded leaf {name!r}. Shrink first, "
            "and then quantise; or give top_units beside a quantized whose groups are short enough "
            "for whole ones to go"
        )

    def kept(scales: Any) -> jax.Array:
        return jnp.asarray(new.from_columns(old.as_columns(np.asarray(scales))[:, origins[0]]))

    return replace(
        leaf, codes=jnp.asarray(codes), scales=jax.tree.map(kept, leaf.scales), groups=new
    )


def in_live_groups(leaf: QuantizedArray) -> np.ndarray:
    """Whether each weight's group has one that is not 0."""
    is_set = leaf.groups.as_columns(np.asarray(decode(leaf)) != 0)
    return leaf.groups.from_columns(np.broadcast_to(is_set.any(0), is_set.shape))
