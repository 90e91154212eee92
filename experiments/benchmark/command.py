"""The whole command, from a text file to 16 models, with Python's start and every import."""

import csv
import functools
import json
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from experiments.benchmark.generated import FEATURES, ROWS, ROWS_IN_300_MB, document_files
from experiments.benchmark.learners import L1, sgd_classifier
from experiments.benchmark.passes import ALGORITHM, RATES
from experiments.benchmark.timing import (
    Usage,
    adaprox_command,
    at_least,
    at_most,
    in_new_process,
    medians,
    show,
)

TARGETS = {"adaprox, CPU kernel": 6, "adaprox, first run": 3}
# Its fits release the interpreter's lock, so threads let it use every core too.
SCIKIT_LEARN = """
from pathlib import Path
from joblib import Parallel, delayed
from sklearn.datasets import load_svmlight_files
from sklearn.linear_model import SGDClassifier

x, y, test_x, test_y = load_svmlight_files({files}, dtype="float32")
x.indices, x.indptr = x.indices.astype("int32"), x.indptr.astype("int32")
test_x.indices, test_x.indptr = test_x.indices.astype("int32"), test_x.indptr.astype("int32")
models = Parallel(-1, prefer="threads")(delayed(model.fit)(x, y) for model in {models})
best = max(models, key=lambda model: model.score(x[-10_000:], y[-10_000:]))
Path({out!r}).write_text(str(1 - best.score(test_x, test_y)))
"""


def measure(options: Namespace) -> None:
    files = document_files(2000 if options.quick else ROWS_IN_300_MB, options.work)
    rounds, out = 1 if options.quick else 3, options.work / "error.txt"
    models = [sgd_classifier(rate) for rate in RATES]
    code = SCIKIT_LEARN.format(files=list(map(str, files)), models=models, out=str(out))
    with tempfile.TemporaryDirectory() as caches:
        ours = functools.partial(_sweep, files, options.work)
        cache = str(Path(caches, "warm"))
        works = {
            "scikit-learn": lambda: (in_new_process(code), float(out.read_text())),
            "adaprox, CPU kernel": lambda: ours(cache, kernel=True),
            "adaprox, first run": lambda: ours(tempfile.mkdtemp(dir=caches), kernel=True),
            "adaprox, JAX": lambda: ours(cache, kernel=False),
        }
        ours(cache, kernel=True)
        found = dict(zip(works, medians(works.values(), rounds), strict=True))
        peer = found["scikit-learn"][0].seconds
        rows = [
            (name, *usage, error, at_least(TARGETS.get(name), peer / usage.seconds))
            for name, (usage, error) in found.items()
        ]
        title = f"From {files[0].stat().st_size / 1e6:.0f} MB to {len(RATES)} models"
        show(title, ["program", "seconds", "peak, GB", "test error", "speed-up"], rows)

        sizes = (200, 2000) if options.quick else (ROWS // 10, ROWS)
        pairs = [document_files(size, options.work) for size in sizes]
        small, large = (_sweep(pair, options.work, cache, kernel=True)[0] for pair in pairs)
    entries = sum(np.count_nonzero(np.memmap(path, np.uint8, "r") == ord(":")) for path in pairs[1])
    allowed = 1.5 + (len(RATES) * FEATURES * 8 + 2 * entries * 8) / 1e9
    ratio, peak = at_most(12, large.seconds / small.seconds), at_most(allowed, large.peak_gb)
    show(
        f"The command, from {sizes[0]:,} rows to {sizes[1]:,}",
        ["before, s", "after, s", "ratio", "peak, GB"],
        [(small.seconds, large.seconds, ratio, peak)],
    )


def _sweep(files: tuple[Path, Path], folder: Path, cache: str, kernel: bool) -> tuple[Usage, float]:
    config, out = folder / "sweep.yaml", folder / "sweep"
    keys = {
        "data": {"train": files[0].name, "test": files[1].name},
        "algorithms": [{"name": ALGORITHM, "learning_rate": RATES, "penalty": {"l1": L1}}],
        "shuffle": False,
        "cpu_kernel": kernel,
    }
    config.write_text(json.dumps(keys))
    usage = adaprox_command("run", config, "--out", out, "--overwrite", NUMBA_CACHE_DIR=cache)
    with (out / "results.csv").open() as file:
        [chosen] = (row for row in csv.DictReader(file) if row["selected"] == "true")
    return usage, float(chosen["test_error"])
