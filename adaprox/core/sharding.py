"""Operations whose result's layout JAX will not guess under explicit mesh axes."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from adaprox.core.precision import PyTree

WHOLE = PartitionSpec()  # every device has all of it


def layout_of(x: Any) -> PartitionSpec:
    """How `x` is split over explicit axes. Automatic ones do not show."""
    return jax.typeof(x).sharding.spec


def giving(layout: PartitionSpec, function: Callable[..., jax.Array], *operands: PyTree) -> Any:
    """`function(*operands)` in this layout, by whatever exchanges the compiler finds cheapest."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(operands))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*operands)
    return jax.sharding.auto_axes(function, out_sharding=NamedSharding(mesh, layout))(*operands)


def laid_out(layout: PartitionSpec, x: jax.Array) -> jax.Array:
    return giving(layout, lambda x: x, x)


def replicated(x: jax.Array) -> jax.Array:
    """Under automatic axes, the compiler would else be free to split it."""
    mesh = jax.typeof(x).sharding.mesh
    return jax.lax.with_sharding_constraint(x, NamedSharding(mesh, WHOLE)) if mesh.auto_axes else x


def is_unsharded(x: jax.Array) -> bool:
    """Whether `x` is surely on one device. Under automatic axes, a traced array does not tell."""
    return jax.device_count() == 1 and jax.typeof(x).sharding.mesh.empty


def is_on_one_cpu(x: jax.Array) -> bool:
    return is_unsharded(x) and jax.default_backend() == "cpu"
