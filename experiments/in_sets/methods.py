"""The optimisers, the sets, and the ways to keep the one inside the other."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax
from optax.contrib import MuonDimensionNumbers

import adaprox
from experiments.in_sets.sr_ste import sr_ste
from experiments.magnitude_pruning import magnitude_pruning
from experiments.minilm_pruning import ramp

Optimizer: TypeAlias = optax.GradientTransformation
BUDGET_LATENT = 0.999


def adamw(rate: optax.Schedule, layout: adaprox.Layout) -> Optimizer:
    return optax.adamw(rate)


def muon(rate: optax.Schedule, layout: adaprox.Layout) -> Optimizer:
    """Its steps are scaled to AdamW's size, so that the same rates suit both."""

    def sides(leaf: Any) -> MuonDimensionNumbers | None:
        return MuonDimensionNumbers(leaf.inputs, leaf.outputs) if leaf.role == "kernel" else None

    return optax.contrib.muon(
        rate,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(sides, layout.like(params)),
    )


OPTIMIZERS = {"adamw": adamw, "muon": muon}
FEW_BITS = "4-bit", "2-bit", "2-bit-no-zero", "ternary"
NOT_OFFERED = {("PARQ", "2-bit"), ("QAT", "2-bit-no-zero"), ("LSQ", "2-bit-no-zero")}
SETS = "dense", *FEW_BITS, "2:4", "tenth"


def constraint_of(name: str, layout: adaprox.Layout, steps: int) -> adaprox.Constraint | None:
    return {
        "dense": None,
        "4-bit": adaprox.quantized(4, layout=layout),
        "2-bit": adaprox.quantized(2, symmetric=False, layout=layout),
        "2-bit-no-zero": adaprox.quantized(levels=4, layout=layout),
        "ternary": adaprox.quantized(levels=3, layout=layout),
        "2:4": adaprox.n_of_m(2, 4, layout=layout, ramp=ramp(steps)),
        "tenth": adaprox.top_k(0.1, layout=layout, ramp=ramp(steps)),
    }[name]


def methods_for(name: str, layout: adaprox.Layout, steps: int) -> dict[str, Callable[..., Any]]:
    """Each wraps an optimiser."""
    if (constraint := constraint_of(name, layout, steps)) is None:
        return {"optax": lambda optimizer: optimizer}
    ours = functools.partial(adaprox.proximal, constraint=constraint)
    if name in FEW_BITS:
        return {"proximal": ours}
    return {
        "proximal": ours,
        "proximal, latent": functools.partial(ours, latent=BUDGET_LATENT),
        "SR-STE": functools.partial(sr_ste, budget=constraint),
        "GMP": functools.partial(magnitude_pruning, budget=constraint),
    }
