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
MESH_CPU_DEVICES = 4
# These run on JAX's default device, so they are the ones to repeat on a GPU or a TPU.
ON_DEVICE = (
    "dense",
    "networks",
    "many_shapes",
    "mesh",
    "fine_tuning",
    "any_optimizer",
    "few_bits",
    "layouts",
    "shrinking",
    "sweeps",
    "kronecker",
    "time_to_loss",
    "lazy",
    "tables",
    "projections",
    "full_matrix",
)
SECTIONS = (*ONE_CORE, "starting", "reading", "command", "best_model", "streams", *ON_DEVICE)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--work", type=Path, default=Path("runs/benchmark"), help="for its files")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--on-device", action="store_true", help="leave out the command's sections")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose among {', '.join(SECTIONS)}")

    # A section may start more processes, which need their share of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if len(options.sections) == 1:
        [name] = options.sections
        if name in ONE_CORE:  # before JAX is imported, and starts its threads
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        if name == "mesh":
            os.environ["JAX_NUM_CPU_DEVICES"] = str(MESH_CPU_DEVICES)
        options.work.mkdir(parents=True, exist_ok=True)
        importlib.import_module(f"experiments.benchmark.{name}").measure(options)
        return
    failed = []
    for name in options.sections or (ON_DEVICE if options.on_device else SECTIONS):
        command = [sys.executable, "-m", "experiments.benchmark", name, "--work", options.work]
        if subprocess.run(command + ["--quick"] * options.quick, check=False).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"these sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
