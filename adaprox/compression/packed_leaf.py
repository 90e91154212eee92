"""One leaf in the packed format.

`"adaprox.packed"` holds the bytes of a JSON object, `{"format": 2, "leaves": {...}}`, with each
leaf's `shape`, `dtype`, and `crc32` in C order. Each other array has one axis, and is named
`"PATH:PART"`. The parts are these.

- `support0`, `support1`, …: *indices* into an array that broadcasts against the leaf. The header's
  `supports` has a `shape` and a `count` for each. A weight is stored if all the supports have it,
  and is otherwise 0.
- `values`: the stored weights in C order; as bytes, if the dtype is complex or not NumPy's own.
- `codes`: in place of `values`, the stored weights' codes in C order. The header's `format` has
  `name`, `inputs`, `group_size`, `ranges` and `crc32`.
- `scales0`, `scales1`, …: the arrays of the format's scales, as a `QuantizedArray` has them.
- `negative_zeros`: the *indices* of any −0.0 that the other parts leave out. The header has their
  count.

`ranges` gives a least value and a base for each array that is stored as *digits*, and one whose
base is 1 needs no part. Any other holds its values, floats as the bytes of bfloat16s if those hold
them all. The format's `crc32` is that of the codes and then the scales, and `is_encoded` marks a
leaf that was packed as a `QuantizedArray`.

Format 1 has a `grid` in place of `format`, with `levels`, `symmetric`, `inputs` and `members`. With
the axes `inputs` moved to the end, each run of `members` weights is a group, and the digits in
`codes` follow that order. A weight is `scale·(code − offset)`, from the parts `scales` and
`offsets`. If it is symmetric, the offset is `(levels − 1)/2`; if that is not whole, the weight is
doubled.

Numbers are packed in fields of a fixed width, lowest bit first, and padded to whole bytes.

- *Digits* have a base. A field holds `n` of them, lowest first, where `n` is the least number from
  1 to 5 that takes the fewest bits for a digit.
- *Indices* are `count` positions among `size` weights. Let `l = ⌊log₂(size / max(count, 1))⌋`. If
  `count·(l + 1) + (size >> l) + 16 < size`, they are Elias-Fano coded: the low `l` bits of each,
  then `count + (size >> l)` bits, in which the `i`th sets the bit `(index >> l) + i`. Otherwise
  there is one bit for each weight.
"""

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
