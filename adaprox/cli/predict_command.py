"""`adaprox predict`: a line for each row of a file."""

import argparse
import csv
import io
import sys
from collections.abc import Iterator

import numpy as np

from adaprox.cli.stored_model import model_and_rows
from adaprox.core.errors import InputError
from adaprox.core.storage import write_text
from adaprox.core.system.console_text import printable
from adaprox.linear.model import LinearModel
from adaprox.runner.outputs import OUTPUTS
from adaprox.runner.report.spreadsheet import as_text

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def execute(options: argparse.Namespace) -> None:
    inputs = options.file, options.run_dir, *(options.run_dir / name for name in OUTPUTS)
    out = options.out
    if out and out.exists() and any(x.exists() and out.samefile(x) for x in inputs):
        raise InputError(f"--out {out} would overwrite the data or the run")
    model, records = model_and_rows(options, every_row=True)
    rows = _rows(model, model.scores_of(model.encoder.encode(records.inputs)), options)
    lines = ("\t".join([",".join(prediction), *numbers]) + "\n" for prediction, numbers in rows)
    if not out:
        sys.stdout.writelines(lines)
        sys.stdout.flush()
        return
    text = io.StringIO()
    if separator := _SEPARATORS.get(out.suffix.lower()):
        table = csv.writer(text, delimiter=separator, lineterminator="\n")
        table.writerow(as_text(printable(name)) for name in _header(model, options))
        table.writerows([as_text(",".join(prediction)), *numbers] for prediction, numbers in rows)
    else:
        text.writelines(lines)
    write_text(out, text.getvalue())


def _header(model: LinearModel, options: argparse.Namespace) -> list[str]:
    if options.probabilities:
        return ["prediction", *(f"probability of {name}" for name in model.labels.names)]
    scores = [f"score of {x}" for x in model.labels.names] if len(model.bias) > 1 else ["score"]
    return ["prediction", *scores * options.scores]


def _rows(
    model: LinearModel, scores: np.ndarray, options: argparse.Namespace
) -> Iterator[tuple[list[str], list[str]]]:
    """The parts of each row's prediction, and the numbers that were asked for."""
    numbers = model.calibrate(scores) if options.probabilities else scores
    # Far from 0, as a date is, a label needs more digits than the weights have.
    form = ".12g" if abs(model.labels.offset) > 100 * model.labels.scale else ".7g"
    for prediction, row in zip(model.decide(scores), numbers.tolist(), strict=True):
        parts = prediction if isinstance(prediction, tuple) else (prediction,)
        spelt = [printable(x) if isinstance(x, str) else format(x, form) for x in parts]
        yield spelt, [format(x, form) for x in row if options.scores or options.probabilities]
