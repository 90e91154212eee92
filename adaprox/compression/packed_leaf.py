"""One leaf in the packed format, which docs/packing.md describes."""

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from adaprox.compression import bit_fields, grid_codes
from adaprox.compression.grid_codes import Coded, Grid
from adaprox.core.layout import Axes

Entry: TypeAlias = dict[str, Any]  # what the header says of a leaf
Parts: TypeAlias = dict[str, np.ndarray]
BFLOAT16 = np.dtype(jnp.bfloat16)


def checksum(x: np.ndarray) -> int:
    return zlib.crc32(x.tobytes())


def pack_leaf(
    x: np.ndarray, patterns: Sequence[Axes], grid: Grid | None
) -> tuple[Entry, Parts] | None:
    """None if it is not on the grid. Each of `patterns` has the axes of one choice of zeros."""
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
    if grid is None:
        parts["values"] = _plain(x[is_stored])
    elif coded := grid_codes.encode(grid, grid.grouped(x), grid.grouped(is_stored)):
        entry["grid"] = grid._asdict()
        parts |= _of_grid(grid, coded, grid.grouped(is_stored), x.dtype)
    else:
        return None
    if (patterns or grid) and x.dtype.kind != "c":
        signs = ~is_set & np.signbit(x) & (True if grid else ~is_stored)
        if signs.any():
            entry["negative_zeros"] = int(signs.sum())
            parts["negative_zeros"] = bit_fields.to_places(signs)
    return entry, parts


def _of_grid(grid: Grid, coded: Coded, is_stored: np.ndarray, dtype: np.dtype) -> Parts:
    scales = coded.scales.ravel()
    is_short = (scales.astype(BFLOAT16).astype(np.float64) == scales).all()
    parts = {
        "codes": bit_fields.to_digits(coded.codes[is_stored], grid.levels),
        "scales": _plain(scales.astype(BFLOAT16 if is_short else np.promote_types(dtype, "f4"))),
    }
    if not grid.symmetric:
        parts["offsets"] = bit_fields.to_digits(coded.offsets, grid.levels)
    return parts


def _plain(values: np.ndarray) -> np.ndarray:
    """A dtype that not every file knows, such as bfloat16, is stored as its bytes."""
    is_known = values.dtype.isbuiltin == 1 and values.dtype.kind != "c"
    return values if is_known else values.view(np.uint8)


def unpack_leaf(entry: Entry, part: Callable[[str], np.ndarray], dtype: np.dtype) -> np.ndarray:
    x, is_stored = np.zeros(entry["shape"], dtype), np.ones(entry["shape"], bool)
    for i, support in enumerate(entry.get("supports", ())):
        shape, count = support["shape"], support["count"]
        flags = bit_fields.from_places(part(f"support{i}"), count, math.prod(shape))
        is_stored &= flags.reshape(shape)
    if "grid" in entry:
        x[...] = _from_grid(Grid(**entry["grid"]), part, is_stored)
    else:
        x[is_stored] = part("values").view(dtype)
    if count := entry.get("negative_zeros"):
        x[bit_fields.from_places(part("negative_zeros"), count, x.size).reshape(x.shape)] = -0.0
    if checksum(x) != entry["crc32"]:
        raise ValueError("its checksum is wrong")
    return x


def _from_grid(grid: Grid, part: Callable[[str], np.ndarray], is_stored: np.ndarray) -> np.ndarray:
    stored, scales = grid.grouped(is_stored), part("scales")
    codes = np.zeros(stored.shape, np.int64)
    codes[stored] = bit_fields.from_digits(part("codes"), grid.levels, int(stored.sum()))
    offsets = np.array(grid.middle)
    if not grid.symmetric:
        offsets = bit_fields.from_digits(part("offsets"), grid.levels, len(stored))[:, None]
    scales = scales.view(BFLOAT16) if scales.dtype == np.uint8 else scales
    weights = grid_codes.decode(grid, Coded(codes, scales[:, None], offsets))
    return grid.ungrouped(np.where(stored, weights, 0), is_stored.shape)
