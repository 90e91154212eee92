"""The codes and the scales of one leaf in the format that `packed_leaf.py` describes."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression import bit_fields
from adaprox.core.precision import working_dtype
from adaprox.formats.evenly_spaced import EvenlySpaced
from adaprox.formats.format import Format
from adaprox.formats.groups import Groups
from adaprox.formats.names import format_named
from adaprox.formats.quantized_array import QuantizedArray, with_scales

Entry: TypeAlias = dict[str, Any]  # what the header says of a leaf
Parts: TypeAlias = dict[str, np.ndarray]
PartReader: TypeAlias = Callable[[str], np.ndarray]
BFLOAT16 = np.dtype(jnp.bfloat16)


def checksum(*arrays: np.ndarray) -> int:
    return zlib.crc32(b"".join(x.tobytes() for x in arrays))


def plain(values: np.ndarray) -> np.ndarray:
    """A dtype that not every file knows, such as bfloat16, is stored as its bytes."""
    is_known = values.dtype.isbuiltin == 1 and values.dtype.kind != "c"
    return values if is_known else values.view(np.uint8)


def pack_codes(leaf: QuantizedArray, is_stored: np.ndarray) -> tuple[Entry, Parts]:
    """The other weights have the code of 0."""
    codes, *scales = map(np.asarray, jax.tree.leaves(leaf))
    arrays = {"codes": codes[is_stored], **{f"scales{i}": x.ravel() for i, x in enumerate(scales)}}
    ranges: dict[str, tuple[float, int]] = {}
    parts = {}
    for key, x in arrays.items():
        low = x.min().item() if x.size else 0
        digits = np.nan_to_num(x.astype(np.float64) - low).clip(0, 2**16).astype(np.int64)
        base = int(digits.max(initial=0)) + 1
        is_exact = (digits + low).astype(x.dtype).tobytes() == x.tobytes()
        if not is_exact or (x.dtype.kind == "f" and base > 256):
            parts[key] = plain(_shortest(x))
            continue
        ranges[key] = low, base
        if base > 1:
            parts[key] = bit_fields.to_digits(digits, base)
    entry = {"name": leaf.format.name, "inputs": leaf.groups.inputs, "group_size": leaf.groups.size}
    return entry | {"ranges": ranges, "crc32": checksum(*arrays.values())}, parts


def unpack_codes(
    entry: Entry,
    part: PartReader,
    is_stored: np.ndarray,
    dtype: np.dtype,
    own: Mapping[str, Format],
) -> QuantizedArray:
    """`own` has the user's formats. A file's names are only ever looked up."""
    format = (own.get(entry["name"]) or format_named(entry["name"])).for_dtype(dtype)
    groups = Groups(is_stored.shape, tuple(entry["inputs"]), entry["group_size"])
    zeros = np.zeros(groups.shape, working_dtype(np.zeros((), dtype)))
    likes, structure = jax.tree.flatten(groups.scales_like(format, zeros))

    def read(key: str, count: int, dtype: np.dtype) -> np.ndarray:
        if key not in entry["ranges"]:
            return _from_plain(part(key)).astype(dtype)
        low, base = entry["ranges"][key]
        digits = bit_fields.from_digits(part(key), base, count) if base > 1 else np.zeros(count)
        return (digits + low).astype(dtype)

    scales = [read(f"scales{i}", x.size, x.dtype).reshape(x.shape) for i, x in enumerate(likes)]
    of_zeros = with_scales(zeros, jax.tree.unflatten(structure, scales), format, groups, dtype)
    codes = np.array(of_zeros.codes)
    codes[is_stored] = read("codes", int(is_stored.sum()), codes.dtype)
    if checksum(codes[is_stored], *scales) != entry["crc32"]:
        raise ValueError("its checksum is wrong")
    return QuantizedArray(jnp.asarray(codes), of_zeros.scales, format, groups, dtype)


def unpack_grid(entry: Entry, part: PartReader, is_stored: np.ndarray) -> np.ndarray:
    """The floats of a leaf as format 1 stored it. Each product is exact in a float64."""
    format = EvenlySpaced(entry["levels"], entry["symmetric"])
    groups = Groups(is_stored.shape, tuple(entry["inputs"]), entry["members"])
    stored = groups.by_output(groups.split(is_stored)).reshape(-1, groups.size)
    codes = np.zeros(stored.shape, np.int64)
    codes[stored] = bit_fields.from_digits(part("codes"), format.levels, int(stored.sum()))
    if format.symmetric:
        multiples = (2 * codes - format.levels + 1) // (2 if format.has_zero else 1)
    else:
        zero_points = bit_fields.from_digits(part("offsets"), format.levels, len(stored))
        multiples = codes - zero_points[:, None]
    weights = _from_plain(part("scales")).astype(np.float64)[:, None] * multiples + 0.0
    return groups.joined(groups.from_outputs(np.where(stored, weights, 0)))


def _shortest(x: np.ndarray) -> np.ndarray:
    is_exact = x.dtype.kind == "f" and np.array_equal(x.astype(BFLOAT16).astype(x.dtype), x)
    return x.astype(BFLOAT16) if is_exact else x


def _from_plain(data: np.ndarray) -> np.ndarray:
    return data.view(BFLOAT16) if data.dtype == np.uint8 else data
