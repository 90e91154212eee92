"""Whether a family of settings can run, and the fastest engine that is exact for it.

Each engine is imported once it is chosen: Numba and JAX take longer to load than many runs take.
"""

from adaprox.algorithms.by_name.family import Family
from adaprox.linear.engines.engine import Engine
from adaprox.linear.loss_names import IMPLICIT_LOSSES
from adaprox.linear.problem import Options, Problem

_L1 = ("penalty.l1",)
_ELASTIC_NET = (*_L1, "penalty.l2_squared"), ("penalty.elastic_net.l1", "penalty.elastic_net.l2")
_DIAGONAL = ("delta", "initial_accumulator_value", "shared_axes")
# The key that each algorithm needs, and then the others with which the kernel takes it.
KERNEL_KEYS: dict[str, list[tuple[str, ...]]] = {
    "adagrad": [("learning_rate", *_DIAGONAL, *_L1)],
    "adagrad_da": [("learning_rate", *_DIAGONAL, "penalty_once", *x) for x in _ELASTIC_NET],
    "ftrl_proximal": [("learning_rate", *_DIAGONAL, "penalty_once", *x) for x in _ELASTIC_NET],
    "ogd": [("learning_rate", "anytime", *_L1)],
    "rda": [("learning_rate", "anytime", "penalty_once", *x) for x in _ELASTIC_NET],
    "passive_aggressive": [("learning_rate",)],
    "arow": [("regularization", "full")],
}


def fits_kernel(family: Family, options: Options) -> bool:
    keys = {*family.number_keys, *dict(family.options)} - {"average"}
    return (
        options.batch_size == 1
        and any(own[0] in keys and keys <= set(own) for own in KERNEL_KEYS.get(family.name, ()))
        and not (family.is_implicit and IMPLICIT_LOSSES.get(options.loss) in (None, "logistic"))
        and all(
            key in ("penalty_once", "anytime") or value in ("none", False)
            for key, value in family.options
        )
    )


def engine_for(problem: Problem, family: Family) -> Engine:
    options = problem.options
    # Beside a GPU too, which takes far longer over one example at a time.
    if problem.is_sparse and options.cpu_kernel and fits_kernel(family, options):
        from adaprox.linear.engines.cpu_engine import CpuEngine

        return CpuEngine(problem, family)

    from adaprox.lazy.from_dense import NoLazyForm
    from adaprox.linear.engines.dense_engine import DenseEngine
    from adaprox.linear.engines.lazy_engine import LazyEngine

    if not problem.is_sparse:
        return DenseEngine(problem, family)
    if family.averaging:
        return DenseEngine(problem, family, "an average moves every weight in every round")
    try:
        return LazyEngine(problem, family)
    except NoLazyForm as refusal:
        return DenseEngine(problem, family, refusal.reason)


def require_suitable(family: Family, options: Options) -> None:
    if family.is_implicit and options.loss not in IMPLICIT_LOSSES:
        raise ValueError(f"it has no form for the loss {options.loss}")
    if family.is_implicit and options.batch_size > 1:
        raise ValueError("it solves for one example at a time, so batch_size must be 1")
    if family.name == "entropic_dual_averaging" and options.bias:
        raise ValueError("its weights lie on the simplex, so it needs `bias: false`")


def require_weighable(family: Family, options: Options) -> None:
    """These steps read the margin off the loss's value, which a weight would change."""
    if family.name == "arow" or (family.is_implicit and options.loss == "logistic"):
        raise ValueError(f"it has no weighted form for the loss {options.loss}")
