"""The optimisers that a config may name: ours, and for a user's model Optax's too."""

import inspect
from collections.abc import Callable

import optax

from adaprox.algorithms.adam import adam, adamw
from adaprox.algorithms.by_name import family
from adaprox.algorithms.soap import soap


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
