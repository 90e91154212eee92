"""Where the arrays lie: on one device, or on the mesh that is set or that they are sharded over."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from adaprox.core.sharding import REPLICATED


class DevicePlacement:
    """The model runs under the user's own axes. The solvers' are automatic, so XLA splits them."""

    def __init__(self, arrays: list[Any]) -> None:
        meshes = jax.sharding.get_mesh(), *(x.sharding.mesh for x in arrays if _is_on_a_mesh(x))
        self._mesh: Any = next((mesh for mesh in meshes if not mesh.empty), None)
        self._automatic: Any = self._mesh and Mesh(
            self._mesh.devices, self._mesh.axis_names, (AxisType.Auto,) * self._mesh.devices.ndim
        )
        self.devices = self._mesh.size if self._mesh else 1

    def of_weights(self, x: Any, like: Any) -> jax.Array:
        if not self._mesh:
            return jax.device_put(x)
        whole = NamedSharding(self._mesh, REPLICATED)
        return jax.device_put(x, like.sharding if _is_on_a_mesh(like) else whole)

    def of_batch(self, x: Any) -> jax.Array:
        """Under explicit axes a split would change the array's type, so there the user chooses."""
        even = [axis for axis, n in enumerate(x.shape) if n % self.devices == 0]
        if not self._mesh or self._mesh.explicit_axes or _is_on_a_mesh(x) or not even:
            return self.of_weights(x, like=x)
        spec = PartitionSpec(*[None] * even[0], self._mesh.axis_names)
        return jax.device_put(x, NamedSharding(self._mesh, spec))

    def solving(self) -> AbstractContextManager[Any]:
        return jax.set_mesh(self._automatic) if self._mesh else nullcontext()

    def for_solving(self, x: jax.Array) -> jax.Array:
        if not self._mesh:
            return x
        spec = x.sharding.spec if isinstance(x.sharding, NamedSharding) else REPLICATED
        return jax.device_put(x, NamedSharding(self._automatic, spec))


def is_mapped(x: Any) -> bool:
    """Such an array goes to a device only while it is used."""
    return isinstance(x, np.memmap)


def _is_on_a_mesh(x: Any) -> bool:
    return isinstance(x, jax.Array) and isinstance(x.sharding, NamedSharding)
