"""`adaprox predict`: a line for each row of a file."""

import argparse
import sys
from pathlib import Path
from typing import Any

from adaprox.linear.model import load_model
from adaprox.runner.report.wording import printable


def add_to(commands: Any) -> None:
    predict = commands.add_parser("predict", help="print one prediction a line", allow_abbrev=False)
    predict.set_defaults(action=_predict)
    predict.add_argument("run_dir", type=Path, metavar="RUN_DIR")
    predict.add_argument("file", type=Path, metavar="FILE")
    numbers = predict.add_mutually_exclusive_group()
    numbers.add_argument("--scores", action="store_true", help="add the scores, after tabs")
    numbers.add_argument(
        "--probabilities", action="store_true", help="add each label's probability"
    )


def _predict(options: argparse.Namespace) -> None:
    model = load_model(options.run_dir)
    scores = model.scores(options.file)
    numbers = model.calibrate(scores) if options.probabilities else scores
    for prediction, row in zip(model.decide(scores), numbers, strict=True):
        parts = prediction if isinstance(prediction, tuple) else (prediction,)
        line = ",".join(printable(x) if isinstance(x, str) else f"{x:.7g}" for x in parts)
        extras = row if options.scores or options.probabilities else ()
        print(line, *(f"{x:.7g}" for x in extras), sep="\t")
    sys.stdout.flush()
