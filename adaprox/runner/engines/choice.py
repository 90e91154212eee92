"""Picks the fastest engine that is exact for a family of settings."""

import jax

from adaprox.lazy.derive import NoLazyForm
from adaprox.runner.engines.dense import DenseEngine
from adaprox.runner.engines.interface import Engine
from adaprox.runner.engines.lazy import LazyEngine
from adaprox.runner.problem import Problem
from adaprox.runner.settings import Family


def engine_for(problem: Problem, family: Family) -> Engine:
    if not problem.is_sparse:
        return DenseEngine(problem, family)
    if family.averaging:
        return DenseEngine(problem, family, "an average moves every weight in every round")
    if problem.config.cpu_kernel and jax.default_backend() == "cpu":
        from adaprox.runner.engines.cpu import CpuEngine, has_kernel  # Numba is slow to import

        if has_kernel(problem, family):
            return CpuEngine(problem, family)
    try:
        return LazyEngine(problem, family)
    except NoLazyForm as refusal:
        return DenseEngine(problem, family, refusal.reason)
