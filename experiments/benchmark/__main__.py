"""Time adaprox beside its peers. Linux only, as it pins cores and reads /proc."""

import argparse
import importlib
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

# Vowpal Wabbit and scikit-learn learn on one core, so beside them adaprox gets one too.
ONE_CORE = ("passes",)
SECTIONS = (
    *ONE_CORE,
    "starting",
    "reading",
    "command",
    "best_model",
    "streams",
    "dense",
    "networks",
    "any_optimizer",
    "layouts",
    "shrinking",
    "sweeps",
    "kronecker",
    "lazy",
    "tables",
    "projections",
    "full_matrix",
)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--work", type=Path, default=Path("runs/benchmark"), help="for its files")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose among {', '.join(SECTIONS)}")

    if len(options.sections) == 1:
        [name] = options.sections
        if name in ONE_CORE:  # before JAX is imported, and starts its threads
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        options.work.mkdir(parents=True, exist_ok=True)
        importlib.import_module(f"experiments.benchmark.{name}").measure(options)
        return
    for name in options.sections or SECTIONS:
        command = [sys.executable, "-m", "experiments.benchmark", name, "--work", options.work]
        subprocess.run(command + ["--quick"] * options.quick, check=True)


if __name__ == "__main__":
    main()
