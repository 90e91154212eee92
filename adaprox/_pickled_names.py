"""Lets `pickle.load` find the classes of stored states and results that have since moved."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that a pickle may name: the one that now holds its classes, and their names.
MOVED = {
    "algorithms.averaging": ("algorithms.wrappers.averaging", "AveragedState"),
    "algorithms.doubling": ("algorithms.wrappers.doubling", "DoublingState"),
    "core.moving_average": ("metrics.exponential_average", "MovingAverage"),
    "geometry.pieces": ("geometry.proximal_step", "CenteredState ProximalStepState"),
    "geometry.solving": ("geometry.iterative_solve", "InnerSolverState"),
    "lazy.rows": ("lazy.row_optimizer", "HeldState Split"),
    "metrics.blocks": ("metrics.matrix.blocks", "Blocks BlocksState"),
    "metrics.covariance": ("metrics.matrix.covariance", "DiagonalCovariance FullCovariance"),
    "metrics.matrix.two_sided": ("metrics.matrix.kronecker_basis", "Sides"),
    "metrics.sketch": ("metrics.matrix.sketch", "SketchState"),
    "moving_average": ("metrics.exponential_average", "MovingAverage"),
    "precision": ("core.precision", "RunningTotal"),
    "rules.interface": ("rules.rule", "LeaderState"),
    "runner.data.column_features": ("data.features.one_column", "Bins Category Number Text"),
    "runner.data.encoder": ("data.encoder", "Encoder"),
    "runner.data.kernel": ("data.features.gaussian", "GaussianKernel"),
    "runner.data.labels": ("data.labels", "Labels"),
    "runner.data.products": ("data.features.products", "Product"),
    "runner.data.readers.matrix": ("data.readers.numbered", "MatrixReader"),
    "runner.data.readers.table": ("data.readers.delimited", "TableReader"),
    "runner.data.table_features": ("data.features.whole_table", "TableFeatures"),
    "runner.model": ("linear.model", "LinearModel"),
    "sklearn.tuning": ("sklearn.learning", "Candidate"),
}
RENAMED = {"Sides": "FactorPair", "Split": "RowsAndRest"}


class _Importer:
    """A finder and a loader. Their base classes would take longer to import than `--help` runs."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if any(f"adaprox.{old}.".startswith(f"{name}.") for old in MOVED):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home, names = MOVED.get(module.__name__.removeprefix("adaprox."), ("", ""))
        for name in names.split():
            found = getattr(importlib.import_module(f"adaprox.{home}"), RENAMED.get(name, name))
            setattr(module, name, found)


def install() -> None:
    """It comes last, so it is asked only for the modules that no longer exist."""
    sys.meta_path.append(_Importer())
