"""What the subcommands that apply a stored model to a file share."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from adaprox.data.readers import MatrixReader
from adaprox.data.records import Records
from adaprox.linear.model import LinearModel, load_model
from adaprox.runner.report.wording import printable


def add_model_and_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_dir", type=Path, metavar="RUN", help="a run's folder, or its model")
    parser.add_argument("file", type=Path, metavar="FILE", help="or - for standard input")
    parser.add_argument(
        "--index-base", type=int, choices=(0, 1), help="a LIBSVM file's first index"
    )
    parser.add_argument("--quiet", action="store_true", help="print no notes on the file")


def model_and_rows(options: argparse.Namespace, every_row: bool) -> tuple[LinearModel, Records]:
    model = load_model(options.run_dir)
    if isinstance(reader := model.encoder.reader, MatrixReader):
        reader = reader.with_base(options.index_base)
        model = replace(model, encoder=replace(model.encoder, reader=reader))
    records = reader.read(options.file, every_row)
    for doubt in () if options.quiet else records.doubts:
        print(f"adaprox: {printable(doubt)}", file=sys.stderr)
    return model, records
