"""Weights that lie in a set, in as few bytes as the set allows."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.encode import named_leaves, quantized_leaves
from adaprox.compression.packed_codes import Entry
from adaprox.compression.packed_leaf import pack_leaf, unpack_leaf
from adaprox.core.errors import NPZ_DAMAGE
from adaprox.core.layout import Axes
from adaprox.core.masks import by_name, leaf_name, some_of, the_leaf
from adaprox.core.npz_arrays import from_stored, is_key, to_stored
from adaprox.core.precision import PyTree
from adaprox.core.system.resources import memory
from adaprox.formats.format import Format
from adaprox.formats.quantized_array import decode, is_quantized
from adaprox.geometry.centers import is_centered
from adaprox.geometry.combined_terms import constraints_in
from adaprox.geometry.prox import prox
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.quantized import Quantized
from adaprox.geometry.terms import Constraints
from adaprox.tracing.traced_model import only_arrays

FORMAT, HEADER = 2, "adaprox.packed"
# The most arrays of a leaf, bytes of its entry in the header, and bytes of an array's headers.
MOST_PARTS, ENTRY, PART = 5, 256, 340
LAST_STEP = 2**31 - 1  # where a schedule is read
DAMAGE = (*NPZ_DAMAGE, ArithmeticError, LookupError, TypeError)


def pack(params: PyTree, constraint: Constraints = None) -> dict[str, np.ndarray]:
    """The weights as a flat dict of NumPy arrays, fit for `np.savez` or safetensors.

    Under a budget only the non-zeros and their places are stored, and under `quantized`, or for a
    `QuantizedArray`, only codes and scales. Other leaves are stored as they are. Weights that are
    not in the set are refused, since nothing is rounded.

    Args:
        params: a pytree of arrays, or an encoded one. Other leaves, such as functions, are skipped.
        constraint: the budget or quantiser that they were trained with, or a tuple of such sets.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> params = {"w": jnp.array([0.0, 3.0, 0.0, 4.0])}
        >>> packed = adaprox.pack(params, adaprox.n_of_m(2, 4))
        >>> print(packed["w:values"], adaprox.unpack(packed, like=params)["w"])
        [3. 4.] [0. 3. 0. 4.]
    """
    arrays, encoded = only_arrays(decode(params)), dict(named_leaves(params))
    patterns = _patterns_of_zeros(arrays, constraint)
    codes: dict[str, Any] = quantized_leaves(arrays, constraint)
    codes |= {name: x for name, x in encoded.items() if is_quantized(x)}
    entries: dict[str, Entry] = {}
    packed: dict[str, np.ndarray] = {}
    for path, x in jax.tree.leaves_with_path(arrays):
        if (name := leaf_name(path)) in entries:
            raise ValueError(f"pack needs a path for each leaf, but two have {name!r}")
        plain = to_stored(x) if is_key(x) else np.asarray(x)
        found = pack_leaf(plain, patterns.get(name, ()), codes.get(name))
        if found is None:
            raise _outside("quantized", the_leaf(path, x.shape))
        entries[name], parts = found
        entries[name] |= {"is_encoded": True} if is_quantized(encoded[name]) else {}
        packed |= {f"{name}:{key}": part for key, part in parts.items()}
    header = json.dumps({"format": FORMAT, "leaves": entries}, separators=(",", ":"))
    return {HEADER: np.frombuffer(header.encode(), np.uint8).copy(), **packed}


def most_overhead(floats: Sequence[str], encoded: Sequence[str]) -> int:
    """A bound on the bytes that an `.npz` file of these leaves needs beside their own."""
    counts = dict.fromkeys([HEADER, *floats], 1) | dict.fromkeys(encoded, MOST_PARTS)
    names = {name: len(json.dumps(name)) for name in counts}
    return sum(ENTRY + names[x] + count * (PART + 2 * names[x]) for x, count in counts.items())


def _patterns_of_zeros(params: PyTree, constraint: Constraints) -> dict[str, list[Axes]]:
    """By leaf, the axes along which its zeros are chosen."""
    patterns: dict[str, list[Axes]] = {}
    groups = {name: own for name, (_, own) in quantized_leaves(params, constraint).items()}
    for each in constraints_in(constraint):
        if not isinstance(each, Budget | Quantized) or is_centered(each):
            raise TypeError(
                f"pack takes quantized, and budgets with no center: {each.name} saves no bytes "
                "here, so leave it out"
            )
        if isinstance(fixed := each.with_fixed_mask(params), Budget):
            selected = fixed.select(params, params)
            # Beside a format, a few units are rounded up to a whole group.
            leaf = _first_outside(fixed, selected)
            if leaf and _first_outside(fixed.beside(groups), selected):
                raise _outside(fixed.name, leaf)
            for path, x in jax.tree.leaves_with_path(selected):
                patterns.setdefault(leaf_name(path), []).extend(fixed.pattern_axes(x.shape, path))
    return patterns


def _first_outside(budget: Budget, selected: PyTree) -> str | None:
    """They are in the set if its step drops none of them."""
    final = budget.at_step(jnp.int32(LAST_STEP))
    kept = by_name(jax.jit(lambda x: prox(x, 1.0, constraint=final))(selected))
    for path, x in jax.tree.leaves_with_path(selected):
        if np.any((np.asarray(kept[leaf_name(path)]) == 0) & (np.asarray(x) != 0)):
            return the_leaf(path, x.shape)
    return None


def _outside(name: str, leaf: str) -> ValueError:
    return ValueError(
        f"{leaf} is not in the set {name}, and pack rounds nothing. Give the mask that you trained "
        "with, and train to the end of any ramp. Averaged (EMA) weights leave the set: project "
        "them with adaprox.prox(averaged, 1.0, constraint=...). After training in a named "
        "format, pack adaprox.encode(params, constraint, state)"
    )


def unpack(
    packed: Mapping[str, np.ndarray], like: PyTree = None, *, formats: Sequence[Format] = ()
) -> PyTree:
    """The weights that `pack` was given, bit for bit. Each leaf is checked against its checksum.

    Args:
        packed: what `pack` returned, or the same from `np.load` or safetensors.
        like: a tree with the same paths, shapes and dtypes. `jax.ShapeDtypeStruct` will do.
            Where it has a `QuantizedArray`, so has the result. Without it, the leaves come as they
            were packed, in a flat dict by their paths.
        formats: those of your own that the weights are in, unless `like` has them.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> params = {"w": jnp.array([0.0, 2.0, 0.0, 0.0])}
        >>> print(adaprox.unpack(adaprox.pack(params, adaprox.top_k(1)), like=params)["w"])
        [0. 2. 0. 0.]
    """
    if isinstance(packed, str | os.PathLike):
        raise TypeError(
            f"unpack takes the arrays, and not the path {os.fspath(packed)!r}: open it first, with "
            "np.load or safetensors.numpy.load_file"
        )
    leaves, own = named_leaves(like), {each.name: each for each in formats}
    own |= {x.format.name: x.format for _, x in leaves if is_quantized(x)}
    entries = _entries(packed, some_of(name for name, _ in leaves[:1]) or "the first leaf")
    if like is None:
        return {
            name: _leaf(packed, entries, name, x, own, entries[name].get("is_encoded", False))
            for name, x in _stored_shapes(entries).items()
        }
    if extra := entries.keys() - dict(leaves).keys():
        raise ValueError(
            f"the packed weights have leaves that `like` lacks: {some_of(sorted(extra))}"
        )
    found = {name: _leaf(packed, entries, name, x, own, is_quantized(x)) for name, x in leaves}
    return jax.tree.map_with_path(
        lambda path, x: found.get(leaf_name(path), x), like, is_leaf=is_quantized
    )


def _entries(packed: Mapping[str, np.ndarray], first: str) -> dict[str, Entry]:
    try:
        header = json.loads(np.asarray(packed[HEADER]).tobytes())
        version = header["format"]
        entries = dict(header["leaves"]) if version in (1, FORMAT) else None
    except DAMAGE as error:
        raise ValueError(
            f"cannot unpack {first} or any other leaf: the header {HEADER!r} is missing or damaged"
        ) from error
    if entries is None:
        raise ValueError(
            f"cannot unpack {first} or any other leaf: they are in format {version!r}, and this "
            f"adaprox reads formats up to {FORMAT}. Upgrade it"
        )
    return entries


def _stored_shapes(entries: dict[str, Entry]) -> dict[str, jax.ShapeDtypeStruct]:
    try:
        forms = {k: jax.ShapeDtypeStruct(x["shape"], x["dtype"]) for k, x in entries.items()}
        size = sum(x.size * x.dtype.itemsize for x in forms.values())
    except DAMAGE as error:
        raise ValueError(f"the header {HEADER!r} is damaged: {error}") from error
    if size > memory():
        raise ValueError(f"the header promises {size / 2**30:,.1f} GiB, more than the memory holds")
    return forms


def _leaf(
    packed: Mapping[str, np.ndarray],
    entries: dict[str, Entry],
    name: str,
    like: Any,
    formats: Mapping[str, Format],
    as_codes: bool,
) -> Any:
    if name not in entries:
        raise ValueError(f"the packed weights lack the leaf {name!r}")
    plain = jax.eval_shape(jax.random.key_data, like) if is_key(like) else like
    entry, wanted = entries[name], (list(plain.shape), plain.dtype.name)

    def part(key: str) -> np.ndarray:
        if (full := f"{name}:{key}") not in packed:
            raise ValueError(f"its array {full!r} is missing")
        return np.asarray(packed[full])

    try:
        stored = entry["shape"], entry["dtype"]
        if stored == wanted:
            x, codes = unpack_leaf(entry, part, plain.dtype, formats)
    except DAMAGE as error:
        raise ValueError(f"the packed leaf {name!r} is damaged: {error}") from error
    if stored != wanted:
        raise ValueError(
            f"the packed leaf {name!r} has the shape and dtype {stored}, but `like` has {wanted}"
        )
    if as_codes and codes is None:
        raise ValueError(f"`like` has a QuantizedArray for {name!r}, which was packed as floats")
    if as_codes:
        return codes
    if is_key(like):
        return from_stored(x, like)
    # Without `jax_enable_x64`, JAX would round 64 bits to 32.
    return jnp.asarray(x) if jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype else x
