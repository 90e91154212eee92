"""Keeps every released module path importable. Pickled states name these paths too."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and those that now hold its names.
MOVED = {
    "algorithms.averaging": "algorithms.wrappers.averaging",
    "algorithms.doubling": "algorithms.wrappers.doubling",
    "geometry.interface": "geometry.terms",
    "geometry.step": "geometry.single_step",
    "handoff": "core.handoff",
    "lazy.leaders": "lazy.on_read",
    "memory": "core.system.resources core.memory",
    "metrics.blocks": "metrics.matrix.blocks",
    "metrics.covariance": "metrics.matrix.covariance",
    "metrics.cutting": "metrics.matrix.cutting",
    "metrics.full_matrix": "metrics.matrix.outer_products",
    "metrics.inputs": "core.validation",
    "metrics.interface": "metrics.accumulator core.metric",
    "metrics.moving_average": "metrics.average_of_squares",
    "metrics.sketch": "metrics.matrix.sketch",
    "metrics.spectral": "metrics.matrix.spectral",
    "moving_average": "core.moving_average",
    "precision": "core.precision",
    "rules.implicit": "rules.implicit_step",
    "rules.interface": "rules.rule",
    "rules.piece": "rules.precondition",
    "runner.cli": "cli.main",
    "runner.config_file": "runner.config.loading runner.config.yaml_text runner.launch",
    "runner.data.cells": "data.cells data.spelling",
    "runner.data.column_features": "data.features.one_column",
    "runner.data.column_kinds": "data.column_kinds",
    "runner.data.config": "data.data_keys",
    "runner.data.dataset": "data.dataset",
    "runner.data.download": "data.public.download",
    "runner.data.encoder": "data.encoder",
    "runner.data.files": "data.files",
    "runner.data.hashing": "data.features.hashing",
    "runner.data.kernel": "data.features.gaussian",
    "runner.data.labels": "data.labels",
    "runner.data.limits": "data.limits",
    "runner.data.products": "data.features.products",
    "runner.data.public": "data.public.catalogue",
    "runner.data.rcv1": "data.public.rcv1",
    "runner.data.readers": "data.readers",
    "runner.data.readers.arrays": "data.readers.arrays",
    "runner.data.readers.formats": "data.readers.formats",
    "runner.data.readers.layout": "data.readers.layout",
    "runner.data.readers.libsvm": "data.readers.libsvm",
    "runner.data.readers.matrix": "data.readers.numbered",
    "runner.data.readers.scanner": "data.readers.scanners.any_libsvm",
    "runner.data.readers.table": "data.readers.delimited",
    "runner.data.records": "data.records",
    "runner.data.stream": "data.stream",
    "runner.data.table_features": "data.features.whole_table",
    "runner.defaults": "cli.defaults",
    "runner.engines": "linear.engines",
    "runner.engines.batches": "linear.engines.batches",
    "runner.engines.choice": "linear.engines.choice",
    "runner.engines.compiling": "linear.engines.xla_options",
    "runner.engines.cpu": "linear.engines.cpu_engine",
    "runner.engines.dense": "linear.engines.dense_engine",
    "runner.engines.interface": "linear.engines.engine",
    "runner.engines.kernel": "linear.engines.numba_loop linear.engines.kernel_formulas",
    "runner.engines.lazy": "linear.engines.lazy_engine",
    "runner.engines.linear": "linear.engines.learner",
    "runner.errors": "core.errors",
    "runner.evaluation": "linear.figures",
    "runner.feed": "linear.feed",
    "runner.losses": "linear.losses linear.loss_names",
    "runner.model": "linear.model",
    "runner.problem": "linear.problem",
    "runner.report.text": "runner.report.wording core.system.console_text",
    "runner.storage": "core.storage",
    "runner.trainer": "runner.scheduler",
    "runner.training": "runner.job",
    "sharding": "core.sharding",
    "solvers.implicit": "solvers.step_fraction",
    "validation": "core.validation",
}


class _OldPaths:
    """A finder and a loader. Their base classes would take longer to import than `--help` runs."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return (
            ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
            if package == "adaprox" and old in MOVED
            else None
        )

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for new in MOVED[module.__name__.removeprefix("adaprox.")].split():
            names = vars(importlib.import_module(f"adaprox.{new}"))
            vars(module).update({k: x for k, x in names.items() if not k.startswith("__")})
            module.__doc__ = f"Moved to adaprox.{new}."


def install() -> None:
    sys.meta_path.insert(0, _OldPaths())
