"""The command on a streamed file, and on one of ten times the rows."""

import json
from argparse import Namespace
from pathlib import Path

from experiments.benchmark.generated import ROWS, census_csv, document_files, vowpal_text
from experiments.benchmark.passes import ALGORITHM, RATES
from experiments.benchmark.timing import Usage, adaprox_command, at_most, show


def measure(options: Namespace) -> None:
    folder, sizes = options.work, (200, 2000) if options.quick else (ROWS // 5, 2 * ROWS)
    forms = {"CSV": [census_csv(rows, folder, options.quick) for rows in sizes]}
    if not options.quick:
        forms["LIBSVM"] = [document_files(rows, folder)[0] for rows in (ROWS // 10, ROWS)]
        forms["Vowpal Wabbit's text"] = list(map(vowpal_text, forms["LIBSVM"]))
    table = []
    for name, (small, large) in forms.items():
        _, before, after = (_stream(file, folder) for file in (small, small, large))
        growth = at_most(12, after.seconds / before.seconds)
        table.append((name, large.stat().st_size / 1e9, *before, *after, growth))
    headings = ["file", "GB", "a tenth, s", "its peak, GB", "all, s", "its peak, GB", "growth"]
    show(f"Streaming to {len(RATES)} models", headings, table)


def _stream(file: Path, folder: Path) -> Usage:
    keys = {
        "data": {"train": file.name, "hash_bits": 20},
        "algorithms": [{"name": ALGORITHM, "learning_rate": RATES}],
        "stream": True,
        "shuffle_buffer": 20_000,
        "plots": [],
    }
    (config := folder / "stream.yaml").write_text(json.dumps(keys))
    return adaprox_command("run", config, "--out", folder / "stream", "--overwrite")
