"""Picks the fastest engine that is exact for a family of settings."""

import jax

from adaprox.algorithms.family import Family
from adaprox.lazy.derive import NoLazyForm
from adaprox.linear.engines.dense_engine import DenseEngine
from adaprox.linear.engines.engine import Engine
from adaprox.linear.engines.lazy_engine import LazyEngine
from adaprox.linear.problem import Problem


def engine_for(problem: Problem, family: Family) -> Engine:
    if not problem.is_sparse:
        return DenseEngine(problem, family)
    if family.averaging:
        return DenseEngine(problem, family, "an average moves every weight in every round")
    if problem.options.cpu_kernel and jax.default_backend() == "cpu":
        from adaprox.linear.engines.cpu_engine import (  # Numba is slow to import
            CpuEngine,
            has_kernel,
        )

        if has_kernel(problem, family):
            return CpuEngine(problem, family)
    try:
        return LazyEngine(problem, family)
    except NoLazyForm as refusal:
        return DenseEngine(problem, family, refusal.reason)
