"""Commands whose time is mostly that of starting Python and importing."""

from argparse import Namespace
from functools import partial

from experiments.benchmark.generated import census_csv, document_files
from experiments.benchmark.timing import adaprox_command, at_most, in_new_process, medians, show


def measure(options: Namespace) -> None:
    rows, folder = 200 if options.quick else 10_000, options.work
    files = {
        "the census CSV": census_csv(rows, folder, options.quick),
        "LIBSVM": document_files(rows, folder)[0],
    }
    cases = {flag: (0.3, partial(adaprox_command, flag)) for flag in ("--help", "--version")}
    for name, file in list(files.items())[: 1 if options.quick else None]:
        run = folder / f"model_of_{file.stem}"
        adaprox_command("run", "--data", file, "--out", run, "--overwrite", "passes=1", "plots=[]")
        predict = partial(adaprox_command, "predict", run, file, "--out", folder / "predictions")
        cases[f"predict on {rows:,} rows of {name}"] = 0.8, predict
    works = [partial(in_new_process, "import jax, optax"), *(work for _, work in cases.values())]
    peer, *ours = (usage.seconds for usage in medians(works, 1 if options.quick else 7))
    table = [
        (name, took, peer, at_most(target, took / peer))
        for (name, (target, _)), took in zip(cases.items(), ours, strict=True)
    ]
    show("Starting", ["adaprox", "seconds", "import jax, optax, s", "ratio"], table)
