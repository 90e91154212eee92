"""The optimiser that a config's keys describe, with its schedule, its clipping and its masks."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import optax

from adaprox.algorithms.by_name.factories import FACTORIES, TERMS, wrapper_keys
from adaprox.algorithms.by_name.family import Family
from adaprox.algorithms.proximal import proximal
from adaprox.algorithms.wrappers.averaging import average_of, averaged
from adaprox.core.layout import Layout
from adaprox.core.masks import flags_of
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import nodes_of
from adaprox.geometry.centers import needs_start, started_at
from adaprox.geometry.prox import prox
from adaprox.geometry.proximal_step import CenteredState
from adaprox.geometry.terms import Constraint, Penalty

GROUPED = ("group_l2", "group_linf")


@dataclass(frozen=True)
class OptimizerBuilder:
    """Its fields are what some keys need to know of the run and of the model."""

    steps: int = 1  # in the whole run
    leaves: Sequence[str] = ()  # their names, which a mask's pattern chooses among
    find_layout: Callable[[], Layout] | None = None
    shared: dict[str, Any] = field(default_factory=dict)  # unless an algorithm gives its own

    def optimizer(
        self, family: Family, arguments: dict[str, Any]
    ) -> optax.GradientTransformationExtraArgs:
        """`arguments` are those of one setting, as `Family.arguments` nests them."""
        arguments = self.shared | arguments
        shape = self._shape(arguments.pop("schedule", "constant"), arguments.pop("warmup_steps", 0))
        clip_norm = arguments.pop("clip_norm", None)
        if shape:
            if "learning_rate" not in arguments:
                raise ValueError("a schedule or a warm-up needs a learning_rate")
            peak = arguments["learning_rate"]
            arguments["learning_rate"] = lambda step: peak * shape(step)
        for key in [key for key in arguments if key.endswith("mask")]:
            arguments[key] = self._mask(arguments[key])
        if arguments.pop("layout", None):
            arguments["layout"] = self._layout()
        if "penalty" in arguments:
            arguments["penalty"] = self._penalty(arguments["penalty"])
        if "constraint" in arguments:
            arguments["constraint"] = self._constraint(arguments["constraint"])
        wrapper = {key: arguments.pop(key) for key in wrapper_keys(family.name) if key in arguments}
        optimizer = FACTORIES[family.name](**arguments)
        if wrapper:
            if "schedule_free" in family.name:
                raise ValueError(
                    "its model is not its iterate, so no penalty or constraint would hold"
                )
            rate = arguments.get("learning_rate")
            optimizer = proximal(optimizer, learning_rate=rate, **wrapper)
        if family.averaging:
            optimizer = averaged(optimizer, weighting=family.averaging)
        if clip_norm is not None:
            optimizer = optax.chain(optax.clip_by_global_norm(clip_norm), optimizer)
        return optax.with_extra_args_support(optimizer)

    def final_weights(
        self, family: Family, numbers: dict[str, Any], weights: PyTree, state: Any
    ) -> PyTree:
        """What the optimiser offers as its model, which may not be its last iterate."""
        if family.averaging:
            weights = optax.tree.cast_like(average_of(state), weights)
        elif "schedule_free" in family.name:
            [state] = nodes_of(state, optax.contrib.ScheduleFreeState)
            weights = optax.contrib.schedule_free_eval_params(state, weights)
        keys = family.arguments(numbers).get("constraint")
        if not keys or not (family.averaging or "ramp" in keys):
            return weights
        # An average of sparse weights is not sparse, and a ramp may not have reached its end.
        ramp, sets = keys.pop("ramp", None), self._constraint(keys)
        if all(each.is_convex for each in sets):
            return weights
        if any(map(needs_start, sets)):
            start = nodes_of(state, CenteredState)[0].center
            sets = tuple(started_at(each, start) for each in sets)
        confined = prox(weights, 1.0, constraint=sets)
        # A second search for the scales could move weights that are already quantised.
        is_inside = not family.averaging and ramp <= max(self.steps - 1, 1)
        return optax.tree.where(is_inside, weights, confined)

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

    def _layout(self) -> Layout:
        assert self.find_layout
        return self.find_layout()

    def _mask(self, mask: PyTree) -> PyTree:
        """Optax's optimisers take no pattern, and a wrong one should fail before any training."""
        if not isinstance(mask, str):
            return mask
        return flags_of(mask, dict.fromkeys(self.leaves, 0), "the config")

    def _options(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Takes out of `keys` those that say where a penalty or a set applies."""
        names = "axis", "center", "per_leaf", "layout"
        options = {key: keys.pop(key) for key in names if key in keys}
        return options | ({"mask": self._mask(keys.pop("mask"))} if "mask" in keys else {})

    def _term(self, factory: Callable[..., Any], value: Any, options: dict[str, Any]) -> Any:
        """A term that takes no layout gets the layout's kernels as its mask."""
        options = dict(options)
        if options.pop("layout", False) or factory is TERMS["top_units"]:
            layout, chosen = self._layout(), options.get("mask", {})
            if "layout" in inspect.signature(factory).parameters:
                options["layout"] = layout
            else:
                if tables := [k for k in chosen if chosen[k] and layout.tables[k]]:
                    raise ValueError(
                        f"the mask chooses the table {tables[0]!r}, and layout: true only kernels; "
                        "leave it out of the mask, or drop the layout"
                    )
                kernels = layout.kernels.items()
                options["mask"] = {
                    k: is_kernel and (not chosen or chosen[k]) for k, is_kernel in kernels
                }
        if isinstance(value, dict):
            return factory(**value, **options)
        return factory(**options) if value is True else factory(value, **options)

    def _penalty(self, keys: dict[str, Any]) -> tuple[Penalty, ...]:
        options = self._options(keys)
        axis = {"axis": options.pop("axis")} if "axis" in options else {}
        if axis and not set(keys) & set(GROUPED):
            raise ValueError(f"a penalty's axis goes with {' or '.join(GROUPED)}")
        return tuple(
            self._term(TERMS[name], strength, options | (axis if name in GROUPED else {}))
            for name, strength in keys.items()
        )

    def _constraint(self, keys: dict[str, Any]) -> tuple[Constraint, ...]:
        options, ramp = self._options(keys), keys.pop("ramp", None)
        if ramp is not None:
            # Up to 1 it is a share of the run, whose first step is already under way.
            options["ramp"] = (
                jnp.where(ramp > 1, 0, -1),
                jnp.where(ramp > 1, ramp, ramp * (self.steps - 1)),
            )
        each = {name: _taken_by(TERMS[name], options) for name in keys}
        if unused := set(options).difference(*each.values()):
            raise ValueError(f"{' with '.join(keys)} takes no {min(unused)}")
        if "euclidean" in keys:
            keys["euclidean"] = _projection(**keys["euclidean"])
        return tuple(self._term(TERMS[name], keys[name], each[name]) for name in keys)


def _taken_by(factory: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    takes = {*inspect.signature(factory).parameters, "layout"}
    return {key: value for key, value in options.items() if key in takes}


def _projection(projection: str, scale: Any = 1.0) -> Callable[[Any], Any]:
    return functools.partial(getattr(optax.projections, f"projection_{projection}"), scale=scale)
