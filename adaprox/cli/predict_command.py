"""`adaprox predict`: a line for each row of a file."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from adaprox.cli.stored_model import add_model_and_file, model_and_rows
from adaprox.core.errors import InputError
from adaprox.core.storage import replacing
from adaprox.runner.folder import OUTPUTS
from adaprox.runner.report.wording import printable


def add_to(commands: Any) -> None:
    predict = commands.add_parser("predict", help="print one prediction a line", allow_abbrev=False)
    predict.set_defaults(action=_predict)
    add_model_and_file(predict)
    predict.add_argument("--out", type=Path, metavar="FILE", help="write the lines there")
    numbers = predict.add_mutually_exclusive_group()
    numbers.add_argument("--scores", action="store_true", help="add the scores, after tabs")
    numbers.add_argument(
        "--probabilities", action="store_true", help="add each label's probability"
    )


def _predict(options: argparse.Namespace) -> None:
    if not options.out:
        sys.stdout.writelines(_lines(options))
        sys.stdout.flush()
        return
    inputs = options.file, options.run_dir, *(options.run_dir / name for name in OUTPUTS)
    if options.out.exists() and any(x.exists() and options.out.samefile(x) for x in inputs):
        raise InputError(f"--out {options.out} would overwrite the data or the run")
    with replacing(options.out) as file:
        file.writelines(line.encode() for line in _lines(options))


def _lines(options: argparse.Namespace) -> Iterator[str]:
    model, records = model_and_rows(options, every_row=True)
    scores = model.scores_of(model.encoder.encode(records.inputs))
    numbers = model.calibrate(scores) if options.probabilities else scores
    # Far from 0, as a date is, a label needs more digits than the weights have.
    form = ".12g" if abs(model.labels.offset) > 100 * model.labels.scale else ".7g"
    for prediction, row in zip(model.decide(scores), numbers.tolist(), strict=True):
        parts = prediction if isinstance(prediction, tuple) else (prediction,)
        line = ",".join(printable(x) if isinstance(x, str) else format(x, form) for x in parts)
        extras = row if options.scores or options.probabilities else ()
        yield "\t".join([line, *(format(x, form) for x in extras)]) + "\n"
