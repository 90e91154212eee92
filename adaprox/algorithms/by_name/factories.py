"""What a config may name: our optimisers and terms, and for a user's model Optax's optimisers."""

import inspect
from collections.abc import Callable
from typing import Any

import optax

from adaprox.algorithms.adam import adam, adamw
from adaprox.algorithms.by_name import family
from adaprox.algorithms.soap import soap
from adaprox.geometry.penalties import elastic_net, group_l2, group_linf, l1, l2, l2_squared, linf
from adaprox.geometry.sets.balls import l1_ball, l2_ball
from adaprox.geometry.sets.box import box
from adaprox.geometry.sets.budgets.n_of_m import n_of_m
from adaprox.geometry.sets.budgets.top_groups import top_groups
from adaprox.geometry.sets.budgets.top_k import top_k
from adaprox.geometry.sets.budgets.top_units import top_units
from adaprox.geometry.sets.euclidean import euclidean
from adaprox.geometry.sets.quantized import quantized
from adaprox.geometry.sets.simplex import simplex
from adaprox.geometry.sets.spectral_ball import spectral_ball
from adaprox.geometry.sets.sphere import sphere

_PENALTIES = l1, l2, l2_squared, linf, elastic_net, group_l2, group_linf
_SETS = box, l1_ball, l2_ball, simplex, sphere, spectral_ball, quantized, euclidean
_BUDGETS = top_k, top_groups, n_of_m, top_units
TERMS: dict[str, Any] = {term.__name__: term for term in (*_PENALTIES, *_SETS, *_BUDGETS)}


def _is_optimiser(name: str, member: object) -> bool:
    # dpsgd needs each example's own gradient.
    if not inspect.isfunction(member) or name.startswith(("_", "scale_by", "dpsgd")):
        return False
    takes = set(inspect.signature(member).parameters)
    return bool(takes & {"learning_rate", "max_learning_rate"}) and "base_optimizer" not in takes


# A name from a config is looked up here alone, so it can run nothing else.
FACTORIES: dict[str, Callable[..., optax.GradientTransformation]] = {
    "adam": adam,
    "adamw": adamw,
    "soap": soap,
    **family.FACTORIES,
    **{
        f"{module.__name__}.{name}": member
        for module in (optax, optax.contrib)
        for name, member in vars(module).items()
        if _is_optimiser(name, member)
    },
}


def wrapper_keys(name: str) -> tuple[str, ...]:
    """The keys of an entry that go to `proximal`, round one of Optax's optimisers."""
    return ("penalty", "constraint", "metric", "latent") if name.startswith("optax.") else ()
