"""A task's loss and metrics as pure functions of named arrays, checked before any training."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.errors import InputError
from adaprox.core.layout import Layout
from adaprox.core.npz_arrays import to_stored
from adaprox.core.precision import PyTree
from adaprox.core.system.device_memory import tree_bytes
from adaprox.tasks.named_arrays import ModelStructure, Named, by_path, raw
from adaprox.tasks.task import Task
from adaprox.tracing import find_layout


class Changes(NamedTuple):
    state: Named
    weights: Named  # those that an NNX model assigns to, as `WeightNorm` does


class Objective:
    def __init__(self, task: Task, model: Any, batch: PyTree) -> None:
        self.task, self.structure = task, ModelStructure(model)
        # Under jit, so that the user's code is traced once for all the optimisers.
        self.loss, self.metrics = jax.jit(self._loss), jax.jit(self._metrics)
        self.example = self.structure.arrays(model), batch, jax.random.key(0)
        _, changed = self.loss.eval_shape(*self.example)
        self.trained = [name for name in self.structure.trainable if name not in changed.state]
        if not self.trained:
            raise InputError("the task's init gives no floating-point array to train")

    def apart(self, arrays: Named) -> tuple[Named, Named]:
        """The weights, and the state."""
        weights = {name: arrays[name] for name in self.trained}
        return weights, {name: x for name, x in arrays.items() if name not in weights}

    def _loss(self, arrays: Named, batch: PyTree, key: jax.Array) -> tuple[jax.Array, Changes]:
        """In training."""
        model, weights = self.structure.model(arrays, training=True), {}
        value, changed = _value_and_changes(_call(self.task.loss, model, batch, key, True))
        if self.structure.is_mutable and not changed:
            changed = self.structure.arrays(model)
            after = {name: changed.pop(name) for name in self.structure.trainable}
            weights = {name: x for name, x in after.items() if x is not arrays[name]}
        for name, new in changed.items():
            if name not in arrays or new.shape != arrays[name].shape:
                raise InputError(
                    f"the loss gives a second value, which must be new state for the parameters, "
                    f"but they have no leaf {name!r} of shape {new.shape}. Give the loss alone, "
                    "and other metrics with metrics="
                )
        return value, Changes(changed, weights)

    def _metrics(self, arrays: Named, batch: PyTree, key: jax.Array) -> Named:
        def evaluated(function: Callable[..., Any]) -> Any:
            return _call(function, self.structure.model(arrays), batch, key, False)

        value, _ = _value_and_changes(evaluated(self.task.loss))
        metrics = evaluated(self.task.metrics) if self.task.metrics else {}
        if not isinstance(metrics, Mapping) or not all(isinstance(k, str) for k in metrics):
            raise InputError(f"metrics must give a dictionary by name, got {_shown(metrics)}")
        if "loss" in metrics:
            raise InputError("a metric cannot be named 'loss': the task's own loss has that name")
        return {"loss": value} | {k: _scalar(f"the metric {k!r}", x) for k, x in metrics.items()}

    @cached_property
    def bytes_in_a_step(self) -> int:
        """The weights, and what the forward pass keeps for the backward one."""
        arrays, *others = self.example
        weights, state = self.apart(arrays)

        def residuals(weights: Named) -> Any:
            return jax.vjp(lambda weights: self.loss(weights | state, *others)[0], weights)[1]

        return tree_bytes((weights, jax.eval_shape(residuals, weights)))

    @cached_property
    def layout(self) -> Layout:
        arrays, batch, key = self.example
        weights, state = self.apart(arrays)
        return find_layout.layout(
            lambda w, batch: self.loss(w | state, batch, key)[0], weights, batch
        )

    def code(self) -> Iterator[bytes]:
        """Stands for what the user's functions compute, wherever they are written."""
        for function in self.loss, self.metrics:
            program = function.trace(*self.example).jaxpr
            yield re.sub("0x[0-9a-f]+", "", str(program)).encode()
            yield from (to_stored(constant).tobytes() for constant in program.consts)


def _call(
    function: Callable[..., Any], model: Any, batch: PyTree, key: jax.Array, train: bool
) -> Any:
    takes = inspect.signature(function).parameters
    named: dict[str, Any] = {"train": train} if "train" in takes else {}
    if "key" in takes and (train or takes["key"].default is inspect.Parameter.empty):
        named["key"] = key
    try:
        inspect.signature(function).bind(model, batch, **named)
    except TypeError as error:
        raise InputError(
            f"loss and metrics take (params, batch), and may take key and train: {error}"
        ) from None
    return function(model, batch, **named)


def _value_and_changes(result: Any) -> tuple[jax.Array, Named]:
    value, changed = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    value = _scalar("the loss", value)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise InputError(f"the loss must be a real floating-point scalar, got {value.dtype}")
    return value, {name: raw(leaf) for name, leaf in by_path(changed).items()}


def _scalar(what: str, value: Any) -> jax.Array:
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int) or np.shape(value):
        raise InputError(
            f"{what} must be a scalar, such as a mean over the batch, but it is {_shown(value)}"
        )
    return jnp.asarray(value)


def _shown(value: Any) -> str:
    if hasattr(value, "shape"):
        return f"an array of shape {value.shape}"
    return "None" if value is None else f"a {type(value).__name__}"
