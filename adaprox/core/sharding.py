"""Operations whose result's sharding JAX will not guess under explicit mesh axes."""

import math
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from adaprox.core.precision import PyTree

REPLICATED = PartitionSpec()  # every device has all of it


def spec_of(x: Any) -> PartitionSpec:
    """How `x` is split over explicit axes. Automatic ones do not show."""
    return jax.typeof(x).sharding.spec


def evenly(sharding: Any, counts: Sequence[Any]) -> Any:
    """A sharding without the splits that do not divide `counts`, which has one for each axis."""
    if not isinstance(sharding, NamedSharding):
        return sharding
    sizes, spec = sharding.mesh.shape, sharding.spec
    parts = (math.prod(sizes.get(name, 1) for name in jax.tree.leaves(names)) for names in spec)
    splits = zip(spec, parts, counts, strict=False)
    even = [None if n > 1 and count % n else names for names, n, count in splits]
    return sharding.update(spec=spec.update(partitions=even))


def even_spec(x: Any, shape: Sequence[Any]) -> PartitionSpec:
    """How an array of this other shape is split like `x`, as far as its lengths allow."""
    return evenly(jax.typeof(x).sharding, shape).spec


def with_out_sharding(spec: PyTree, function: Callable[..., PyTree], *operands: PyTree) -> Any:
    """`function(*operands)` sharded by `spec`, or a tree of them, by exchanges of XLA's choice."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(operands))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*operands)
    sharding = jax.tree.map(lambda each: NamedSharding(mesh, each), spec)
    return jax.sharding.auto_axes(function, out_sharding=sharding)(*operands)


def resharded(spec: PartitionSpec, x: jax.Array) -> jax.Array:
    return with_out_sharding(spec, lambda x: x, x)


def replicated(x: jax.Array) -> jax.Array:
    """Under automatic axes, the compiler would else be free to split it."""
    mesh = jax.typeof(x).sharding.mesh
    return (
        jax.lax.with_sharding_constraint(x, NamedSharding(mesh, REPLICATED))
        if mesh.auto_axes
        else x
    )


def split_along(axis: int, x: jax.Array) -> jax.Array:
    """Over all the devices of the automatic mesh that is set, if there is one and it divides."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.are_all_axes_auto or x.shape[axis] % mesh.size:
        return x
    return jax.lax.with_sharding_constraint(x, PartitionSpec(*[None] * axis, mesh.axis_names))


def replicated_like(like: Any, x: jax.Array) -> jax.Array:
    """`x` on every device of the mesh that `like` lies on."""
    sharding = None if isinstance(like, jax.core.Tracer) else getattr(like, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return x
    return jax.device_put(x, NamedSharding(sharding.mesh, REPLICATED))


def gathered(x: jax.Array) -> jax.Array:
    """All of `x` on every device. The barrier has XLA gather `x`, and not what it is made from."""
    if is_on_one_device(x):
        return x
    return replicated(resharded(REPLICATED, jax.lax.optimization_barrier(x)))


def is_on_one_device(tree: PyTree) -> bool:
    """Whether no array of it lies on a mesh of several devices, and no such mesh is set.

    Explicit axes count as several devices, since JAX types an array as split even over one.
    """
    return not any(mesh.size > 1 or mesh.explicit_axes for mesh in _meshes_of(tree))


def cpu_devices(tree: PyTree) -> int:
    """How many CPU devices may share an axis. It is 0 on accelerators, and under explicit axes."""
    meshes = _meshes_of(tree)
    if jax.default_backend() != "cpu" or any(mesh.explicit_axes for mesh in meshes):
        return 0
    return max(1, *(mesh.size for mesh in meshes))


def _meshes_of(tree: PyTree) -> list[Any]:
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree)]
    return [*meshes, jax.sharding.get_abstract_mesh()]


def sharding_keys(trees: Sequence[PyTree]) -> list[Hashable]:
    """A key for each leaf of these like trees. Leaves of one shape and key are split alike.

    Automatic axes do not show. So leaves share a key only if they are the same parameter of the
    same module in two blocks, as `layers/0/up/kernel` and `layers/1/up/kernel` are.
    """
    paths = [path for path, _ in jax.tree.leaves_with_path(trees[0])]
    if is_on_one_device(trees):
        return [None] * len(paths)
    if any(mesh.manual_axes for mesh in _meshes_of(trees)):  # some may vary, and others not
        return list(paths)
    blocks = [re.sub(r"\d+", "", jax.tree_util.keystr(path[:-2]), count=1) for path in paths]
    specs = (map(spec_of, jax.tree.leaves(tree)) for tree in trees)
    return list(zip(blocks, [path[-2:] for path in paths], *specs, strict=True))


def split_alike(arrays: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    """Arrays of one shape, split over explicit axes as their sum is."""
    if len(set(map(spec_of, arrays))) == 1:
        return tuple(arrays)
    return tuple(resharded(spec_of(sum(arrays)), x) for x in arrays)


def is_on_one_cpu(tree: PyTree) -> bool:
    return cpu_devices(tree) == 1
