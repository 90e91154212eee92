"""An optimiser from a config's keys, with its schedule, its clipping and its masks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import optax

import adaprox
from adaprox.algorithms.by_name.family import Family
from adaprox.tasks.config_keys import TaskKeys
from adaprox.tasks.factories import FACTORIES
from adaprox.tasks.named_arrays import Named

GROUPED = ("group_l2", "group_linf")


@dataclass(frozen=True)
class OptimizerBuilder:
    keys: TaskKeys
    steps: int  # in the whole run
    leaves: Sequence[str]

    def optimizer(
        self, family: Family, numbers: dict[str, Any]
    ) -> optax.GradientTransformationExtraArgs:
        arguments = self.keys.shared_arguments | family.arguments(numbers)
        shape = self._shape(arguments.pop("schedule"), arguments.pop("warmup_steps"))
        clip_norm = arguments.pop("clip_norm")
        if shape:
            if "learning_rate" not in arguments:
                raise ValueError("a schedule or a warm-up needs a learning_rate")
            peak = arguments["learning_rate"]
            arguments["learning_rate"] = lambda step: peak * shape(step)
        for key in [key for key in arguments if key.endswith("mask")]:
            arguments[key] = self._mask(arguments[key])
        if "penalty" in arguments:
            arguments["penalty"] = self._penalty(arguments["penalty"])
        if "constraint" in arguments:
            arguments["constraint"] = self._constraint(arguments["constraint"])
        optimizer = FACTORIES[family.name](**arguments)
        if family.averaging:
            optimizer = adaprox.averaged(optimizer, weighting=family.averaging)
        clipping = optax.identity() if clip_norm is None else optax.clip_by_global_norm(clip_norm)
        return optax.chain(clipping, optimizer)

    def _shape(self, name: str, warmup: int) -> optax.Schedule | None:
        """The learning rate's share of its peak."""
        if warmup >= self.steps:
            raise ValueError(f"warmup_steps is {warmup:,}, and the run has {self.steps:,} steps")
        after = {
            "constant": optax.constant_schedule(1.0),
            "cosine": optax.cosine_decay_schedule(1.0, self.steps - warmup),
            "linear": optax.linear_schedule(1.0, 0.0, self.steps - warmup),
        }[name]
        if warmup:
            return optax.join_schedules([optax.linear_schedule(0.0, 1.0, warmup), after], [warmup])
        return None if name == "constant" else after

    def _mask(self, pattern: str) -> dict[str, bool]:
        try:
            mask = {name: bool(re.search(pattern, name)) for name in self.leaves}
        except re.error as error:
            raise ValueError(
                f"a mask is a regular expression, such as kernel$, and {pattern!r} is none: {error}"
            ) from None
        if not any(mask.values()):
            listed = ", ".join(self.leaves[:12]) + ", ..." * (len(self.leaves) > 12)
            raise ValueError(f"the mask {pattern!r} matches none of the leaves: {listed}")
        return mask

    def _options(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Takes out of `keys` those that say where a penalty or a set applies."""
        options = {key: keys.pop(key) for key in ("axis", "center", "per_leaf") if key in keys}
        return options | ({"mask": self._mask(keys.pop("mask"))} if "mask" in keys else {})

    def _penalty(self, keys: dict[str, Any]) -> tuple[adaprox.Penalty, ...]:
        options = self._options(keys)
        axis = {"axis": options.pop("axis")} if "axis" in options else {}
        if axis and not set(keys) & set(GROUPED):
            raise ValueError(f"a penalty's axis goes with {' or '.join(GROUPED)}")
        parts: list[adaprox.Penalty] = []
        for name, strength in keys.items():
            if name == "elastic_net":
                parts += adaprox.elastic_net(**strength, **options)
            else:
                grouping = axis if name in GROUPED else {}
                parts.append(getattr(adaprox, name)(strength, **grouping, **options))
        return tuple(parts)

    def _constraint(self, keys: dict[str, Any]) -> adaprox.Constraint:
        options, ramp = self._options(keys), keys.pop("ramp", None)
        [(name, size)] = keys.items()
        factory = getattr(adaprox, name)
        if isinstance(size, dict):
            return factory(**size, **options)
        if ramp is None:
            return factory(*(() if size is True else (size,)), **options)
        factory(size, **options)  # checks the share, which a schedule would hide
        left = optax.polynomial_schedule(1.0, 0.0, 3, 1)
        length = ramp * (self.steps - 1)
        return factory(lambda step: size + (1 - size) * left((step + 1) / (length + 1)), **options)


def final_weights(family: Family, weights: Named, state: Any) -> Named:
    """What the optimiser offers as its model, which may not be its last iterate."""
    if family.averaging:
        return optax.tree.cast_like(adaprox.average_of(state), weights)
    if "schedule_free" in family.name:
        return optax.contrib.schedule_free_eval_params(state[-1], weights)
    return weights
