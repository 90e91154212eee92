"""Weights that lie in a set, in as few bytes as the set allows."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.grid_codes import Grid
from adaprox.compression.packed_leaf import Entry, pack_leaf, unpack_leaf
from adaprox.core.errors import NPZ_DAMAGE
from adaprox.core.layout import Axes
from adaprox.core.masks import by_name, leaf_name, some_of, the_leaf
from adaprox.core.npz_arrays import from_stored, is_key, to_stored
from adaprox.core.precision import PyTree
from adaprox.core.system.resources import memory
from adaprox.geometry.centers import is_centered
from adaprox.geometry.combined_terms import constraints_in
from adaprox.geometry.prox import prox
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.quantized import Quantized
from adaprox.geometry.terms import Constraints
from adaprox.tracing.traced_model import Skeleton, named_arrays, only_arrays

FORMAT, HEADER = 1, "adaprox.packed"
LAST_STEP = 2**31 - 1  # where a schedule is read
DAMAGE = (*NPZ_DAMAGE, ArithmeticError, LookupError, TypeError)


def pack(params: PyTree, constraint: Constraints = None) -> dict[str, np.ndarray]:
    """The weights as a flat dict of NumPy arrays, fit for `np.savez` or safetensors.

    Under a budget only the non-zeros and their places are stored, and under `quantized` only whole
    numbers and scales. Other leaves are stored as they are. Weights that are not in the set are
    refused, since nothing is rounded.

    Args:
        params: a pytree of arrays. Leaves that are no arrays, such as functions, are left out.
        constraint: the budget or quantiser that they were trained with, or a tuple of such sets.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> params = {"w": jnp.array([0.0, 3.0, 0.0, 4.0])}
        >>> packed = adaprox.pack(params, adaprox.n_of_m(2, 4))
        >>> print(packed["w:values"], adaprox.unpack(packed, like=params)["w"])
        [3. 4.] [0. 3. 0. 4.]
    """
    arrays = only_arrays(params)
    patterns, grids = _forms(arrays, constraint)
    entries: dict[str, Entry] = {}
    packed: dict[str, np.ndarray] = {}
    for path, x in jax.tree.leaves_with_path(arrays):
        if (name := leaf_name(path)) in entries:
            raise ValueError(f"pack needs a path for each leaf, but two have {name!r}")
        plain = to_stored(x) if is_key(x) else np.asarray(x)
        found = pack_leaf(plain, patterns.get(name, ()), grids.get(name))
        if found is None:
            raise _outside("quantized", the_leaf(path, x.shape))
        entries[name], parts = found
        packed |= {f"{name}:{key}": part for key, part in parts.items()}
    header = json.dumps({"format": FORMAT, "leaves": entries}, separators=(",", ":"))
    return {HEADER: np.frombuffer(header.encode(), np.uint8).copy(), **packed}


def _forms(
    params: PyTree, constraint: Constraints
) -> tuple[dict[str, list[Axes]], dict[str, Grid]]:
    """By leaf: the axes along which its zeros are chosen, and its grid."""
    patterns: dict[str, list[Axes]] = {}
    grids = {}
    for each in constraints_in(constraint):
        if not isinstance(each, Budget | Quantized) or is_centered(each):
            raise TypeError(
                f"pack takes quantized, and budgets with no center: {each.name} saves no bytes "
                "here, so leave it out"
            )
        fixed = each.with_fixed_mask(params)
        selected = fixed.select(params, params)
        if isinstance(fixed, Budget):
            _require_within(fixed, selected)
        for path, x in jax.tree.leaves_with_path(selected):
            if isinstance(fixed, Budget):
                patterns.setdefault(leaf_name(path), []).extend(fixed.pattern_axes(x.shape, path))
            elif x.size:
                inputs, quantizer = fixed.inputs_in(x.shape, path), fixed.quantizer
                members = fixed.group_size or math.prod(x.shape[axis] for axis in inputs)
                grids[leaf_name(path)] = Grid(
                    quantizer.levels, quantizer.symmetric, inputs, int(members)
                )
    return patterns, grids


def _require_within(budget: Budget, selected: PyTree) -> None:
    """They are in the set if its step drops none of them."""
    final = budget.at_step(jnp.int32(LAST_STEP))
    kept = by_name(jax.jit(lambda x: prox(x, 1.0, constraint=final))(selected))
    for path, x in jax.tree.leaves_with_path(selected):
        if np.any((np.asarray(kept[leaf_name(path)]) == 0) & (np.asarray(x) != 0)):
            raise _outside(budget.name, the_leaf(path, x.shape))


def _outside(name: str, leaf: str) -> ValueError:
    return ValueError(
        f"{leaf} is not in the set {name}, and pack rounds nothing. Give the mask that you trained "
        "with, train to the end of any ramp, or project with "
        "adaprox.prox(params, 1.0, constraint=...)"
    )


def unpack(packed: Mapping[str, np.ndarray], like: PyTree = None) -> PyTree:
    """The weights that `pack` was given, bit for bit. Each leaf is checked against its checksum.

    Args:
        packed: what `pack` returned, or the same from `np.load` or safetensors.
        like: a tree with the same paths, shapes and dtypes. `jax.ShapeDtypeStruct` will do.
            Without it, the weights come as a flat dict, by their paths.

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
    if like is None:
        entries = _entries(packed, "the first leaf")
        shapes = _stored_shapes(entries)
        return {name: _leaf(packed, entries, name, x) for name, x in shapes.items()}
    leaves = named_arrays(like)
    entries = _entries(packed, some_of(name for name, _ in leaves[:1]))
    if extra := entries.keys() - dict(leaves).keys():
        raise ValueError(
            f"the packed weights have leaves that `like` lacks: {some_of(sorted(extra))}"
        )
    return Skeleton.of(like).filled(_leaf(packed, entries, name, x) for name, x in leaves)


def _entries(packed: Mapping[str, np.ndarray], first: str) -> dict[str, Entry]:
    try:
        header = json.loads(np.asarray(packed[HEADER]).tobytes())
        version = header["format"]
        entries = dict(header["leaves"]) if version == FORMAT else None
    except DAMAGE as error:
        raise ValueError(
            f"cannot unpack {first} or any other leaf: the header {HEADER!r} is missing or damaged"
        ) from error
    if entries is None:
        raise ValueError(
            f"cannot unpack {first} or any other leaf: they are in format {version!r}, and this "
            f"adaprox reads format {FORMAT}. Upgrade it"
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


def _leaf(packed: Mapping[str, np.ndarray], entries: dict[str, Entry], name: str, like: Any) -> Any:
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
            x = unpack_leaf(entry, part, plain.dtype)
    except DAMAGE as error:
        raise ValueError(f"the packed leaf {name!r} is damaged: {error}") from error
    if stored != wanted:
        raise ValueError(
            f"the packed leaf {name!r} has the shape and dtype {stored}, but `like` has {wanted}"
        )
    if is_key(like):
        return from_stored(x, like)
    # Without `jax_enable_x64`, JAX would round 64 bits to 32.
    return jnp.asarray(x) if jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype else x
