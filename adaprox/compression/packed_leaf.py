"""One leaf in the packed format, which docs/packing.md describes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from adaprox.compression import bit_fields
from adaprox.compression.encode import encoded_leaf
from adaprox.compression.packed_codes import (
    Entry,
    PartReader,
    Parts,
    checksum,
    pack_codes,
    plain,
    unpack_codes,
    unpack_grid,
)
from adaprox.core.layout import Axes
from adaprox.formats.format import Format
from adaprox.formats.groups import Groups
from adaprox.formats.quantized_array import QuantizedArray, decode


def pack_leaf(
    x: np.ndarray, patterns: Sequence[Axes], codes: QuantizedArray | tuple[Format, Groups] | None
) -> tuple[Entry, Parts] | None:
    """Each of `patterns` has the axes of one choice of zeros. None if it is not in its format."""
    entry: Entry = {"shape": x.shape, "dtype": x.dtype.name, "crc32": checksum(x)}
    parts, is_stored = {}, np.ones(x.shape, bool)
    is_set = x != 0 if x.dtype.kind != "c" else (x != 0) | np.signbit(x.real) | np.signbit(x.imag)
    for axes in patterns:
        flags = is_set.any(tuple(a for a in range(x.ndim) if a not in axes), keepdims=True)
        if not flags.all():
            supports = entry.setdefault("supports", [])
            parts[f"support{len(supports)}"] = bit_fields.to_places(flags)
            supports.append({"shape": flags.shape, "count": int(flags.sum())})
            is_stored &= flags
    if codes is None:
        parts["values"] = plain(x[is_stored])
    else:
        found = encoded_leaf(x, *codes, counts=is_stored) if isinstance(codes, tuple) else codes
        if found is None:
            return None
        entry["format"], of_codes = pack_codes(found, is_stored)
        parts |= of_codes
    if (patterns or codes) and x.dtype.kind != "c":
        signs = ~is_set & np.signbit(x) & (True if codes else ~is_stored)
        if signs.any():
            entry["negative_zeros"] = int(signs.sum())
            parts["negative_zeros"] = bit_fields.to_places(signs)
    return entry, parts


def unpack_leaf(
    entry: Entry, part: PartReader, dtype: np.dtype, formats: Mapping[str, Format]
) -> tuple[np.ndarray, QuantizedArray | None]:
    """Its floats, and its codes if it has them."""
    x, is_stored, codes = np.zeros(entry["shape"], dtype), np.ones(entry["shape"], bool), None
    for i, support in enumerate(entry.get("supports", ())):
        shape, count = support["shape"], support["count"]
        flags = bit_fields.from_places(part(f"support{i}"), count, math.prod(shape))
        is_stored &= flags.reshape(shape)
    if "format" in entry:
        codes = unpack_codes(entry["format"], part, is_stored, dtype, formats)
        floats = np.asarray(decode(codes))
        np.copyto(x, floats, where=is_stored & (floats != 0))
    elif "grid" in entry:
        x[...] = unpack_grid(entry["grid"], part, is_stored)
    else:
        x[is_stored] = part("values").view(dtype)
    if count := entry.get("negative_zeros"):
        x[bit_fields.from_places(part("negative_zeros"), count, x.size).reshape(x.shape)] = -0.0
    if checksum(x) != entry["crc32"]:
        raise ValueError("its checksum is wrong")
    return x, codes
